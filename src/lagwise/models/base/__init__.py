"""What every estimator shares: the public methods, forecasting, simulation and the saved format."""
