"""Examine a fitted model on data: `check`, `surprise`, `covariate_effects` and `bootstrap`.

Each starts from a `ModelOnData`. The tests behind `check` all read the same `Residuals`, and have a file each.
"""
