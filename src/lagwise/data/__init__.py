"""Sequences, the coding of labels and covariates, file readers and bundled examples."""
