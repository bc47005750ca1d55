"""Compare the orders of a full chain on the same rows."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_integer
from lagwise.models.shared.chains.counts import WHOLE, CountTree, count_windows, extent, grow
from lagwise.models.shared.chains.smoothing import tune

MAX_ORDER = 500
CRITERIA = ("auto", "bic", "aic")
_LEAST_AUTO_REACH = 3
_MOST_DEFAULT_REACH = 16


class OrderScores(NamedTuple):
    """One entry per order, from 0."""

    loglik: FloatArray
    n_params: FloatArray
    left_out: FloatArray  # the log-likelihood of smoothed predictions, each row left out in turn
    df: FloatArray  # of the test against the order below
    n_obs: float

    def criterion(self, name: str) -> FloatArray:
        return -2 * self.loglik + (2 if name == "aic" else math.log(max(self.n_obs, 2))) * self.n_params


def score_orders(tree: CountTree, left_out: FloatArray) -> OrderScores:
    """Pasts that run out have laws of their own, so each order is nested in the next on any rows."""
    depths = np.repeat(np.arange(tree.depth + 1), np.diff(tree.node_edges))
    short = tree.kinds() != WHOLE

    def by_depth(by_node: FloatArray) -> FloatArray:
        return np.bincount(depths, by_node, tree.depth + 1).astype(np.float64)

    def over_leaves(by_cell: FloatArray) -> FloatArray:
        by_node = np.bincount(tree.cell_nodes, by_cell)
        return by_depth(by_node * ~short) + by_depth(by_node * short).cumsum()

    with np.errstate(over="ignore"):
        pasts = np.minimum(float(tree.n_states) ** np.arange(tree.depth + 1), 1e250)
    # Each past is a table of older states by next states. Its empty lines and columns test nothing.
    children = np.bincount(tree.parents[1:], minlength=len(depths))
    df = by_depth(np.maximum(children - 1, 0) * (np.diff(tree.cell_edges) - 1.0))
    return OrderScores(
        over_leaves(tree.counts * (np.log(tree.counts) - np.log(tree.totals)[tree.cell_nodes])),
        (pasts + by_depth(short.astype(np.float64)).cumsum()) * (tree.n_states - 1),
        over_leaves(tree.counts * np.log(left_out)),
        np.append(0.0, df[:-1]),
        float(tree.totals[0]),
    )


def default_reach(data: Coded, criterion: str) -> int:
    """The highest order whose penalty a perfect fit could repay. No higher one can win."""
    n_states, (n_rows, longest) = data.n_states[0], extent(data)
    if n_states == 1:
        return 0
    price = 2 if criterion == "aic" else math.log(max(n_rows, 2))
    most_pasts = 2 * n_rows * math.log(n_states) / (price * (n_states - 1))
    reach = max(int(math.log(max(most_pasts, 1), n_states)), _LEAST_AUTO_REACH if criterion == "auto" else 1)
    return min(reach, _MOST_DEFAULT_REACH, longest)


def compare_orders(data: Coded, reach: int, initial: str) -> OrderScores:
    mask = data.fitting_rows(reach, initial).mask
    tree = grow(count_windows(data, mask, range(1, reach + 1)), data.n_states[0])
    return score_orders(tree, tune(tree)[1])


def choose_order(scores: OrderScores, criterion: str) -> int:
    """The best order. The rule "auto" goes beyond BIC's where that predicts clearly better.

    BIC charges for every cell of the table, so it misses strong dependence when most cells are empty.
    """
    order = int(scores.criterion(criterion).argmin())
    if criterion == "auto":
        higher = scores.left_out[order:]
        order += int((higher - math.log(max(scores.n_obs, 2)) * np.arange(len(higher))).argmax())
    return order


def settle_order(data: Coded, order: Any, max_order: Any, initial: str) -> tuple[int, OrderScores | None]:
    """The order that the arguments ask for, with the comparison behind it if it was not a number."""
    reach = None if max_order is None else check_integer("max_order", max_order, 0, MAX_ORDER)
    if not isinstance(order, str):
        return check_integer("order", order, 0, MAX_ORDER), None
    if order not in CRITERIA:
        raise LagwiseError(f"order must be a whole number or one of {listing(CRITERIA)}; got {brief(order)}.")
    scores = compare_orders(data, default_reach(data, order) if reach is None else reach, initial)
    return choose_order(scores, order), scores


def order_frame(scores: OrderScores, lags: list[int] | None) -> pd.DataFrame:
    """`lags` labels the lines where the lags are not 1, 2 and so on."""
    statistic = np.append(np.nan, np.maximum(2 * np.diff(scores.loglik), 0))
    p_value = np.where(scores.df > 0, chdtrc(np.maximum(scores.df, 1), statistic), 1.0)
    p_value[0] = np.nan
    columns = {
        "loglik": scores.loglik,
        "n_params": scores.n_params,
        "aic": scores.criterion("aic"),
        "bic": scores.criterion("bic"),
        "left_out_loss": -scores.left_out / scores.n_obs,
        "statistic": statistic,
        "df": np.append(np.nan, scores.df[1:]),
        "p_value": p_value,
    }
    orders = range(len(statistic)) if lags is None else [0, *lags]
    return pd.DataFrame(columns, index=pd.Index(orders, name="order"))
