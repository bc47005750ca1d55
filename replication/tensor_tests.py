"""The testing study of Sarkar and Dunson (Figure 5), and the tensor's false lags on messy data.

python -m replication.tensor_tests [figure5] [conditions] [--runs N] [--plot FILE]
"""

import argparse
import itertools
import warnings

import numpy as np

import lagwise as lw
from simulators.linked_series import CONDITIONS, sequences
from simulators.tensor_cases import CASES, draw_chain

HYPOTHESES = {
    "(a) Lag 4 matters (true)": {"include": 4},
    "(b) Lag 5 matters (false)": {"include": 5},
    "(c) The order is 8 (true)": {"order": 8},
    "(d) Lags 1, 4 and 8 alone matter (true)": {"lags": [1, 4, 8]},
}
SWEEPS = {"hard": "auto", "soft": 500}


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def alternatives(clustering, run):
    """The posterior probability that each hypothesis is false, on one data set of case G."""
    series = (draw_chain(*CASES["G"], 500, [5, run, attempt])[0] for attempt in itertools.count())
    y = next(one for one in series if len(set(one[10:-10])) > 1)  # a random tensor can trap its chain
    settings = {"clustering": clustering, "iterations": SWEEPS[clustering], "random_state": run, "n_jobs": 1}
    model = lw.TensorMarkovChain(10, **settings).fit(y)
    return [1 - model.bayes_factor(one).posterior for one in HYPOTHESES.values()]


def histograms(found, path):
    from matplotlib.figure import Figure

    figure = Figure((12, 5.5), layout="constrained")
    for (clustering, shares), panels in zip(found.items(), figure.subplots(2, 4, sharey=True), strict=True):
        for axes, title, values in zip(panels, HYPOTHESES, shares.T, strict=True):
            axes.hist(values, np.linspace(0, 1, 21))
            axes.set_title(title, fontsize=10)
        panels[0].set_ylabel(f"data sets, {clustering} clustering")
    figure.supxlabel("posterior probability of the alternative")
    figure.savefig(path)


def figure5(runs, plot):
    found = {one: np.array([alternatives(one, run) for run in range(runs)]) for one in SWEEPS}
    print(f"\nThe alternative's posterior probability over {runs} data sets: median / share above 1/2\n")
    line("Hypothesis", *found)
    line("---", "--:", "--:")
    for index, title in enumerate(HYPOTHESES):
        line(
            title,
            *(
                f"{np.median(one[:, index]):.3f} / {np.mean(one[:, index] > 0.5):.0%}"
                for one in found.values()
            ),
        )
    if plot:
        histograms(found, plot)


def conditions(runs, _):
    def lags(condition, run, echo):
        data = sequences(condition(np.random.default_rng([13, run]), echo=echo), "a")
        return set(lw.TensorMarkovChain(random_state=run, n_jobs=1).fit(data).lags_)

    print(f"\nShare of {runs} runs\n")
    line("Condition", "A lag beyond 1, where there is none", "A true lag 3 is found")
    line("---", "--:", "--:")
    for condition in CONDITIONS:
        false = np.mean([bool(lags(condition, run, 0.0) - {1}) for run in range(runs)])
        found = np.mean([3 in lags(condition, run, 0.6) for run in range(runs)])
        line(condition.__name__.replace("_", " ").capitalize(), f"{false:.0%}", f"{found:.0%}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (figure5, conditions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--plot", help="a file for the histograms of Figure 5")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", lw.ConvergenceWarning)
    for chosen in arguments.studies or studies:
        studies[chosen](arguments.runs, arguments.plot)
