"""Examine a fitted model on data."""
