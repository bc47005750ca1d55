"""Numerical code that the model families share."""
