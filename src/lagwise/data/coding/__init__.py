"""Labels and covariates as integer codes and standardised numbers."""
