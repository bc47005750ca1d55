"""Many multinomial logits, each on a range of the rows of one shared design matrix.

A tree sorts its rows so that each node owns one range, and then needs thousands of fits, most of them on a
few dozen rows. This is the compiled side of the dense engine; `numerics.logit` is the side for single fits.

likelihood    The design, and the log-likelihood of one range with its derivatives.
mode          Newton's method on one range, inside a kernel.
rows          Batches of fits on rows in memory or in partitions.
regular       Maximum likelihood with its covariance, guarded against collinearity and separation.
nested        A series of ever larger models on each range.
subsets       The most probable subset of the columns on each range.
"""
