"""Whether `ContinuousTimeChain` always converges, and how often its intervals cover the truth.

python -m replication.continuous_time [--designs 500] [--runs 1000] [--first-seed 0]
"""

import argparse
import warnings

import numpy as np

import lagwise as lw
from simulators import visits


def convergence(seeds):
    """A fit fails if it raises, says that it did not converge, or ends below the likelihood of the truth."""
    failed, n_held = [], 0
    for seed in seeds:
        rates, frame = visits.hard_design(seed)
        data = visits.as_visits(frame, static=["x"], states=list(range(rates.shape[1])))
        model = lw.ContinuousTimeChain(visits.moves_of(rates[0])).fit(data)
        notes, margin = " ".join(model.summary().notes), model.loglik_ - visits.loglik(rates, frame)
        n_held += "weak prior" in notes
        # A parameter that the prior holds stops up to 0.001 short of the likelihood's limit.
        if "before it converged" in notes or not margin > -0.01:
            failed.append(seed)
            print(f"Seed {seed}: {margin:.3f} above the truth. {notes[-200:]}", flush=True)
    print(f"{len(failed)} of {len(seeds)} fits failed. In {n_held} the weak prior held a parameter.")


def coverage(seeds):
    print(
        "| Visits | Errors | Coverage of all hazard ratios | Of the least and the most covered |\n|---|---|--:|--:|"
    )
    for name, factors in (("Planned", None), ("Three times as soon after an ill visit", (1.5, 0.5, 1))):
        covered = {"robust": [], "model": []}
        for seed in seeds:
            data = visits.as_visits(
                visits.clinic(200, seed, wait_factors=factors), static=list(visits.LOG_RATIOS)
            )
            for errors, found in covered.items():
                model = lw.ContinuousTimeChain(visits.moves_of(visits.ILLNESS), errors=errors).fit(data)
                table = model.coefficients().query("term != 'baseline'")
                truth = np.exp([visits.LOG_RATIOS[term][i, j] for i, j, term in table.iloc[:, :3].to_numpy()])
                found.append((table["ratio_lower"] <= truth) & (truth <= table["ratio_upper"]))
        for errors, found in covered.items():
            each = np.mean(found, axis=0)
            print(
                f"| {name} | {errors} | {each.mean():.1%} | {each.min():.1%} to {each.max():.1%} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--designs", 500), ("--runs", 1000), ("--first-seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    convergence(range(options.first_seed, options.first_seed + options.designs))
    if options.runs:
        coverage(range(options.first_seed, options.first_seed + options.runs))


if __name__ == "__main__":
    main()
