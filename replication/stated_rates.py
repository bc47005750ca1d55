"""Does each stated rate hold on messy data, and is a real effect still found?

    python -m replication.stated_rates [--runs 200] [--jobs 1] [--claims lag "check: any" ...]

Each claim is tried under each condition of `simulators.messy`, through the public API. A test holds if it makes
a false claim in at most 9% of the runs, and an interval if it covers in at least 90%. A run whose output names
the cause is excused, but only where the cause is that people differ: notes on holes and weights are routine.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import lagwise as lw
from simulators.messy import CONDITIONS, as_sequences, messy_frame, true_values

MOST_FALSE, LEAST_COVERED = 0.09, 0.90
PLANTED = {"second_lag": 0.35, "slope": 0.5, "link": 0.35}
WEAK_SLOPE = 0.3  # selection drops it in some runs, which is what intervals must survive
WRONG_BY = 0.1  # an interval for a probability has power if it leaves out a value this far from the truth
RUNS_PER_POWER_RUN = 5
REFITS = 4
PEOPLE_DIFFER = re.compile(
    r"(sequences|people|individuals) (that |who |may )?differ|differences between (individuals|sequences|people)",
    re.IGNORECASE,
)


class Run:
    """One simulated data set, and the fits that several claims share."""

    def __init__(self, condition, seed, planted):
        self.condition, self.seed, self.planted = condition, seed, planted
        self.frame = self._drawn(condition, 0, **planted)
        self.roles = {"covariates": ["x"], "static": ["trait"] if condition.sequences > 1 else []}
        self.fits = {}

    def _drawn(self, condition, stream, **planted):
        return messy_frame(condition, np.random.default_rng([*self.seed, stream]), **planted)

    @cached_property
    def states(self):
        return as_sequences(self.frame, self.condition)

    @cached_property
    def data(self):
        return as_sequences(self.frame, self.condition, **self.roles)

    @cached_property
    def new_data(self):
        """Three times as many rows."""
        size = "steps" if self.condition.sequences == 1 else "sequences"
        larger = replace(self.condition, **{size: 3 * getattr(self.condition, size)})
        return as_sequences(self._drawn(larger, 1, **self.planted), larger, **self.roles)

    def fitted(self, family):
        if family not in self.fits:
            name, arguments, with_covariates = FAMILIES[family]
            self.fits[family] = getattr(lw, name)(**arguments).fit(
                self.data if with_covariates else self.states
            )
        return self.fits[family]

    @cached_property
    def explanation(self):
        return lw.explain(self.data, max_lag=3)

    @cached_property
    def bootstrap(self):
        frame = self._drawn(self.condition, 2, slope=WEAK_SLOPE)
        data = as_sequences(frame, self.condition, covariates=["x"])
        model = lw.CovariateContextTree(max_depth=2, n_jobs=1)
        return lw.bootstrap(model, data, REFITS, random_state=0, n_jobs=1)


ONE_JOB = {"n_jobs": 1}
SHORT_CHAIN = {"chains": 1, "iterations": 400, "burn_in": 100, "random_state": 0}
FAMILIES = {
    "first-order": ("MarkovChain", {"order": 1}, False),
    "chain": ("MarkovChain", {}, False),
    "tree": ("ContextTree", ONE_JOB, False),
    "sparse chain": ("SparseMarkovChain", {"max_order": 3}, False),
    "MTD": ("MTD", ONE_JOB, False),
    "sparse MTD": ("SparseMTD", {"max_lag": 20} | ONE_JOB, False),
    "covariate tree": ("CovariateContextTree", ONE_JOB, True),
    "fixed tree": ("CovariateContextTree", {"contexts": {("a",): 1, ("b",): 1}} | ONE_JOB, True),
    "logit": ("LagClassifier", {"max_lag": 3} | ONE_JOB, True),
    "tensor": ("TensorMarkovChain", {"max_lag": 3} | SHORT_CHAIN | ONE_JOB, True),
    "additive": ("AdditiveChain", {"max_lag": 3, "covariate_lags": 1}, True),
}


class Claim(NamedTuple):
    """For a test, `judge` gives whether the claim was made. For an interval, whether it missed the truth, and
    whether it left out a wrong value. Last comes the result whose summary the user would read.
    """

    name: str
    judge: Callable

    @property
    def kind(self):
        return self.name.split(":")[0]


def longer_memory(family):
    return lambda run: (max(run.fitted(family).lags_, default=0) > 1, run.fitted(family))


def order_test(run):
    model = run.fitted("chain")
    return model.order_table().loc[2, "p_value"] < 0.05, model


def mtd_lag(run):
    model = run.fitted("MTD")
    row = model.coefficients().query("lag == 2 and past == 'b' and state == 'b'").iloc[0]
    return abs(row["effect"]) > 1.96 * row["effect_se"], model


def tree_covariate(run):
    model = run.fitted("covariate tree")
    return any(model.covariate_lags_.values()), model


def coefficient(run, term):
    table = run.fitted("fixed tree").coefficients()
    return table[(table["context"] == ("a",)) & (table["state"] == "b") & (table["term"] == term)].iloc[0]


def coefficient_test(run):
    """In a panel the idle covariate is the trait, which people who differ make the harder case."""
    term = "trait" if run.roles["static"] and not run.planted else "x"
    return coefficient(run, term)["p_value"] < 0.05, run.fitted("fixed tree")


def logit_evidence(pattern):
    """Its `lags_` are all that it was given, so the claim is the evidence that its summary states."""

    def judge(run):
        model = run.fitted("logit")
        return bool(re.search(pattern, model.summary().findings[0])), model

    return judge


def tensor_covariate(run):
    model = run.fitted("tensor")
    return max(model.covariate_inclusion_.values()) > 0.5, model


def additive_covariate(run):
    model = run.fitted("additive")
    return bool({"x", "trait"} & set(model.sources_)), model


def explained_lag(run):
    return max(run.explanation.lags, default=0) > 1, run.explanation


def explained_covariate(run):
    return bool({"x", "trait"} & set(run.explanation.sources)), run.explanation


def link(run):
    model = lw.MultivariateMarkovChain(n_jobs=1).fit(as_sequences(run.frame, run.condition, ["y", "other"]))
    return model.drives().loc[("y", "other"), "p_value"] < 0.05, model


def judged(row, truth, wrong):
    return not row["lower"] <= truth <= row["upper"], not row["lower"] <= wrong <= row["upper"]


def transition_interval(run):
    model, truth = run.fitted("first-order"), true_values(run.condition)[0]
    row = model.transitions().query("`lag 1` == 'b' and next == 'b'").iloc[0]
    return *judged(row, truth, truth - WRONG_BY), model


def coefficient_interval(run):
    return *judged(coefficient(run, "x"), 0, PLANTED["slope"]), run.fitted("fixed tree")


def bootstrap_probability(run):
    truth = true_values(run.condition, WEAK_SLOPE)[0]
    row = run.bootstrap.probabilities.query("after == 'b' and state == 'b'").iloc[0]
    return *judged(row, truth, truth - WRONG_BY), run.bootstrap


def bootstrap_effect(run):
    row = run.bootstrap.effects.query("state == 'b'").iloc[0]
    return *judged(row, true_values(run.condition, WEAK_SLOPE)[1], 0), run.bootstrap


def any_check(run):
    checks = lw.check(run.fitted("first-order"), run.new_data, max_lag=5)
    return bool((checks.verdicts["result"] == "fail").any()), checks


def clear_gain(run):
    comparison = lw.compare(run.states, [lw.MarkovChain(order=2)], splits=2, n_jobs=1)
    findings = " ".join(comparison.summary().findings)
    return bool(re.search("first-order chain, a (clear|borderline) gain", findings)), comparison


SELECTING = ("chain", "tree", "sparse chain", "sparse MTD", "covariate tree", "tensor", "additive")
CLAIMS = [
    Claim("lag: order test", order_test),
    Claim("lag: MTD effect", mtd_lag),
    *(Claim(f"lag: {family}", longer_memory(family)) for family in SELECTING),
    Claim("lag: logit", logit_evidence(r"\by \([^)]*[23]")),
    Claim("lag: `compare`", clear_gain),
    Claim("lag: `explain`", explained_lag),
    Claim("covariate: covariate tree", tree_covariate),
    Claim("covariate: coefficient test", coefficient_test),
    Claim("covariate: logit", logit_evidence(r"\bx\b|\btrait\b")),
    Claim("covariate: tensor", tensor_covariate),
    Claim("covariate: additive", additive_covariate),
    Claim("covariate: `explain`", explained_covariate),
    Claim("link: `drives`", link),
    Claim("interval: transition", transition_interval),
    Claim("interval: coefficient", coefficient_interval),
    Claim("interval: bootstrap probability", bootstrap_probability),
    Claim("interval: bootstrap effect", bootstrap_effect),
    Claim("check: any verdict", any_check),
]


def names_the_cause(run, result, caught):
    """`explain` is never excused: telling people from memory is its job."""
    if not run.condition.spread or result is vars(run).get("explanation"):
        return False
    texts = [str(result.summary()), *(str(one.message) for one in caught)]
    return bool(PEOPLE_DIFFER.search(" ".join(" ".join(texts).split())))


def one_run(condition, seed, names, with_power):
    """(claims, 3): whether each claim was false, false with no warning, and made when true (NaN if not tried)."""
    null, outcomes = Run(condition, seed, {}), []
    planted = Run(condition, [*seed, 3], PLANTED) if with_power else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for claim in (claim for claim in CLAIMS if claim.name in names):
            caught.clear()
            false, *power, result = claim.judge(null)
            unwarned = false and not names_the_cause(null, result, caught)
            outcomes.append([false, unwarned, *(power or [claim.judge(planted)[0] if planted else np.nan])])
    return np.array(outcomes, dtype=float)


def is_judged(claim, condition):
    """Where people differ, older states do help to predict. Only `explain` claims to tell that from memory."""
    return not (condition.spread and claim.kind == "lag" and "explain" not in claim.name)


def holds(claim, unwarned):
    return unwarned <= (1 - LEAST_COVERED if claim.kind == "interval" else MOST_FALSE) + 1e-9


def cell(claim, condition, false, unwarned, power):
    def percent(share):
        return f"{100 * (1 - share if claim.kind == 'interval' else share):.3g}"

    rate = percent(false) + (f" [{percent(unwarned)}]" if unwarned < false else "")
    if not is_judged(claim, condition):
        rate = f"({percent(false)})"
    elif not holds(claim, unwarned):
        rate = f"**{rate}**"
    return f"{rate} / {100 * power:.0f}"


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--claims", nargs="+", default=[""], help="parts of their names; by default, all")
    options = parser.parse_args(arguments)
    claims = [claim for claim in CLAIMS if any(part in claim.name for part in options.claims)]
    if not claims or options.runs < 1:
        parser.error(f"give at least one run, and claims among: {'; '.join(claim.name for claim in CLAIMS)}")
    names = [claim.name for claim in claims]
    outcomes = Parallel(options.jobs)(
        delayed(one_run)(condition, [options.seed, index, run], names, run % RUNS_PER_POWER_RUN == 0)
        for index, condition in enumerate(CONDITIONS.values())
        for run in range(options.runs)
    )
    rates = np.nanmean(np.reshape(outcomes, (len(CONDITIONS), options.runs, len(claims), 3)), axis=1)
    print(f"| Claim | {' | '.join(CONDITIONS)} |\n|---|{'--:|' * len(CONDITIONS)}")
    failures = []
    for claim, line in zip(claims, rates.swapaxes(0, 1), strict=True):
        cells = []
        for (name, condition), own in zip(CONDITIONS.items(), line, strict=True):
            cells.append(cell(claim, condition, *own))
            if is_judged(claim, condition) and not holds(claim, own[1]):
                failures.append(f"{claim.name} ({name})")
        print(f"| {claim.name} | {' | '.join(cells)} |")
    print(f"\nAt {options.runs} runs a cell, these miss their rate: {'; '.join(failures) or 'none'}.")


if __name__ == "__main__":
    from replication import stated_rates  # by its name, so that workers import `Run`, which cannot be pickled

    stated_rates.main()
