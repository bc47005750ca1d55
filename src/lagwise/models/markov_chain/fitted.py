"""A fitted full chain with the comparison of orders behind it, and its saved form."""

from typing import Any, NamedTuple

import pandas as pd

from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.fitted import Chain, chain_fields, read_chain, read_scores
from lagwise.models.shared.chains.orders import CRITERIA, OrderScores, order_frame


class FittedChain(NamedTuple):
    chain: Chain
    scores: OrderScores | None  # None for given parameters
    criterion: str | None  # None if the order was given
    predictive: Chain | None = None  # of a higher order, where starts or holes further back help to predict

    def order_table(self) -> pd.DataFrame:
        if self.scores is None:
            raise LagwiseError("This chain has given parameters, so no orders were compared. Fit it to data.")
        return order_frame(self.scores, None if self.criterion else self.chain.lags)

    def record(self) -> dict[str, Any]:
        return chain_fields(self.chain) | {
            "orders": self.scores and self.scores.record(),
            "criterion": self.criterion,
            "predictive": self.predictive and chain_fields(self.predictive),
        }

    @classmethod
    def read(cls, fields: Fields, lags: Any, n_states: int) -> "FittedChain":
        chain = read_chain(fields, n_states)
        scores = read_scores(fields.child("orders")) if fields.has("orders") else None
        criterion = fields.text("criterion", CRITERIA) if fields.has("criterion") else None
        fields.require(chain.lags == lags, "has other lags than the fit")
        n_orders = 0 if scores is None else len(scores.loglik)
        fields.require(
            n_orders > max(chain.lags, default=0) if criterion else n_orders in (0, len(chain.lags) + 1),
            "has a table of orders that does not match its lags",
        )
        predictive = read_chain(fields.child("predictive"), n_states) if fields.has("predictive") else None
        return cls(chain, scores, criterion, predictive)
