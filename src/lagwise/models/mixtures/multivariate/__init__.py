"""Several series that drive each other: the multivariate chains of Ching, Nicolau and Vasconcelos."""

from lagwise.models.mixtures.multivariate.estimator import MultivariateMarkovChain

__all__ = ["MultivariateMarkovChain"]
