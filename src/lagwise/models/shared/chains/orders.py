"""Compare the orders of a full chain on the same rows, and choose one, for `MarkovChain`.

One tree of counts holds every order up to the highest tried, which is called the *reach*. Each order gets its
log-likelihood, AIC, BIC, leave-one-out log-likelihood and test. Where pasts run out, at a start or a hole, a lag is
judged only by what it gains on the rows that have it: that such rows behave differently is no sign of memory.

In the `CountTree`, a node of depth k is a past of k lags, and a *cell* is a node together with a state that followed
it. `counts` and `cell_nodes` have one entry per cell, `totals` has one per node, and `cells_at` gives the slice of
one depth. A past that runs out is *short*, and any other is `WHOLE`. `Rules` are the absorbing states and forbidden
transitions, and are false if there are none.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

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
from lagwise.saved import Array, Number

MAX_ORDER = 500
CRITERIA = ("auto", "bic", "aic")
_LEAST_AUTO_REACH = 3  # "auto" can choose an order that BIC could not, so it looks at least this far
_MOST_DEFAULT_REACH = 16  # bounds the cost of a default fit
# Beyond the chosen one; design effects cost a pass each, so further orders borrow the last.
_ORDERS_CLUSTERED = 2


LogLikelihoods = Annotated[FloatArray, Array(np.float64, "orders", low=-1e250, high=1e250)]


class OrderScores(NamedTuple):
    """The figures of each order, from 0."""

    loglik: LogLikelihoods
    n_params: Annotated[FloatArray, Array(np.float64, "orders", low=0, high=1e300)]
    left_out: LogLikelihoods  # of the smoothed predictions, with each row left out in turn
    df: Annotated[FloatArray, Array(np.float64, "orders", low=0)]  # of the test against the order below
    n_obs: Annotated[float, Number(1e-50)]
    tests: OrderTests | None = None  # None in a model of format 1
    gains: LogLikelihoods | None = None  # in `left_out`, on the rows that have each lag; None if all rows do

    def penalty(self, criterion: str) -> float:
        return parameter_penalty(criterion, self.n_obs)

    def criterion(self, name: str) -> FloatArray:
        """Return the AIC of each order for "aic", and otherwise the BIC."""
        return -2 * self.loglik + self.penalty(name) * self.n_params

    def check_saved(self, require: Any) -> None:
        require(len(self.loglik), "has no order")


def parameter_penalty(criterion: str, n_obs: float) -> float:
    """Return what the criterion charges for one parameter."""
    return 2 if criterion == "aic" else math.log(max(n_obs, 2))


def _possible_pasts(tree: CountTree) -> FloatArray:
    """Return the number of states to the power of each order, capped so that the criteria stay finite."""
    with np.errstate(over="ignore"):
        return np.minimum(float(tree.n_states) ** np.arange(tree.depth + 1), 1e250)


def score_orders(tree: CountTree, left_out: FloatArray) -> OrderScores:
    """Score every order of the tree, given each cell's leave-one-out probability.

    A short past has a distribution of its own, so each order is nested in the next on any rows.
    """
    short = tree.kinds() != WHOLE
    cells = [tree.cells_at(depth) for depth in range(tree.depth + 1)]
    # The counts of the short pasts' cells. Those have no children, and so stay leaves at every higher order.
    ended = tree.counts * short[tree.cell_nodes] if short.any() else None

    def over_leaves(logs: FloatArray) -> FloatArray:
        """Sum each order's log probabilities, over its own depth and the short pasts above it."""
        sums = np.array([tree.counts[level] @ logs[level] for level in cells])
        if ended is not None:
            sums[1:] += np.cumsum([ended[level] @ logs[level] for level in cells[:-1]])
        return sums

    loglik = over_leaves(np.log(tree.counts) - np.log(tree.totals)[tree.cell_nodes])
    n_pasts = _possible_pasts(tree) + np.bincount(tree.depths()[short], minlength=tree.depth + 1).cumsum()
    tests = model_tests(tree, loglik)
    return OrderScores(
        loglik=loglik,
        n_params=n_pasts * (tree.n_states - 1),
        left_out=over_leaves(np.log(left_out)),
        df=tests.df,
        n_obs=float(tree.totals[0]),
        tests=tests,
    )


def default_reach(data: Coded, criterion: str) -> int:
    """Return the highest order whose penalty a perfect fit could repay. No higher one can win.

    With n rows and m states, no fit can lower the deviance by more than 2 n log m. Order k has m^k pasts, each with
    m - 1 parameters. The reach is also at most the `longest` past in the data.
    """
    n_states, (n_rows, longest) = data.n_states[0], extent(data)
    if n_states == 1:
        return 0
    most_pasts = 2 * n_rows * math.log(n_states) / (parameter_penalty(criterion, n_rows) * (n_states - 1))
    reach = max(int(math.log(max(most_pasts, 1), n_states)), _LEAST_AUTO_REACH if criterion == "auto" else 1)
    return min(reach, _MOST_DEFAULT_REACH, longest)


def choose_order(scores: OrderScores, criterion: str) -> int:
    """Return the best order. The rule "auto" goes beyond BIC's where that predicts clearly better.

    BIC charges for every cell of the table, so it misses strong dependence when most cells are empty.
    """
    order = int(scores.criterion(criterion).argmin())
    if criterion == "auto":
        # Each further lag must raise the leave-one-out log-likelihood by BIC's charge for one parameter, log n.
        higher = scores.left_out[order:]
        order += int((higher - scores.penalty("bic") * np.arange(len(higher))).argmax())
    return order


def with_robust_tests(
    scores: OrderScores, data: Coded, fitting: FittingRows, lags: Sequence[int], tree: CountTree
) -> OrderScores:
    """Replace the tests by robust ones. Design effects are measured for `lags`, the tree's first few or all."""
    assert scores.tests is not None

    def design_effects() -> tuple[FloatArray, float]:
        # Data that were counted in advance no longer show their clusters.
        if isinstance(data, CountedWindows):
            return np.zeros(0), 0.0
        found = count_by_cluster(data, fitting.mask, lags)
        return effects_on_tests(found, tree.n_states), found.df

    return scores._replace(tests=robust_tests(tree, scores.tests, design_effects))


def under_rules(scores: OrderScores, lags: Sequence[int], rules: Rules) -> OrderScores:
    """Take the pasts and transitions that cannot occur off each order's count of parameters."""
    if not rules:
        return scores
    # `free_parameters` takes a `Fit`. Its log-likelihood and its number of rows play no part here.
    fits = (Fit(0.0, count, 0.0, lags[:order]) for order, count in enumerate(scores.n_params.tolist()))
    return scores._replace(n_params=np.array([free_parameters(rules.series[0], fit, None) for fit in fits]))


class ChosenOrder(NamedTuple):
    """The order to report, and the comparison behind it."""

    order: int
    scores: OrderScores | None = None  # None if the order was given
    predictive: int = 0  # the order that predicts best, where starts and holes may help


def compare_orders(
    data: Coded, reach: int, criterion: str, initial: str, robust: bool, rules: Rules
) -> ChosenOrder:
    """Score the orders 0 to `reach`, and choose among them by `criterion`."""
    fitting, lags = data.fitting_rows(reach, initial), range(1, reach + 1)
    tree = count_tree(data, fitting, lags)
    # `unit` is the weight of one row of each cell. `tune` gives the smoothing parameters, and each cell's
    # probability when such a row is left out.
    unit = row_weights(data, fitting, lags, tree)
    pairs, left_out = tune(tree, unit)
    # `scores` are shown, and choose the order that predicts. `evidence` chooses the order that is reported.
    scores = evidence = score_orders(tree, left_out)
    if tree.has_short_pasts:
        gains = left_out_gains(tree, unit, pairs, left_out)
        scores = scores._replace(gains=gains)
        assert scores.tests is not None
        evidence = scores._replace(  # each order as the sum of its lags' gains, on the rows that have them
            loglik=scores.tests.statistic.cumsum() / 2,
            n_params=_possible_pasts(tree) * (tree.n_states - 1),
            left_out=gains.cumsum(),
        )
    scores, evidence = under_rules(scores, lags, rules), under_rules(evidence, lags, rules)
    order = choose_order(evidence, criterion)
    if rules and reach:  # a rule makes the last state matter
        order = max(order, 1)
    if robust:
        scores = with_robust_tests(scores, data, fitting, lags[: order + _ORDERS_CLUSTERED], tree)
    return ChosenOrder(order, scores, predictive=choose_order(scores, criterion))


def settle_order(
    data: Coded, order: Any, max_order: Any, initial: str, robust: bool, rules: Rules
) -> ChosenOrder:
    """Check the arguments, and return the order that they ask for, comparing orders if need be."""
    reach = None if max_order is None else check_integer("max_order", max_order, 0, MAX_ORDER)
    if not isinstance(order, str):
        return ChosenOrder(check_integer("order", order, 0, MAX_ORDER))
    if order not in CRITERIA:
        raise LagwiseError(f"order must be a whole number or one of {listing(CRITERIA)}; got {brief(order)}.")
    return compare_orders(
        data, default_reach(data, order) if reach is None else reach, order, initial, robust, rules
    )


def order_frame(scores: OrderScores, lags: list[int] | None) -> pd.DataFrame:
    """Return the table of `MarkovChain.order_table`. `lags` label its rows, if they are not 1, 2 and so on."""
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
    # Some rows lack the furthest lag, by more than rounding.
    if tests.rows[-1] < (1 - 1e-9) * tests.rows[0]:
        columns["rows_tested"] = np.append(np.nan, tests.rows[1:])
    if scores.gains is not None:
        columns["left_out_gain"] = np.append(np.nan, scores.gains[1:])
    orders = range(len(tests.rows)) if lags is None else [0, *lags]
    return pd.DataFrame(columns, index=pd.Index(orders, name="order"))
