"""The base of every estimator, in layers that each build on the last: hooks, results, fitting, saving, predicting."""
