"""Bayes factors for hypotheses about which lags matter (section 3.2)."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, did_you_mean
from lagwise.models.base.arguments import check_integer
from lagwise.models.tensor.full_order import reached
from lagwise.models.tensor.sampling.diagnostics import diagnose
from lagwise.models.tensor.sampling.trace import Trace

CONDITIONS = ("include", "exclude", "lags", "order", "n_lags")
_MOST_ENUMERATED = 16
_PRIOR_DRAWS = 100_000
_RULE_OF_THREE = (
    3.0  # an event not seen in n independent draws has probability below 3 / n, with 95% confidence
)


class BayesFactor(float):
    """A number, with what it rests on. `bound` is "lower" or "upper" if a hypothesis was never visited."""

    bound: str | None
    posterior: float  # the probability of the hypothesis
    prior: float
    log_error: float  # the Monte Carlo standard error of the factor's logarithm; NaN for a bound

    @classmethod
    def of(cls, value: float, bound: str | None, posterior: float, prior: float, log_error: float) -> Self:
        factor = cls(value)
        factor.bound, factor.posterior, factor.prior, factor.log_error = bound, posterior, prior, log_error
        return factor

    def __repr__(self) -> str:
        relation = {None: "=", "lower": ">", "upper": "<"}[self.bound]
        return f"Bayes factor {relation} {float(self):.4g} (posterior {self.posterior:.4g}, prior {self.prior:.4g})"


class Event(NamedTuple):
    holds: BoolArray  # (chains, draws)
    prior: float
    prior_against: float  # kept apart, as 1 - prior may round to 0


def _count_law(inclusion: FloatArray) -> FloatArray:
    law = np.ones(1)
    for probability in inclusion:
        law = np.convolve(law, [1 - probability, probability])
    return law


class Hypotheses(NamedTuple):
    trace: Trace
    prior_inclusion: FloatArray
    covariates: list[str]
    prior_orders: FloatArray | None = None

    def _prior_parts(self) -> tuple[FloatArray, FloatArray]:
        """The prior as a mixture, in each part of which the predictors are independent: shares and inclusions."""
        if self.prior_orders is None:
            return np.ones(1), self.prior_inclusion[None]
        max_lag, parts = self.trace.max_lag, np.tile(self.prior_inclusion, (len(self.prior_orders), 1))
        within = np.minimum(
            self.prior_inclusion[:max_lag] / np.maximum(reached(self.prior_orders), 1e-300), 1
        )
        parts[:, :max_lag] = np.tri(max_lag + 1, max_lag, -1) * within.round(12)
        return self.prior_orders, parts

    def _positions(self, name: str, members: Any) -> list[int]:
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
        for name in conditions:
            if name not in CONDITIONS:
                raise LagwiseError(
                    f"{brief(name)} is not a condition on lags. {did_you_mean(name, CONDITIONS)}"
                )
        max_lag, included, (shares, parts) = self.trace.max_lag, self.trace.included, self._prior_parts()
        inside, outside = np.zeros((2, parts.shape[1]), dtype=bool)
        inside[self._positions("include", conditions.get("include", []))] = True
        outside[self._positions("exclude", conditions.get("exclude", []))] = True
        if "lags" in conditions:
            chosen = np.isin(np.arange(max_lag), self._positions("lags", conditions["lags"]))
            inside[:max_lag] |= chosen
            outside[:max_lag] |= ~chosen
        if "order" in conditions:
            order = check_integer("order", conditions["order"], 0, max_lag)
            inside[max(order - 1, 0) : order] = outside[order:max_lag] = True
        holds: Any = included[:, :, inside].all(axis=2) & ~included[:, :, outside].any(axis=2)
        if (inside & outside).any():
            return Event(holds, 0.0, 1.0)
        with np.errstate(divide="ignore"):
            log_prior = np.log(parts[:, inside]).sum(axis=1) + np.log1p(-parts[:, outside]).sum(axis=1)
            if "n_lags" in conditions:
                count = check_integer("n_lags", conditions["n_lags"], 0, max_lag)
                holds &= self.trace.n_lags == count
                chances = np.where(inside, 1.0, parts * ~outside)[:, :max_lag]
                log_prior += np.log([_count_law(one)[count] for one in chances])
        return Event(holds, float(shares @ np.exp(log_prior)), float(shares @ -np.expm1(log_prior)))

    def _from_function(self, function: Callable[[frozenset[Any]], Any]) -> Event:
        members = [*range(1, self.trace.max_lag + 1), *self.covariates]

        def judge(sets: BoolArray) -> BoolArray:
            packed = np.ascontiguousarray(np.packbits(sets, axis=1))
            _, firsts, index = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
            chosen = (frozenset(members[j] for j in np.flatnonzero(sets[first])) for first in firsts)
            return np.array([bool(function(one)) for one in chosen])[index]

        (shares, parts), included = self._prior_parts(), self.trace.included
        if len(members) <= _MOST_ENUMERATED:
            sets = (np.arange(1 << len(members))[:, None] >> np.arange(len(members)) & 1).astype(bool)
            masses = shares @ np.array([np.where(sets, one, 1 - one).prod(axis=1) for one in parts])
        else:
            generator = np.random.default_rng(0)
            part = np.searchsorted(shares.cumsum()[:-1], (np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS)
            sets = np.column_stack([generator.random(_PRIOR_DRAWS) < one[part] for one in parts.T])
            masses = np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS)
        true = judge(sets)
        holds = judge(included.reshape(-1, len(members))).reshape(included.shape[:2])
        return Event(holds, float(masses[true].sum()), float(masses[~true].sum()))

    def event(self, hypothesis: Any) -> Event:
        if callable(hypothesis):
            return self._from_function(hypothesis)
        if isinstance(hypothesis, Mapping):
            return self._from_conditions(hypothesis)
        return self._from_conditions({"lags" if is_collection(hypothesis) else "include": hypothesis})

    def _effective_draws(self) -> float:
        """How many independent draws the run is worth, by its slowest summary."""
        sizes = [one.ess for one in self.trace.of_others.values() if one.ess > 0]
        return min([self.trace.order.size, *sizes])

    def bayes_factor(self, hypothesis: Any, against: Any) -> BayesFactor:
        one = self.event(hypothesis)
        other = Event(~one.holds, one.prior_against, one.prior) if against is None else self.event(against)
        if not (one.prior > 0 and other.prior > 0):
            raise LagwiseError(
                f"The {'alternative' if one.prior > 0 else 'hypothesis'} has no prior probability, or too little to "
                "compute, so there is no Bayes factor. Check that its conditions can hold together."
            )
        share, rival = float(one.holds.mean()), float(other.holds.mean())
        if not (share or rival):
            raise LagwiseError(
                "The chains visited neither hypothesis, so they cannot compare the two. Test each against its "
                "complement, or raise iterations."
            )
        prior_odds = one.prior / other.prior
        if share and rival:
            error = diagnose(one.holds / share - other.holds / rival).mcse
            return BayesFactor.of(share / rival / prior_odds, None, share, one.prior, error)
        unseen = -math.expm1(-_RULE_OF_THREE / self._effective_draws())
        odds = share * (1 - unseen) / unseen if share else unseen / (rival * (1 - unseen))
        return BayesFactor.of(odds / prior_odds, "lower" if share else "upper", share, one.prior, math.nan)
