"""Bayesian conditional tensor factorisation."""
