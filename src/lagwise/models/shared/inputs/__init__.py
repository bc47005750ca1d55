"""What `AdditiveChain` and boosting read for each row: lags, spell, own shares, step, time and covariates."""
