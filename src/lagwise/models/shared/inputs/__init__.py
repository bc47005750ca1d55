"""The inputs of `AdditiveChain`, boosting and `explain`: lags, spell, own shares, step, season, waits and
covariates.

`learning.learn_reader` decides from the training data which inputs there are. The `reading.Reader` that it returns
is saved with the model, and gives the `Inputs` of any rows.
"""
