"""Hard clustering: the model of section S.2, in which each level is in one class.

The kernels are integrated out, so the sampler moves over partitions alone. `state` holds a chain's partitions,
`few_levels` and `many_levels` update one predictor, `sweep` puts the updates in order, `sampler` offers that to
`run_chains`, and `draws` predicts from the result.
"""
