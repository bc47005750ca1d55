"""The fit that is reported for each context of the chosen tree, in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.terms import Terms
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit_ranges.regular import LogitFit


@dataclass(frozen=True, eq=False)
class LeafFit:
    node: int
    step: int  # this, `estimates` and `errors` describe a block; single terms are in the report
    weight: float  # of the rows in the context; 0 for given parameters
    law: FloatArray  # the share of each next state, or for given parameters the law at covariates of 0
    estimates: FloatArray  # (states - 1, columns); NaN for a dropped column
    errors: FloatArray
    separated: bool = False
    probability: float = np.nan  # that the node is a context, under the posterior

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def read(cls, fields: Fields, tree: Tree, terms: Terms) -> "LeafFit":
        step = fields.integer("step", 0, len(terms.widths) - 1)
        shape = (tree.n_states - 1, int(terms.widths[step]))
        return cls(
            fields.integer("node", 0, len(tree) - 1),
            step,
            fields.number("weight", 0),
            fields.probabilities("law", (tree.n_states,)),
            fields.array("estimates", np.float64, shape, -np.inf, np.inf, nan=True),
            fields.array("errors", np.float64, shape, 0, np.inf, nan=True),
            fields.flag("separated"),
            fields.number("probability", 0, 1, nan=True),
        )


def in_user_units(fit: LogitFit, terms: Terms) -> tuple[FloatArray, FloatArray]:
    """Estimates and standard errors with the standardisation undone."""
    n_free, width = fit.coefficients.shape
    features = [terms.features[index] for index in terms.feature[: width - 1]]
    scale = np.array([1.0] + [feature.scale for feature in features])
    uncentre = np.eye(width)
    uncentre[0, 1:] = [-feature.center / feature.scale for feature in features]
    blocks = np.einsum("kakb->kab", fit.covariance.reshape(n_free, width, n_free, width))
    variances = ((uncentre @ blocks) * uncentre).sum(axis=2)
    dropped = np.full(width, np.nan)
    dropped[fit.kept] = 1.0
    with np.errstate(over="ignore"):  # a covariate measured in units of 1e-310
        return fit.coefficients @ uncentre.T * dropped / scale, np.sqrt(np.abs(variances)) * dropped / scale
