"""How often `explain` names the true source, and a false lag, on chains that only look like long memory.

python -m replication.explain [--runs 100] [--jobs 2] [DESIGN ...]
"""

import argparse
import re

import joblib
import numpy as np

import lagwise as lw
from lagwise.errors import silenced
from simulators import lookalikes
from simulators.covariate_trees import simulate, true_model
from simulators.tensor_cases import CASES, draw_chain

WEAK_LAG = 0.25
MTD_LAGS = [1, 8, 150]


def lookalike_run(kind, seed):
    """The states run through 2 to 6. Every other series has no dates, and every fourth has 10% holes."""
    options = {"dated": seed % 2 == 0, "holes": 0.1 * (seed % 4 == 0)}
    plain, with_lag = (
        lw.explain(lookalikes.draw(kind, 2 + seed % 5, seed, effect, **options)) for effect in (0, WEAK_LAG)
    )
    expected = {"last state", kind} - {"none"}
    return (
        expected <= set(plain.sources),
        max(plain.lags, default=0) > 1,
        bool(set(plain.sources) - expected - {"longer memory"}),
        lookalikes.TRUE_LAG in with_lag.lags,
    )


def states_run(design, seed):
    """On 2,000 rows of a chain that stays put with chance 0.7."""
    found = lw.explain(lookalikes.sticky(int(design.split()[0]), seed))
    false = set(found.sources) - {"last state"}
    return bool(false), bool(false - set(found.borderline))


def hidden_run(design, seed):
    """The states run through 2 to 5, and the wrong labels through 5, 10 and 15%."""
    n_states, wrong = 2 + seed % 4, 0.05 * (1 + seed % 3)
    if design == "reporting error":
        data = lookalikes.misread(n_states, seed, wrong)
    elif design == "short panel":
        data = lookalikes.misread(n_states, seed, wrong).reshape(-1, 10)
    else:
        data = (lookalikes.regimes if design == "regime" else lookalikes.second_lag)(n_states, seed)
    found = lw.explain(data)
    undecided = any("cannot tell" in finding for finding in found.summary().findings)
    return (
        "reporting error" in found.sources,
        "regime" in found.sources,
        max(found.lags, default=0) > 1,
        undecided,
    )


def twins_run(design, seed):
    """For each method: whether it names one of the two, and whether it names the idle one without a caveat."""
    data, results = lookalikes.twins(float(design.split()[1]), seed), []
    for result in (lw.explain(data, max_lag=3), lw.AdditiveChain(3).fit(data), lw.LagClassifier(2).fit(data)):
        opening, *rest = result.summary().findings
        named = set(re.findall(r"\b(x|twin)\b", opening))
        results += [len(named) == 1, "twin" in named and not any("cannot tell" in one for one in rest)]
    return results


def paper_run(design, seed):
    generator, sources = np.random.default_rng(seed), {"last state", "longer memory"}
    if design.startswith("Sarkar"):
        n_states, lags = CASES[design[-1]]
        draws = (draw_chain(n_states, lags, 2000, [seed, attempt])[0] for attempt in range(100))
        data = next(
            y for y in draws if np.bincount(y).max() < 0.95 * len(y)
        )  # some tensors stick in one state
    elif design.startswith("Zambom"):
        model = true_model(int(design[-1]))
        data, lags, sources = simulate(model, 2000, generator), model.lags_, sources | {"x"}
    else:
        matrices = [[[0.8, 0.2], [0.2, 0.8]]] * len(MTD_LAGS)
        model = lw.MTD.from_parameters([0, 1], MTD_LAGS, [0.4, 0.3, 0.3], matrices)
        data, lags = model.simulate(5000, random_state=generator), MTD_LAGS
    found = lw.explain(data)
    return found.lags == list(lags), bool(set(found.lags) - set(lags)), bool(set(found.sources) - sources)


def quietly(run, design, seed):
    with silenced():
        return run(design, seed)


TABLES = (
    (
        lookalike_run,
        lookalikes.KINDS,
        "First-order chain with | True source | False lag | Other false source | Weak lag 7",
    ),
    (
        states_run,
        tuple(f"{count} states" for count in (2, 10, 20, 40, 64)),
        "Chain of | False source | Not called borderline",
    ),
    (
        hidden_run,
        ("reporting error", "short panel", "regime", "second lag"),
        "Data | Reporting error | Regime | A lag beyond 1 | Cannot tell",
    ),
    (
        twins_run,
        ("correlation 0.99", "correlation 0.999"),
        "Twin with | explain: one named | Misled | Additive: one named | Misled | Logit: one named | Misled",
    ),
    (
        paper_run,
        ("Zambom 1", "Zambom 2", "Ost MTD", "Sarkar D", "Sarkar G", "Sarkar H"),
        "Design | Exact lags | False lag | False source",
    ),
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with joblib.Parallel(options.jobs) as parallel:
        for run, designs, header in TABLES:
            print(f"\n| {header} |\n|---{'|--:' * header.count('|')}|")
            for design in [one for one in designs if one in (options.designs or designs)]:
                shares = np.mean(
                    parallel(joblib.delayed(quietly)(run, design, seed) for seed in range(options.runs)),
                    axis=0,
                )
                print(f"| {design} | {' | '.join(f'{share:.0%}' for share in shares)} |", flush=True)


if __name__ == "__main__":
    main()
