"""Counts of pasts and their smoothing, for full and sparse chains."""
