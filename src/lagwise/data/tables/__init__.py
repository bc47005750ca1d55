"""From tables, lists and arrays to series and covariates on one timeline."""
