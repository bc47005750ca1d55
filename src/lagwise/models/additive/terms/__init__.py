"""The terms of the additive chain: the named groups of columns that its logit is made of.

`shapes` says what a term is. `memory`, `levels`, `times` and `covariates` make the terms of each source, and
`whole_model` lists those of `AdditiveChain`. `explain` picks among the same terms.

A saved model holds only the names of its terms and their coefficients. So what a name means, down to its constants,
can never change: add a term under a new name instead.
"""
