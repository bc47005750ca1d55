"""The simulation studies of Vasconcelos, "Generalized Multivariate Markov Chains", for both estimators.

python -m replication.multivariate [tables12] [table3] [recovery] [boundary] [links] [slopes] [holdout] [--runs N]
"""

import argparse

import numpy as np

import lagwise as lw
from lagwise.numerics.parallel import thread_map
from simulators.linked_series import CONDITIONS, SHARED_CAUSES, sequences

# Section 5.2: (intercept, slope) of the log-odds of state 2, after each state of the source.
COMPONENTS = {
    ("s1", "s1"): [(0.31, 0.73), (0.73, 0.54)],
    ("s1", "s2"): [(0.35, 0.05), (0.85, 0.03)],
    ("s2", "s2"): [(0.32, 0.93), (0.10, 0.96)],
    ("s2", "s1"): [(0.29, 0.42), (0.07, 0.32)],
}
SIZES = (100, 500, 1_000, 5_000)
# Table III by the first weight: the power for the first weight, that for the second, and the size, in percent.
PRINTED = {
    0.2: [(7.3, 13.9, 1.8), (6.5, 43.5, 1.4), (4.6, 69.5, 0.9), (1.9, 99.9, 0.0)],
    0.4: [(9.2, 12.6, 0.5), (9.6, 28.2, 0.4), (9.2, 26.1, 0.2), (9.7, 27.6, 0.2)],
    0.6: [(7.1, 8.5, 0.2), (8.7, 14.0, 0.3), (14.2, 20.9, 7.0), (31.5, 71.5, 10.3)],
    0.8: [(5.3, 5.7, 1.8), (10.3, 7.6, 2.5), (36.2, 15.0, 3.8), (59.9, 25.6, 6.4)],
}
# Tables I and II by the number of states and of rows: the power and the size, in percent.
PRINTED_PART_ONE = {
    2: {100: (8.2, 5.7), 500: (25.2, 7.6), 1_000: (46.6, 5.8), 5_000: (99.4, 6.0)},
    3: {100: (90.5, 9.7), 500: (100.0, 0.2), 1_000: (100.0, 0.3)},
}
ESTIMATORS = ("two-step", "joint")
ERRORS = ("robust", "model")
CRITICAL = 1.959964


def thesis_data(weight, n, run):
    """Each series gives `weight` to its own past. The thesis does not state the second one's weights."""
    truth = lw.MultivariateMarkovChain.from_parameters(
        [[weight, 1 - weight], [1 - weight, weight]],
        COMPONENTS,
        states={"s1": [1, 2], "s2": [1, 2]},
        covariates=["x"],
    )
    rng = np.random.default_rng([round(100 * weight), n, run])
    x = {"x": rng.normal(2, 5, n)}
    return lw.Sequences(truth.simulate(n, covariates=x, random_state=rng), x)


def part_one_data(n_states, n, run):
    """Section 5.1: s1 follows its own past and x, and s2 only its own past. As there, the parameters are drawn
    once, and uniformly from 0 to 1 as those of section 5.2 appear to be.
    """
    fixed, rng = np.random.default_rng(n_states), np.random.default_rng([n_states, n, run])
    own, other = fixed.random((2, n_states, n_states - 1, 2))
    other[..., 1] = 0.0
    truth = lw.MultivariateMarkovChain.from_parameters(
        np.eye(2),
        {("s1", "s1"): own, ("s2", "s2"): other},
        states=dict.fromkeys(("s1", "s2"), range(1, n_states + 1)),
        covariates=["x"],
    )
    x = {"x": rng.normal(2, 5, n)}
    return lw.Sequences(truth.simulate(n, covariates=x, random_state=rng), x)


def linked_data(n, run, effect):
    """Three states and no covariate. b copies a in 80% of rows, a drives c, and b does so with weight `effect`."""
    rng = np.random.default_rng([n, run])
    laws = rng.dirichlet(np.ones(3), (4, 3))
    truth = lw.MultivariateMarkovChain.from_parameters(
        [[1, 0], [0, 1]], {("a", "a"): 0.5 * laws[0] + 0.5 / 3, ("b", "b"): np.full((3, 3), 1 / 3)},
        states={"a": [0, 1, 2], "b": [0, 1, 2]},
    )  # fmt: skip
    a, noise = truth.simulate(n, random_state=rng).values()
    b = np.where(rng.random(n) < 0.8, a, noise)
    law = (1 - effect) * laws[1][a] + effect * laws[2][b]
    c = (law.cumsum(axis=1)[:, :-1] < rng.random((n, 1))).sum(axis=1)
    return {"a": a, "b": b, "c": np.roll(c, 1)}


def first_weights(weight, n, runs):
    """(estimators, 2, runs): the estimate of the first weight, and its standard error."""

    def one(run):
        data = thesis_data(weight, n, run)
        models = [lw.MultivariateMarkovChain(estimator=name).fit(data) for name in ESTIMATORS]
        return [(model.weights_[0, 0, 0], model.weights_se_[0, 0, 0]) for model in models]

    return np.moveaxis(thread_map(one, range(runs), None), 0, 2)


def table(title, *columns):
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'--:|' * len(columns)}")


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def tables12(runs=1_000):
    """Wald tests on the two-step weight, as in the thesis."""

    def one(n_states, n, run):
        model = lw.MultivariateMarkovChain(estimator="two-step").fit(part_one_data(n_states, n, run))
        return np.abs(model.weights_[0, 0, 0] - np.array([0, 1])) > CRITICAL * model.weights_se_[0, 0, 0]

    title = f"Tables I and II: percent of {runs:,} Wald tests that reject (own weight is 0 / is 1, as it is)"
    table(title, "States", "n", "Thesis", "Two-step")
    for n_states, sizes in PRINTED_PART_ONE.items():
        for n, printed in sizes.items():
            rates = 100 * np.mean([one(n_states, n, run) for run in range(runs)], axis=0)
            line(n_states, f"{n:,}", *(f"{power:.1f} / {size:.1f}" for power, size in (printed, rates)))


def name_of(condition):
    return condition.__name__.replace("_", " ").capitalize()


def links(runs=200):
    def one(condition, run, link):
        data = sequences(condition(np.random.default_rng([13, run]), link=link))
        robust, model = (
            lw.MultivariateMarkovChain(errors=errors).fit(data).drives().loc["a", "b"] for errors in ERRORS
        )
        return robust["p_value"] < 0.05, model["p_value"] < 0.05, bool(robust["caveat"])

    title = f"Percent of {runs:,} runs, or a quarter with a link, in which drives() rejects at 5% (robust / model)"
    table(title, "Condition", "No link", "Caveat shown", "A link")
    for condition in CONDITIONS + SHARED_CAUSES:
        null, true = (
            100 * np.mean([one(condition, run, link) for run in range(count)], axis=0)
            for link, count in ((0.0, runs), (0.4, runs // 4))
        )
        line(
            name_of(condition),
            f"{null[0]:.1f} / {null[1]:.1f}",
            f"{null[2]:.1f}",
            f"{true[0]:.1f} / {true[1]:.1f}",
        )


def slopes(runs=200):
    """The slopes of the idle covariate in the component of `a` on its own past. Some have no p-value."""

    def p_values(condition, run, errors):
        frame = condition(np.random.default_rng([13, run]))
        role = "static" if frame["id"].nunique() > 1 else "known"
        model = lw.MultivariateMarkovChain(errors=errors, n_starts=2).fit(
            sequences(frame, **{role: ["idle"]})
        )
        return model.coefficients().query("target == source == 'a' and term == 'idle'")["p_value"]

    table(
        f"Percent of an idle covariate's slopes with p < 0.05 / with none, in {runs:,} joint fits",
        "Condition",
        *ERRORS,
    )
    for condition in CONDITIONS:
        found = (
            np.concatenate([p_values(condition, run, errors) for run in range(runs)]) for errors in ERRORS
        )
        line(
            name_of(condition),
            *(f"{100 * np.mean(one < 0.05):.1f} / {100 * np.isnan(one).mean():.0f}" for one in found),
        )


def table3(runs=1_000):
    title = f"Table III: percent of {runs:,} Wald tests that reject (first weight is 0 / second is 0 / true value)"
    table(title, "First weight", "n", "Thesis", "Two-step", "Joint", "Joint, no standard error")
    misses = {n: [] for n in SIZES}
    for weight, printed in PRINTED.items():
        for n, published in zip(SIZES, printed, strict=True):
            found, cells = first_weights(weight, n, runs), []
            for estimates, errors in found:
                rates = [100 * np.mean(abs(estimates - null) > CRITICAL * errors) for null in (0, 1, weight)]
                cells.append(" / ".join(f"{rate:.1f}" for rate in rates))
            misses[n].extend(abs(found[1, 0] - weight) > CRITICAL * found[1, 1])
            missing = f"{100 * np.isnan(found[1, 1]).mean():.1f}"
            line(weight, f"{n:,}", " / ".join(map(str, published)), *cells, missing)
    table(f"Joint fits of all four weights, {4 * runs:,} runs", "n", "The true weight is rejected")
    for n, missed in misses.items():
        line(f"{n:,}", f"{np.mean(missed):.1%}")


def recovery(runs=200):
    table(
        f"The first weight at n = 50,000, {runs:,} runs",
        "True",
        "Estimator",
        "Mean",
        "Deviation",
        "Mean error",
        "95% coverage",
    )
    for weight in (0.2, 0.4, 0.8):
        for name, (estimates, errors) in zip(ESTIMATORS, first_weights(weight, 50_000, runs), strict=True):
            covered = np.mean(abs(estimates - weight) <= CRITICAL * errors)
            figures = (f"{one:.3f}" for one in (estimates.mean(), estimates.std(ddof=1), np.nanmean(errors)))
            line(weight, name, *figures, f"{covered:.1%}")


def boundary(runs=500):
    def rate(make, pairs):
        def one(run):
            return lw.MultivariateMarkovChain().fit(make(run)).drives().loc[pairs, "p_value"].to_numpy()

        return " / ".join(
            f"{share:.1%}" for share in np.mean(np.less(thread_map(one, range(runs), None), 0.05), axis=0)
        )

    table(
        f"Runs in which drives() rejects at level 5%, of {runs:,}",
        "Design",
        "n",
        "Source's weight",
        "Rejected",
    )
    crossed = [("s1", "s2"), ("s2", "s1")]
    for n, weight in ((100, 1), (1_000, 1), (5_000, 1), (50_000, 1), (1_000, 0.2), (5_000, 0.4)):
        rejected = rate(lambda run, n=n, weight=weight: thesis_data(weight, n, run), crossed)
        line("Section 5.2, s2 on s1 / s1 on s2", f"{n:,}", f"{1 - weight:.1f}", rejected)
    for n, effect in ((200, 0), (2_000, 0), (2_000, 0.2)):
        rejected = rate(lambda run, n=n, effect=effect: linked_data(n, run, effect), [("c", "b")])
        line("A noisy copy of the true source", f"{n:,}", f"{effect:.1f}", rejected)


def holdout(runs=None):
    from simulators.shared_data import SHARED_DATA

    settings = {
        "Joint": {},
        "Joint, shrinkage 0.001": {"shrinkage": 0.001},
        "Two-step": {"estimator": "two-step"},
        "Programme": {"estimator": "lp"},
        "Probit": {"link": "probit"},
    }
    table("Log loss per row and series on the last quarter, fitted on the rest", "Data", "Order", *settings)
    for name, order, keywords in (
        ("stockreturns.csv", 1, {"state": ["sp500", "djia"], "known": ["spread_1"]}),
        ("stockreturns.csv", 3, {"state": ["sp500", "djia"]}),
        ("sales.csv", 1, {"state": list("ABCDE")}),
        ("sales.csv", 2, {"state": list("ABCDE")}),
    ):
        if (SHARED_DATA / name).exists():
            data = lw.read(SHARED_DATA / name, **keywords)
            cut, count = 3 * len(data) // 4, len(keywords["state"])
            models = (lw.MultivariateMarkovChain(order, **one).fit(data[:cut]) for one in settings.values())
            losses = (f"{-model.score_samples(data)[cut:].mean() / count:.4f}" for model in models)
            line(name + " with spread_1" * ("known" in keywords), order, *losses)


if __name__ == "__main__":
    studies = {
        study.__name__: study for study in (tables12, table3, recovery, boundary, links, slopes, holdout)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--runs", type=int, help="per line; by default 200 to 1,000")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    for chosen in arguments.studies or studies:
        studies[chosen](*([arguments.runs] if arguments.runs else []))
