"""The sparse logit engine: a multinomial logit made of named terms, each with a prior whose width the data choose.

`AdditiveChain` and `explain` fit their models here. A row gives each next state a score, and the probabilities are
the softmax of the scores. A *term* is a group of columns that adds to the scores, in one of two ways:

- A *free* term has a coefficient for every column and next state, as in an ordinary multinomial logit.
- A *tied* term has one coefficient per column, and each row names the state that it adds to. An effect on staying
  in the last state, whichever that is, is tied.

A row uses only a few of a term's columns, its *entries*. Each term's coefficients have a normal prior with one
precision, which `fitting.fit_terms` tunes, so that idle terms shrink away.

`layout` stores terms and coefficients, `design` and `many_states` pass over the rows, and `information` and
`posterior` make the normal approximation that gives steps, evidence and Bayes factors.
"""
