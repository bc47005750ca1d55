"""The inputs from which `AdditiveChain`, boosting and `explain` predict a row.

They are the states at chosen lags, the length of the current spell, each state's share of the sequence so far, the
step, the season, the waits between uneven times, and the covariates.

`learning.learn_reader` decides from the training data which inputs there are. The `reading.Reader` that it returns
is saved with the model, and gives the `Inputs` of any rows.
"""
