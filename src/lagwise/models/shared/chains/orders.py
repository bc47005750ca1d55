"""Compare the orders of a full chain on the same rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded, FittingRows
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.records import Fit
from lagwise.models.base.rules.figures_of_fit import free_parameters
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.chains.counts import WHOLE, CountTree, count_tree, extent, row_weights
from lagwise.models.shared.chains.design_effects import count_by_cluster, effects_on_tests
from lagwise.models.shared.chains.order_tests import OrderTests, chi_squared_tails, model_tests, robust_tests
from lagwise.models.shared.chains.smoothing import left_out_gains, tune
from lagwise.numerics.windows import CountedWindows

MAX_ORDER = 500
CRITERIA = ("auto", "bic", "aic")
_LEAST_AUTO_REACH = 3
_MOST_DEFAULT_REACH = 16
_ORDERS_CLUSTERED = 2  # beyond the chosen one


class OrderScores(NamedTuple):
    """One entry per order, from 0."""

    loglik: FloatArray
    n_params: FloatArray
    left_out: FloatArray  # the log-likelihood of smoothed predictions, each row left out in turn
    df: FloatArray  # of the test against the order below
    n_obs: float
    tests: OrderTests | None = None  # None in a model of format 1
    gains: FloatArray | None = (
        None  # what each lag adds to `left_out` on the rows that have it, if some lack it
    )

    def price(self, criterion: str) -> float:
        """Of one parameter."""
        return 2 if criterion == "aic" else math.log(max(self.n_obs, 2))

    def criterion(self, name: str) -> FloatArray:
        return -2 * self.loglik + self.price(name) * self.n_params

    def record(self) -> dict[str, Any]:
        return self._asdict() | {"tests": self.tests and self.tests._asdict()}


def _possible_pasts(tree: CountTree) -> FloatArray:
    with np.errstate(over="ignore"):
        return np.minimum(float(tree.n_states) ** np.arange(tree.depth + 1), 1e250)


def score_orders(tree: CountTree, left_out: FloatArray) -> OrderScores:
    """Pasts that run out have laws of their own, so each order is nested in the next on any rows."""
    short = tree.kinds() != WHOLE
    cells = [tree.cells_at(depth) for depth in range(tree.depth + 1)]
    ended = tree.counts * short[tree.cell_nodes] if short.any() else None

    def over_leaves(logs: FloatArray) -> FloatArray:
        sums = np.array([tree.counts[level] @ logs[level] for level in cells])
        if ended is not None:
            sums[1:] += np.cumsum([ended[level] @ logs[level] for level in cells[:-1]])
        return sums

    loglik = over_leaves(np.log(tree.counts) - np.log(tree.totals)[tree.cell_nodes])
    n_laws = _possible_pasts(tree) + np.bincount(tree.depths()[short], minlength=tree.depth + 1).cumsum()
    tests = model_tests(tree, loglik)
    return OrderScores(
        loglik,
        n_laws * (tree.n_states - 1),
        over_leaves(np.log(left_out)),
        tests.df,
        float(tree.totals[0]),
        tests,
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


def choose_order(scores: OrderScores, criterion: str) -> int:
    """The best order. The rule "auto" goes beyond BIC's where that predicts clearly better.

    BIC charges for every cell of the table, so it misses strong dependence when most cells are empty.
    """
    order = int(scores.criterion(criterion).argmin())
    if criterion == "auto":
        higher = scores.left_out[order:]
        order += int((higher - scores.price("bic") * np.arange(len(higher))).argmax())
    return order


def with_robust_tests(
    scores: OrderScores, data: Coded, fitting: FittingRows, lags: Sequence[int], tree: CountTree
) -> OrderScores:
    """`lags` are those of the tree, or the first few, for which design effects are measured."""
    assert scores.tests is not None
    effects, df = np.zeros(0), 0.0
    if len(lags) and not isinstance(data, CountedWindows):
        found = count_by_cluster(data, fitting.mask, lags)
        effects, df = effects_on_tests(found, tree.n_states), found.df
    return scores._replace(tests=robust_tests(tree, scores.tests, effects, df))


def under_rules(scores: OrderScores, lags: Sequence[int], rules: Rules) -> OrderScores:
    """No order is charged for pasts and transitions that cannot occur."""
    if not rules:
        return scores
    fits = (Fit(0.0, count, 0.0, lags[:order]) for order, count in enumerate(scores.n_params.tolist()))
    return scores._replace(n_params=np.array([free_parameters(rules.series[0], fit, None) for fit in fits]))


class ChosenOrder(NamedTuple):
    order: int
    scores: OrderScores | None = None  # None if the order was given
    predictive: int = 0  # the order that predicts best, where starts and holes may help


def compare_orders(
    data: Coded, reach: int, criterion: str, initial: str, robust: bool, rules: Rules
) -> ChosenOrder:
    """A lag is judged by what it gains on the rows that have it. Pasts that run out are no evidence."""
    fitting, lags = data.fitting_rows(reach, initial), range(1, reach + 1)
    tree = count_tree(data, fitting, lags)
    unit = row_weights(data, fitting, lags, tree)
    pairs, left_out = tune(tree, unit)
    scores = evidence = score_orders(tree, left_out)
    if tree.has_short_pasts:
        gains = left_out_gains(tree, unit, pairs, left_out)
        scores = scores._replace(gains=gains)
        assert scores.tests is not None
        evidence = scores._replace(
            loglik=scores.tests.statistic.cumsum() / 2,
            n_params=_possible_pasts(tree) * (tree.n_states - 1),
            left_out=gains.cumsum(),
        )
    scores, evidence = under_rules(scores, lags, rules), under_rules(evidence, lags, rules)
    order = max(
        choose_order(evidence, criterion), min(reach, bool(rules))
    )  # a rule makes the last state matter
    if robust:
        scores = with_robust_tests(scores, data, fitting, lags[: order + _ORDERS_CLUSTERED], tree)
    return ChosenOrder(order, scores, choose_order(scores, criterion))


def settle_order(
    data: Coded, order: Any, max_order: Any, initial: str, robust: bool, rules: Rules
) -> ChosenOrder:
    """The order that the arguments ask for, with the comparison behind it if it was not a number."""
    reach = None if max_order is None else check_integer("max_order", max_order, 0, MAX_ORDER)
    if not isinstance(order, str):
        return ChosenOrder(check_integer("order", order, 0, MAX_ORDER))
    if order not in CRITERIA:
        raise LagwiseError(f"order must be a whole number or one of {listing(CRITERIA)}; got {brief(order)}.")
    return compare_orders(
        data, default_reach(data, order) if reach is None else reach, order, initial, robust, rules
    )


def order_frame(scores: OrderScores, lags: list[int] | None) -> pd.DataFrame:
    """`lags` labels the lines where the lags are not 1, 2 and so on."""
    tests = scores.tests
    if tests is None:
        statistic = np.maximum(2 * np.diff(scores.loglik, prepend=scores.loglik[0]), 0)
        rows = np.full(len(statistic), scores.n_obs)
        tests = OrderTests(rows, statistic, scores.df, chi_squared_tails(statistic, scores.df))
    columns = {
        "loglik": scores.loglik,
        "n_params": scores.n_params,
        "aic": scores.criterion("aic"),
        "bic": scores.criterion("bic"),
        "left_out_loss": -scores.left_out / scores.n_obs,
        "statistic": np.append(np.nan, tests.statistic[1:]),
        "df": np.append(np.nan, tests.df[1:]),
        "p_value": np.where(tests.rows > 0, tests.p_value, np.nan),
    }
    if tests.rows[-1] < (1 - 1e-9) * tests.rows[0]:
        columns["rows_tested"] = np.append(np.nan, tests.rows[1:])
    if scores.gains is not None:
        columns["left_out_gain"] = np.append(np.nan, scores.gains[1:])
    orders = range(len(tests.rows)) if lags is None else [0, *lags]
    return pd.DataFrame(columns, index=pd.Index(orders, name="order"))
