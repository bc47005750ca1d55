"""What `MarkovChain` keeps of a fit: the chain and the comparison of orders behind it, with their saved form.

A `Chain` holds the lags, the counts and their smoothing. `OrderScores` holds arrays with one entry per order from 0,
such as `loglik`.
"""

from typing import Any, NamedTuple

import pandas as pd

from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.shared.chains.fitted import Chain
from lagwise.models.shared.chains.orders import CRITERIA, OrderScores, order_frame


class FittedChain(NamedTuple):
    """The chain that is reported, how its order was chosen, and any other chain that predicts in its place."""

    chain: Chain
    scores: OrderScores | None  # None for given parameters
    criterion: str | None  # None if the order was given
    predictive: Chain | None = None  # of a higher order, where starts or holes further back help to predict

    def order_table(self) -> pd.DataFrame:
        """Return the table of orders. Its rows are the orders tried, or the chain's own lags if those were given."""
        if self.scores is None:
            raise LagwiseError("This chain has given parameters, so no orders were compared. Fit it to data.")
        return order_frame(self.scores, None if self.criterion else self.chain.lags)

    def record(self) -> dict[str, Any]:
        """Return the saved form, in which a part that is absent stays None."""
        return self.chain.record() | {
            "orders": self.scores and to_record(self.scores),
            "criterion": self.criterion,
            "predictive": self.predictive and self.predictive.record(),
        }

    @classmethod
    def read(cls, fields: Fields, lags: Any, n_states: int) -> "FittedChain":
        """Read a saved chain, and check it against the `lags` that were saved with the fit.

        A chosen order must be among those that were scored. Given lags have a score each, and one for order 0. Given
        parameters have none.
        """
        chain = Chain.read(fields, n_states)
        scores = fields.child("orders").read(OrderScores) if fields.has("orders") else None
        criterion = fields.text("criterion", CRITERIA) if fields.has("criterion") else None
        fields.require(chain.lags == lags, "has other lags than the fit")
        n_orders = 0 if scores is None else len(scores.loglik)
        fields.require(
            n_orders > max(chain.lags, default=0) if criterion else n_orders in (0, len(chain.lags) + 1),
            "has a table of orders that does not match its lags",
        )
        predictive = Chain.read(fields.child("predictive"), n_states) if fields.has("predictive") else None
        return cls(chain, scores, criterion, predictive)
