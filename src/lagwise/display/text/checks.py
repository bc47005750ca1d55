"""The model checks, in words."""

from typing import NamedTuple

import pandas as pd

from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_text

LEVEL = 0.01
"""The chance that one check flags a correct model. It is shared among that check's rows."""

_FEWEST = 20  # rows in a bin, or runs, below which passing a check means nothing
_SMALLEST_GAP = 0.01  # in long data, smaller errors of calibration are significant but of no consequence
_MANY_LAGS = 4
_FAR_ERRORS, _FAR_SHARE = 4, 0.2  # a gap in mean run length that a reader of the table would ask about


class Verdict(NamedTuple):
    failed: bool
    sentence: str


def threshold(table: pd.DataFrame) -> float:
    """The p-value under which a row is flagged."""
    return LEVEL / max(int(table["p_value"].notna().sum()), 1)


def dependent(dependence: pd.DataFrame) -> pd.Series:
    return dependence["p_value"] < threshold(dependence)


def wrong_runs(runs: pd.DataFrame) -> pd.Series:
    return runs["p_value"] < threshold(runs)


def miscalibrated(calibration: pd.DataFrame) -> pd.Series:
    gap = (calibration["observed"] - calibration["predicted"]).abs()
    return (calibration["p_value"] < threshold(calibration)) & (gap > _SMALLEST_GAP)


def _in_series(rows: pd.DataFrame) -> str:
    return f" in {joined(rows['series'].unique())}" if "series" in rows else ""


def _at_lags(lags: pd.Series) -> str:
    distinct = sorted(set(lags))
    return f"at lag{'s' * (len(distinct) > 1)} {lags_text(distinct)}"


def _calibration_verdict(calibration: pd.DataFrame) -> Verdict:
    off = calibration[miscalibrated(calibration)]
    if len(off):
        worst = off.loc[[(off["observed"] - off["predicted"]).abs().idxmax()]]
        given, observed = worst["predicted"].iloc[0], worst["observed"].iloc[0]
        return Verdict(
            True,
            f"Calibration is off{_in_series(worst)}: states given {given:.1%} occurred {observed:.1%} of the time.",
        )
    if not (calibration["count"] >= _FEWEST).any():
        return Verdict(False, "There are too few rows to check the calibration.")
    return Verdict(False, "Predicted probabilities agree with the observed frequencies.")


def _dependence_verdict(dependence: pd.DataFrame) -> Verdict:
    if len(found := dependence[dependent(dependence)]):
        remedy = (
            ". Long memory looks like that, but so do sequences that differ, seasons and slow drift; "
            "lagwise explain tells them apart."
            if found["lag"].nunique() >= _MANY_LAGS
            else ", so a richer model may do better."
        )
        return Verdict(True, f"Dependence remains {_at_lags(found['lag'])}{_in_series(found)}{remedy}")
    if len(tested := dependence[dependence["df"] > 0]):
        return Verdict(False, f"No leftover dependence shows {_at_lags(tested['lag'])}{_in_series(tested)}.")
    return Verdict(
        False, "There are too few rows, or too few different pasts, to test for leftover dependence."
    )


def _other_verdicts(others: pd.DataFrame) -> list[Verdict]:
    if not len(others):
        return []
    found, tested = others[dependent(others)], others[others["df"] > 0]
    verdicts = []
    if len(found):
        names = joined(found.sort_values("p_value")["source"].unique())
        verdicts.append(
            Verdict(
                True,
                f"Dependence remains on {names}: the model's errors{_in_series(found)} can still be predicted.",
            )
        )
    elif len(tested):
        reach = f", up to {counted(tested['lag'].max(), 'step')} back" if tested["lag"].max() else ""
        verdicts.append(
            Verdict(False, f"No leftover dependence shows on {joined(tested['source'].unique())}{reach}.")
        )
    if untested := [name for name in others["source"].unique() if name not in set(tested["source"])]:
        verdicts.append(
            Verdict(False, f"Untested, with too few rows, sequences or values: {joined(untested)}.")
        )
    return verdicts


def _runs_verdict(runs: pd.DataFrame) -> Verdict:
    if len(wrong := runs[wrong_runs(runs)]):
        states = joined(wrong["state"].unique())
        return Verdict(
            True, f"Runs of {states}{_in_series(wrong)} differ in length from those that the model gives."
        )
    tested = runs[runs["p_value"].notna()]
    if tested["runs"].sum() < _FEWEST:
        return Verdict(False, "There are too few runs to check their lengths.")
    which = "" if len(tested) == len(runs) else f" of {joined(tested['state'].unique())}"
    sentence = f"Runs{which} end about as often, at each length, as the model predicts"
    gap = (tested["observed_mean"] - tested["simulated_mean"]).abs()
    far = tested[(gap > _FAR_ERRORS * tested["std_error"]) & (gap > _FAR_SHARE * tested["observed_mean"])]
    if not len(far):
        return Verdict(False, f"{sentence}.")
    worst = far.loc[gap[far.index].idxmax()]
    return Verdict(
        False,
        f"{sentence} one step ahead. In long simulations, though, runs of {worst['state']} last "
        f"{worst['simulated_mean']:.3g} steps on average, against {worst['observed_mean']:.3g} in the data.",
    )


def checks_summary(
    calibration: pd.DataFrame, dependence: pd.DataFrame, others: pd.DataFrame, runs: pd.DataFrame,
    n_impossible: int, notes: list[str],
) -> Summary:  # fmt: skip
    verdicts = [
        _calibration_verdict(calibration),
        _dependence_verdict(dependence),
        _runs_verdict(runs),
        *_other_verdicts(others),
    ]
    if n_impossible:
        verdicts.insert(0, Verdict(True, f"The model rules out the state of {counted(n_impossible, 'row')}."))
    sections = [
        Section(
            "Calibration",
            calibration,
            "How often states occurred, among predictions of about the same probability. A row of the data "
            "gives one prediction for each state.",
        ),
        Section(
            "Dependence left in the residuals",
            dependence,
            "A score test of each lag against the model's errors.",
        ),
        Section(
            "Run lengths",
            runs,
            "Steps spent in a state at a stretch, in the data and in simulations. The p-value compares the "
            "whole distribution of lengths, not only the mean.",
        ),
    ]
    if len(others):
        caption = "The same score test for each covariate and other series, whether or not the model uses it."
        sections.append(Section("Dependence on covariates and other series", others, caption))
    findings = [verdict.sentence for verdict in sorted(verdicts, key=lambda verdict: not verdict.failed)]
    return Summary("Model checks", findings, sections=sections, notes=notes)
