"""Run many possible futures of a model side by side, for forecasts, simulations and outcomes. See `walk` first."""
