"""Monte Carlo studies that rerun the tables of the papers."""
