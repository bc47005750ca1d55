"""`ContinuousTimeChain` beside R's msm, and its growth to a million visits."""

import tempfile
import time
from pathlib import Path

import pandas as pd

import lagwise as lw
from benchmarks.harness import Row, in_fresh_process, run_r, warm_seconds
from simulators import visits
from simulators.shared_data import SHARED_DATA

CAV_MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


def msm_fit(frame, moves, options):
    """The seconds and the -2 log L of msm's second fit, from its own crude rates. States count from 1."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "visits.csv"), index=False)
        allowed = "; ".join(f"q[{source}, {target}] <- 1" for source, target in moves)
        script = f"""
            d <- read.csv("{path.as_posix()}"); q <- diag(0, max(d$state)); {allowed}
            fit <- function() msm(state ~ time, id, d, qmatrix = q, gen.inits = TRUE, {options})
            if (nrow(d) < 5000) invisible(fit())
            seconds <- system.time(m <- fit())[["elapsed"]]
            cat(seconds, format(m$minus2loglik, nsmall = 3), "\\n")
        """
        return run_r("msm", script) or (None, None)


def beside_msm(job, frame, model, options, **roles):
    data = visits.as_visits(frame, **roles)
    seconds, (its_seconds, its_deviance) = (
        warm_seconds(lambda: model.fit(data)),
        msm_fit(frame, model.moves, options),
    )
    note = f"-2 log L {-2 * model.loglik_:.3f}" + (f"; msm {its_deviance:.3f}" if its_deviance else "")
    return Row(job, seconds, against="msm", against_seconds=its_seconds, note=note)


def clinic_model():
    return lw.ContinuousTimeChain(
        [(source + 1, target + 1) for source, target in visits.moves_of(visits.ILLNESS)]
    )


def clinic(n_people):
    frame = visits.clinic(n_people, seed=0)
    return frame.assign(state=frame["state"] + 1)


def timed_fit(frame):
    small, data = (visits.as_visits(one, static=["x", "treated"]) for one in (frame.head(5000), frame))
    clinic_model().fit(small)
    start = time.perf_counter()
    clinic_model().fit(data)
    return time.perf_counter() - start


def rows():
    if (SHARED_DATA / "cav.csv").exists():
        cav = pd.read_csv(SHARED_DATA / "cav.csv").rename(columns={"PTNUM": "id", "years": "time"})
        yield beside_msm(
            "ContinuousTimeChain, cav", cav, lw.ContinuousTimeChain(CAV_MOVES, exact=[4]), "deathexact = 4"
        )
    # msm overflows on this panel unless its objective is rescaled.
    options = "covariates = ~ x + treated, control = list(fnscale = 30000, maxit = 1000)"
    job = "ContinuousTimeChain, 5,000 people, 8 visits, 2 covariates"
    yield beside_msm(job, clinic(5000), clinic_model(), options, static=["x", "treated"])
    for n_people in (17_000, 170_000):
        frame = clinic(n_people)
        yield Row(f"ContinuousTimeChain, {len(frame):,} visits", *in_fresh_process(timed_fit, frame))
