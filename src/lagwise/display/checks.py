"""The model checks, in words."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined

LEVEL = 0.01
"""The chance that one check flags a correct model. It is shared among that check's rows."""

_SMALLEST_GAP = 0.01  # in long data, smaller errors of calibration are significant but of no consequence


def _beyond_chance(gap: pd.Series, error: pd.Series, slack: pd.Series) -> pd.Series:
    """`slack` is one count's worth, which keeps a single rare event from being flagged."""
    return gap.abs() - slack > ndtri(1 - LEVEL / (2 * max(len(gap), 1))) * error


def miscalibrated(calibration: pd.DataFrame) -> pd.Series:
    gap = calibration["observed"] - calibration["predicted"]
    return _beyond_chance(gap, calibration["std_error"], 1 / calibration["count"]) & (
        gap.abs() > _SMALLEST_GAP
    )


def dependent(dependence: pd.DataFrame) -> pd.Series:
    return dependence["p_value"] < LEVEL / len(dependence)


def wrong_runs(runs: pd.DataFrame) -> pd.Series:
    return _beyond_chance(runs["observed_mean"] - runs["simulated_mean"], runs["std_error"], 1 / runs["runs"])


def checks_summary(calibration: pd.DataFrame, dependence: pd.DataFrame, runs: pd.DataFrame) -> Summary:
    off = calibration[miscalibrated(calibration)]
    findings = ["Predicted probabilities match the observed frequencies."]
    if len(off):
        worst = off.iloc[int(np.argmax((off["observed"] - off["predicted"]).abs()))]
        findings = [
            f"Calibration is off: states given {worst['predicted']:.1%} occurred "
            f"{worst['observed']:.1%} of the time."
        ]
    lags = sorted(set(dependence.loc[dependent(dependence), "lag"]))
    findings.append(
        f"Dependence remains at lag{'s' * (len(lags) > 1)} {joined(lags)}, so a richer model may do better."
        if lags
        else f"No dependence is left at lags up to {dependence['lag'].max()}."
    )
    states = list(dict.fromkeys(runs.loc[wrong_runs(runs), "state"]))
    findings.append(
        f"Simulated runs of {joined(states)} differ in length from the observed ones."
        if states
        else "Simulated runs are as long as the observed ones."
    )
    sections = [
        Section(
            "Calibration",
            calibration,
            "How often states occurred, among predictions of about the same probability.",
        ),
        Section(
            "Dependence left in the residuals",
            dependence,
            "A score test of each lag against the model's errors.",
        ),
        Section("Run lengths", runs, "Steps spent in a state at a stretch, in the data and in simulations."),
    ]
    return Summary("Model checks", findings, sections=sections)
