"""Hard clustering: the collapsed sampler of S.2."""
