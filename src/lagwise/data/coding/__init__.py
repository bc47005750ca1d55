"""Labels and covariates as integer codes and standardised numbers.

`labels`, `numbers`, `spelling` and `binning` read one column, and `variables` holds the result. A fitted
model's `schema` then turns any data into the `coded` form that the families see.
"""
