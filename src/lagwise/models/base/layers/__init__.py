"""The base of every estimator, in layers that each build on the one before: hooks, fitting, saving, predicting."""
