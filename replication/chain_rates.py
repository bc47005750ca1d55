"""The stated rates of the chains, context trees and MTD models on messy data, and their power.

The null chain copies its last state 40% of the time. The alternative also copies lag 2, 20% of the time.
"""

import argparse

import numpy as np

import lagwise as lw
from lagwise.errors import silenced
from simulators.messy_chains import CONDITIONS, messy

FIRST_ORDER, SECOND_ORDER = {1: 0.4}, {1: 0.4, 2: 0.2}


def covers(estimate, error, truth):
    return abs(estimate - truth) <= 1.96 * error


def chain_claims(data, pooled):
    claims = {}
    for errors in ("robust", "model"):
        line = lw.MarkovChain(1, errors=errors).fit(data).transitions().iloc[0]
        claims[f"95% transition interval covers, {errors}"] = line["lower"] <= pooled["stay"] <= line["upper"]
        tests = lw.MarkovChain(4, errors=errors).fit(data).order_table()["p_value"]
        claims |= {f"5% test of order {order} rejects, {errors}": tests[order] < 0.05 for order in (2, 4)}
    return claims


def mtd_claims(data, pooled):
    claims = {}
    for errors in ("robust", "model"):
        line = lw.MTD(1, errors=errors).fit(data).coefficients().iloc[0]
        claims[f"95% MTD interval covers, {errors}"] = covers(
            line["effect"], line["effect_se"], pooled["effect"]
        )
    p_values = lw.MTD(3).fit(data).summary().table["p_value"]
    return claims | {"5% MTD test of lag 2 rejects": p_values[1] < 0.05}


def selection_claims(data, pooled):
    models = {
        "MarkovChain": lw.MarkovChain(errors="model"),
        "SparseMarkovChain": lw.SparseMarkovChain(),
        "ContextTree": lw.ContextTree(n_jobs=1),
        "SparseMTD": lw.SparseMTD(n_jobs=1),
        "FSC": lw.SparseMTD(method="fsc", n_jobs=1),
    }
    return {
        f"{name} keeps a lag beyond 1": max(model.fit(data).lags_, default=0) > 1
        for name, model in models.items()
    }


STUDIES = {"chain": chain_claims, "mtd": mtd_claims, "selection": selection_claims}


def pooled_truth(condition):
    """The chance of 0 after 0 in the whole population, and how far that lies above the share of 0."""
    share = 0.498 if condition == "a rare state" else 1 / 3
    # People draw their shares from Dirichlet(2, 2, 2), so those who are in a state are those who favour it.
    fresh = 3 / 7 if condition == "people who differ" else share
    stay = FIRST_ORDER[1] + (1 - FIRST_ORDER[1]) * fresh
    return {"stay": stay, "effect": stay - share}


def rates(study, condition, copy, runs, seed):
    claims = [study(messy(condition, [seed, run], copy), pooled_truth(condition)) for run in range(runs)]
    return {name: np.mean([one[name] for one in claims]) for name in claims[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=STUDIES, help="one study; by default all")
    parser.add_argument("--runs", type=int, default=200, help="of the null; power takes a fifth as many")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Claim (power) | " + " | ".join(CONDITIONS) + " |\n|---|" + "--:|" * len(CONDITIONS))
    for study in [STUDIES[options.only]] if options.only else STUDIES.values():
        with silenced():
            null = [rates(study, one, FIRST_ORDER, options.runs, options.seed) for one in CONDITIONS]
            power = [rates(study, one, SECOND_ORDER, options.runs // 5, options.seed) for one in CONDITIONS]
        for name in null[0]:
            powered = "covers" not in name and "order 4" not in name
            cells = [
                f"{100 * a[name]:.1f}" + f" ({100 * b[name]:.0f})" * powered
                for a, b in zip(null, power, strict=True)
            ]
            print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
