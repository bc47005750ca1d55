"""Bayes factors for hypotheses about which lags and covariates matter in the tensor model.

A hypothesis is a set of models, each model being a set of included predictors. Its posterior probability is the
share of the draws in it, and its prior probability follows from the prior inclusion of each predictor. The Bayes
factor is the posterior odds over the prior odds. `TensorMarkovChain.bayes_factor` and the summary call
`Hypotheses.bayes_factor`.

The predictors are the lags 1 to `trace.max_lag`, and then the covariates. One is included if it matters, and the
order is the furthest lag included. `trace.included` is (chains, draws, predictors), and says which were included at
each MCMC draw. `trace.order` and `trace.n_lags`, the number of lags included, are (chains, draws).
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, did_you_mean
from lagwise.models.base.arguments import check_integer
from lagwise.models.tensor.prior import order_at_least
from lagwise.models.tensor.sampling.diagnostics import diagnose
from lagwise.models.tensor.sampling.trace import Trace

CONDITIONS = ("include", "exclude", "lags", "order", "n_lags")
_MOST_ENUMERATED = 16  # predictors: 65,536 sets, so fewer calls of the user's function than the prior draws
_PRIOR_DRAWS = 100_000  # a prior probability of 1% is then known to within 3% of itself
# An event not seen in n independent draws has a probability below 3 / n, with 95% confidence.
_RULE_OF_THREE = 3.0


class BayesFactor(float):
    """A Bayes factor as a number, with what it rests on.

    Attributes
    ----------
    bound
        None, or "lower" or "upper" if the chains never visited one side, so that the number is a 95% bound.
    posterior, prior
        The probability of the hypothesis.
    log_error
        The Monte Carlo standard error of the factor's logarithm. It is NaN for a bound.
    """

    bound: str | None
    posterior: float
    prior: float
    log_error: float

    @classmethod
    def of(cls, value: float, bound: str | None, posterior: float, prior: float, log_error: float) -> Self:
        """The number `value`, with these attributes attached."""
        factor = cls(value)
        factor.bound, factor.posterior, factor.prior, factor.log_error = bound, posterior, prior, log_error
        return factor

    def __repr__(self) -> str:
        relation = {None: "=", "lower": ">", "upper": "<"}[self.bound]
        return f"Bayes factor {relation} {float(self):.4g} (posterior {self.posterior:.4g}, prior {self.prior:.4g})"


class Event(NamedTuple):
    """A hypothesis, evaluated at each draw and under the prior."""

    holds: BoolArray  # (chains, draws)
    prior: float
    prior_against: float  # kept apart, as 1 - prior may round to 0


def _count_distribution(inclusion: FloatArray) -> FloatArray:
    """The distribution of the number of predictors included, if each is independently with these probabilities."""
    distribution = np.ones(1)
    for probability in inclusion:
        distribution = np.convolve(distribution, [1 - probability, probability])
    return distribution


class Hypotheses(NamedTuple):
    """Tests hypotheses on the draws of one fit."""

    trace: Trace
    prior_inclusion: FloatArray  # the prior probability that each predictor is included
    covariates: list[str]  # their names
    # The prior of each order from 0, if the fit was restricted to full order, in which no lag may be skipped.
    prior_orders: FloatArray | None = None

    def _prior_parts(self) -> tuple[FloatArray, FloatArray]:
        """The prior as a mixture, in each part of which the predictors are included independently.

        Returns the parts' shares, and their (parts, predictors) probabilities of inclusion. The usual prior has one
        part. That of full order has one for each order, in which the older lags are out.
        """
        if self.prior_orders is None:
            return np.ones(1), self.prior_inclusion[None]
        max_lag = self.trace.max_lag
        parts = np.tile(self.prior_inclusion, (len(self.prior_orders), 1))
        # P(included | order >= lag) = P(included) / P(order >= lag). The floor avoids dividing by zero.
        reached = np.maximum(order_at_least(self.prior_orders), 1e-300)
        included_if_reached = np.minimum(self.prior_inclusion[:max_lag] / reached, 1)
        within_order = np.tri(max_lag + 1, max_lag, -1)  # row d has ones at the lags 1 to d
        # Rounding restores an exact 1 that the division has only nearly given.
        parts[:, :max_lag] = within_order * included_if_reached.round(12)
        return self.prior_orders, parts

    def _positions(self, name: str, members: Any) -> list[int]:
        """The predictors that the condition `name` lists, as lags or as names of covariates."""
        positions = []
        for member in members if is_collection(members) else [members]:
            if not isinstance(member, str) or not self.covariates or name == "lags":
                positions.append(check_integer(f"A lag in {name}", member, 1, self.trace.max_lag) - 1)
            elif member in self.covariates:
                positions.append(self.trace.max_lag + self.covariates.index(member))
            else:
                raise LagwiseError(
                    f"No covariate is called {brief(member)}. {did_you_mean(member, self.covariates)}"
                )
        return positions

    def _from_conditions(self, conditions: Mapping[str, Any]) -> Event:
        """The hypothesis that all the conditions hold. Each forces some predictors in or out, or fixes a count.

        Within one part of the prior, with probabilities of inclusion p, the hypothesis has the probability

            product of p over those forced in * product of (1 - p) over those forced out * P(the count | those).
        """
        for name in conditions:
            if name not in CONDITIONS:
                raise LagwiseError(
                    f"{brief(name)} is not a condition on lags. {did_you_mean(name, CONDITIONS)}"
                )
        max_lag, included = self.trace.max_lag, self.trace.included
        shares, parts = self._prior_parts()
        forced_in, forced_out = np.zeros((2, parts.shape[1]), dtype=bool)
        forced_in[self._positions("include", conditions.get("include", []))] = True
        forced_out[self._positions("exclude", conditions.get("exclude", []))] = True
        if "lags" in conditions:  # exactly these
            chosen = np.isin(np.arange(max_lag), self._positions("lags", conditions["lags"]))
            forced_in[:max_lag] |= chosen
            forced_out[:max_lag] |= ~chosen
        if "order" in conditions:  # this lag is in, and all older ones are out
            order = check_integer("order", conditions["order"], 0, max_lag)
            if order > 0:
                forced_in[order - 1] = True
            forced_out[order:max_lag] = True
        holds: Any = included[:, :, forced_in].all(axis=2) & ~included[:, :, forced_out].any(axis=2)
        if (forced_in & forced_out).any():  # the conditions contradict each other
            return Event(holds, 0.0, 1.0)
        with np.errstate(divide="ignore"):
            log_prior = np.log(parts[:, forced_in]).sum(axis=1) + np.log1p(-parts[:, forced_out]).sum(axis=1)
            if "n_lags" in conditions:
                count = check_integer("n_lags", conditions["n_lags"], 0, max_lag)
                holds &= self.trace.n_lags == count
                chances = np.where(forced_in, 1.0, np.where(forced_out, 0.0, parts))[:, :max_lag]
                log_prior += np.log([_count_distribution(one)[count] for one in chances])
        return Event(holds, float(shares @ np.exp(log_prior)), float(shares @ -np.expm1(log_prior)))

    def _from_function(self, function: Callable[[frozenset[Any]], Any]) -> Event:
        """The hypothesis that `function` is true of the set of included lags and names.

        Its prior is summed over all sets, or if they are too many over draws from the prior.
        """
        members = [*range(1, self.trace.max_lag + 1), *self.covariates]

        def judge(sets: BoolArray) -> BoolArray:
            """Apply the function once to each distinct row of (sets, predictors)."""
            # Each row is packed into bytes and viewed as a single value, which `np.unique` can compare.
            packed = np.ascontiguousarray(np.packbits(sets, axis=1))
            _, firsts, index = np.unique(
                packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
            )
            chosen = (frozenset(members[j] for j in np.flatnonzero(sets[first])) for first in firsts)
            return np.array([bool(function(one)) for one in chosen])[index]

        (shares, parts), included = self._prior_parts(), self.trace.included
        if len(members) <= _MOST_ENUMERATED:
            # Row i holds the binary digits of i, so the rows are all the possible sets.
            sets = (np.arange(1 << len(members))[:, None] >> np.arange(len(members)) & 1).astype(bool)
            prior_of_set = shares @ np.array([np.where(sets, one, 1 - one).prod(axis=1) for one in parts])
        else:
            generator = np.random.default_rng(0)
            # The draws are divided among the parts of the prior in proportion to their shares.
            part = np.searchsorted(shares.cumsum()[:-1], (np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS)
            sets = np.column_stack([generator.random(_PRIOR_DRAWS) < one[part] for one in parts.T])
            prior_of_set = np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS)
        satisfied = judge(sets)
        holds = judge(included.reshape(-1, len(members))).reshape(included.shape[:2])
        return Event(holds, float(prior_of_set[satisfied].sum()), float(prior_of_set[~satisfied].sum()))

    def event(self, hypothesis: Any) -> Event:
        """Evaluate a hypothesis in any of the forms that `TensorMarkovChain.bayes_factor` takes."""
        if callable(hypothesis):
            return self._from_function(hypothesis)
        if isinstance(hypothesis, Mapping):
            return self._from_conditions(hypothesis)
        return self._from_conditions({"lags" if is_collection(hypothesis) else "include": hypothesis})

    def _effective_draws(self) -> float:
        """How many independent draws the run is worth: the least effective sample size of the model-wide quantities.

        Those are the order, the number of lags and the log-likelihood. One that never changed has NaN, and is left
        out.
        """
        sizes = [one.ess for one in self.trace.model_diagnoses.values() if one.ess > 0]
        return min([self.trace.order.size, *sizes])

    def bayes_factor(self, hypothesis: Any, against: Any) -> BayesFactor:
        """The factor for `hypothesis` against another, or against its complement if that is None.

        It is (share of the draws in one / share in the other) / prior odds. If one side was never drawn, its share
        is replaced by an upper confidence limit, and the result is a bound.
        """
        one = self.event(hypothesis)
        other = Event(~one.holds, one.prior_against, one.prior) if against is None else self.event(against)
        if not (one.prior > 0 and other.prior > 0):
            raise LagwiseError(
                f"The {'alternative' if one.prior > 0 else 'hypothesis'} has no prior probability, or too little to "
                "compute, so there is no Bayes factor. Check that its conditions can hold together."
            )
        share, other_share = float(one.holds.mean()), float(other.holds.mean())
        if share == 0 and other_share == 0:
            raise LagwiseError(
                "The chains visited neither hypothesis, so they cannot compare the two. Test each against its "
                "complement, or raise iterations."
            )
        prior_odds = one.prior / other.prior
        if share > 0 and other_share > 0:
            # By the delta method, ln(share / other_share) has the Monte Carlo error of the mean of this series.
            log_error = diagnose(one.holds / share - other.holds / other_share).mcse
            return BayesFactor.of(share / other_share / prior_odds, None, share, one.prior, log_error)
        # The probability p at which n draws would all miss a side 5% of the time: (1 - p)^n = exp(-3).
        unseen = -math.expm1(-_RULE_OF_THREE / self._effective_draws())
        if share > 0:
            bound, odds = "lower", share * (1 - unseen) / unseen
        else:
            bound, odds = "upper", unseen / (other_share * (1 - unseen))
        return BayesFactor.of(odds / prior_odds, bound, share, one.prior, math.nan)
