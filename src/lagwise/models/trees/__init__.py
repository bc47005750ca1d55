"""Context trees, with and without covariates."""
