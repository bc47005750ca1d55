"""Dates, time steps, and the order of rows."""
