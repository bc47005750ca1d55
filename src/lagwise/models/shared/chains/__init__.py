"""The full Markov chain, with a distribution for every past, which `MarkovChain` and `SparseMarkovChain` share."""
