"""Hard clustering: the form of the tensor model in which each level of a predictor is in exactly one class.

The kernels are integrated out, so the sampler moves over partitions alone. `state` holds a chain's partitions,
`few_levels` and `many_levels` update one predictor, `sweep` puts the updates in order, `sampler` offers that to
`run_chains`, and `draws` predicts from the result.
"""
