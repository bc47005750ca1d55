"""The base of every estimator in three layers, each built on the one before: hooks, fitting, predicting."""
