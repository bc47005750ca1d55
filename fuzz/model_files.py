"""Mutate saved models, and report any failure other than a `LagwiseError`.

    NUMBA_BOUNDSCHECK=1 python -m fuzz.model_files --seconds 600

Each mutant gets a fresh checksum, so that the validation behind it is reached. One that loads must also
summarise, predict, forecast, simulate and say how its sequences end.
"""

import argparse
import copy
import faulthandler
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import lagwise as lw
from lagwise.models.base import documents
from simulators.journeys import patients
from simulators.visits import as_visits, histories

SAMPLES = sorted((Path(__file__).parents[1] / "tests" / "compatibility" / "models").glob("*/*.model.json"))
NUMBERS = [0, 1, -1, 2, 3, 7, 1000, 2**31, 2**63, -(2**40), 0.5, 1e-320, 1e99, 1e308, np.inf, -np.inf, np.nan]
VALUES = [
    *NUMBERS,
    None,
    True,
    "",
    "x",
    [],
    {},
    [[]],
    (),
    ["a"],
    {"$array": 1},
    np.zeros(0),
    np.zeros((2, 2), int),
]
HANG_SECONDS = 120


def places(value):
    """Every (container, key) below `value`."""
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def changed_array(array, rng):
    kind = rng.randrange(7) if array.size and array.ndim else 0
    if kind == 0:
        return rng.choice([array[..., None], array.astype(bool), array.astype(float), array.ravel()])
    axis = rng.randrange(array.ndim)
    if kind == 1:
        return rng.choice(
            [np.delete(array, 0, axis), np.concatenate([array, array], axis), np.take(array, [], axis)]
        )
    if kind == 2:
        return np.flip(array, axis)
    array = array.copy()
    number = rng.choice([*NUMBERS, array.flat[0], array.max() + 1.0, array.max(), array.min()])
    array.flat[slice(None) if kind == 3 else rng.randrange(array.size)] = np.array(number).astype(array.dtype)
    return array


def mutate(record, rng):
    found = list(places(record))
    arrays = [(holder, key) for holder, key in found if isinstance(holder[key], np.ndarray)]
    holder, key = rng.choice(arrays if arrays and rng.random() < 0.5 else found)
    old, draw = holder[key], rng.random()
    if draw < 0.05:
        del holder[key]
    elif draw < 0.12:
        other, other_key = rng.choice(found)
        holder[key] = copy.deepcopy(other[other_key])
    elif draw < 0.85 and isinstance(old, np.ndarray):
        holder[key] = changed_array(old, rng)
    elif draw < 0.7 and isinstance(old, list) and old:
        holder[key] = rng.choice([old[1:], old[::-1], old + copy.deepcopy(old[:1])])
    elif draw < 0.7 and isinstance(old, int | float):
        holder[key] = rng.choice([*NUMBERS, old + 1, old - 1])
    else:
        holder[key] = copy.deepcopy(rng.choice(VALUES))


def write_mutant(source, target, rng):
    with np.errstate(all="ignore"):
        if rng.random() < 0.1:
            raw = bytearray(source.read_bytes())
            start = rng.randrange(len(raw))
            raw[start : start + rng.choice([1, 9, len(raw)])] = rng.randbytes(rng.randrange(3))
            target.write_bytes(raw)
            return
        envelope = json.loads(source.read_text())
        record = documents.unpack(envelope["model"])
        for _ in range(rng.choice([1, 1, 2])):
            mutate(record, rng)
    packed = documents.pack(record)
    target.write_text(json.dumps(envelope | {"model": packed, "sha256": documents.checksum(packed)}))


def exercise(path):
    model = lw.load(path)
    str(model.summary())
    schema = model._schema
    covariates = {one.name: [one.levels[0] if one.levels else 0.5] * 12 for one in schema.covariates} or None
    labels = model.simulate(12, covariates=covariates, random_state=0)
    series = labels if isinstance(labels, dict) else {"state": labels}
    states = {name: one.labels for name, one in zip(series, schema.series, strict=True)}
    data = lw.Sequences(series, covariates, states=states)
    laws = model.predict_proba(data)
    for law in laws.values() if isinstance(laws, dict) else [laws]:
        if not ((law >= 0).all() and np.allclose(law.sum(axis=1), 1, atol=1e-4)):
            raise AssertionError("a predicted row is no probability law")
    model.forecast(data, 2, future=covariates)
    if model._cadence is not None and not schema.covariates:
        dated = {one.name: one.labels[:1] for one in schema.series} | {"when": ["2024-01-31"]}
        model.forecast(
            lw.Sequences.from_frame(
                dated, list(dated)[:-1], time="when", states={one.name: one.labels for one in schema.series}
            ),
            2,
        )
    if isinstance(model, lw.ContinuousTimeChain):
        model.coefficients()
        model.transition_table(2)
        model.forecast(data, times=[0.5, 3])
        lw.impute(
            model,
            [labels[0], None, labels[2]],
            covariates={name: one[:3] for name, one in (covariates or {}).items()} or None,
        )
    if model._rules.absorbing and not schema.covariates:
        lw.outcomes(model, n_paths=100, max_steps=20)


def journeys_sample(folder):
    """A model with rules, first states and a calendar, whatever the kept ones have."""
    path = Path(folder) / "journeys.model.json"
    if not path.exists():
        rows = [
            (owner, np.datetime64("2024-01") + np.timedelta64(step, "M"), state)
            for owner, record in enumerate(patients(40))
            for step, state in enumerate(record)
        ]
        frame = {
            name: np.array(column)
            for name, column in zip(("id", "t", "y"), zip(*rows, strict=True), strict=True)
        }
        frame["t"] = frame["t"].astype("M8[s]")
        data = lw.Sequences.from_frame(frame, "y", id="id", time="t", forbidden=[("well", "dead")])
        lw.MarkovChain(1).fit(data).save(path)
    return path


def visits_sample(folder):
    """A continuous-time chain with an exact state, a cut, a censored label and misreading."""
    path = Path(folder) / "visits.model.json"
    if not path.exists():
        frame = histories(100, 0)
        frame.loc[frame["id"].duplicated() & (frame["state"] != 2) & (frame.index % 9 == 0), "state"] = 3
        model = lw.ContinuousTimeChain(exact=[2], cuts=[3], censored={3: [0, 1]}, misread=[(0, 1)])
        with warnings.catch_warnings(action="ignore", category=lw.ConvergenceWarning):
            model.fit(as_visits(frame)).save(path)
    return path


def run_one(seed, folder):
    """The name of the sample and a traceback, or None if all went well."""
    rng, path = random.Random(seed), Path(folder) / "mutant.json"
    source = (
        rng.choice([journeys_sample, visits_sample])(folder) if rng.random() < 0.15 else rng.choice(SAMPLES)
    )
    write_mutant(source, path, rng)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exercise(path)
    except lw.LagwiseError:
        return None
    except Exception:
        return f"{source.name}\n{traceback.format_exc(limit=-2)}"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="that of the first mutant")
    options = parser.parse_args()
    for sample in SAMPLES:
        exercise(sample)
    seed, end, seen = options.seed, time.monotonic() + options.seconds, set()
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            finding = run_one(seed, folder)
            if (
                finding
                and (place := finding.rsplit("File", 1)[-1].splitlines()[0] + finding.split()[0]) not in seen
            ):
                seen.add(place)
                print(f"Seed {seed}: {finding}", flush=True)
            seed += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"{seed - options.seed:,} mutants, {len(seen)} findings")
    sys.exit(bool(seen))


if __name__ == "__main__":
    main()
