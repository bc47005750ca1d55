"""The base estimator, and one subpackage per model family."""
