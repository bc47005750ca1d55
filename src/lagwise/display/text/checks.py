"""The model checks, in words."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined, lags_text

LEVEL = 0.01
"""The chance that one check flags a correct model. It is shared among that check's rows."""

_FEWEST = 20  # rows in a bin, or runs, below which passing a check means nothing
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


def _calibration_verdict(calibration: pd.DataFrame) -> str:
    off = calibration[miscalibrated(calibration)]
    if len(off):
        worst = off.iloc[int(np.argmax((off["observed"] - off["predicted"]).abs()))]
        given, observed = worst["predicted"], worst["observed"]
        return f"Calibration is off: states given {given:.1%} occurred {observed:.1%} of the time."
    if calibration["count"].max() < _FEWEST:
        return "There are too few rows to check the calibration."
    return "Predicted probabilities agree with the observed frequencies."


def _dependence_verdict(dependence: pd.DataFrame) -> str:
    if lags := sorted(set(dependence.loc[dependent(dependence), "lag"])):
        return f"Dependence remains at lag{'s' * (len(lags) > 1)} {joined(lags)}, so a richer model may do better."
    if tested := sorted(set(dependence.loc[dependence["df"] > 0, "lag"])):
        return f"No leftover dependence shows at lag{'s' * (len(tested) > 1)} {lags_text(tested)}."
    return "There are too few rows to test for leftover dependence."


def _runs_verdict(runs: pd.DataFrame) -> str:
    if states := list(dict.fromkeys(runs.loc[wrong_runs(runs), "state"])):
        return f"Simulated runs of {joined(states)} differ in length from the observed ones."
    if runs["runs"].sum() < _FEWEST:
        return "There are too few runs to check their lengths."
    return "Simulated runs are about as long as the observed ones."


def checks_summary(calibration: pd.DataFrame, dependence: pd.DataFrame, runs: pd.DataFrame) -> Summary:
    findings = [_calibration_verdict(calibration), _dependence_verdict(dependence), _runs_verdict(runs)]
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
