"""Soft clustering: the Gibbs sampler of section 3.1."""
