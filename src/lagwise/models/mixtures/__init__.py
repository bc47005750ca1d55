"""Mixture transition distributions: over the lags of one series, and over several series."""
