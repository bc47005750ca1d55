"""Carry many pasts forward at once: the core of forecasts, simulations and outcomes."""
