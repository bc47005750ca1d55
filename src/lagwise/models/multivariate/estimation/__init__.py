"""The estimators of one equation."""
