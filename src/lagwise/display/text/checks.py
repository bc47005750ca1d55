"""Turn the tables of `check` into verdicts and a summary.

A check fails if one of its tests is significant at LEVEL, shared equally among them (Bonferroni). It passes only
if it rests on enough rows to have failed; otherwise there are too few to tell. Every verdict names its rows.

A table has a row for each test, whose `p_value` is NaN if there was too little to test. Its `rows` are the rows of
the data that the test rests on. A model of several series adds the column `series`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_text

LEVEL = 0.01
"""The probability that one check flags a correct model."""

FEWEST_ROWS = 100
"""For a pass. With this many, a probability of one half that is off by 15 points is only three standard errors off."""

FAIL, PASS, TOO_FEW = "fail", "pass", "too few to tell"
ALL_ROWS, SEQUENCE = "(all rows)", "(sequence)"  # in the column `by`, where no covariate divides the rows

_FEWEST_RUNS = 20  # with fewer, the mean of geometric lengths is uncertain by over a fifth
_SMALLEST_GAP = 0.01  # in long data, smaller errors of a probability are significant but of no consequence
_MANY_LAGS = 4  # from which on a slow cause is as likely as a missed lag
_FAR_ERRORS, _FAR_SHARE = 4, 0.2  # a gap in mean run length that a reader of the table would ask about


@dataclass(frozen=True, repr=False)
class CheckTables:
    """What `check` measured. Its result, `Checks`, describes the fields."""

    calibration: pd.DataFrame
    residual_dependence: pd.DataFrame
    run_lengths: pd.DataFrame
    other_dependence: pd.DataFrame = field(default_factory=pd.DataFrame)
    run_endings: pd.DataFrame = field(default_factory=pd.DataFrame)
    n_impossible: int = 0
    notes: tuple[str, ...] = ()
    seasons: pd.DataFrame = field(default_factory=pd.DataFrame)
    shares: pd.DataFrame = field(default_factory=pd.DataFrame)
    n_rows: int = 0
    markov: pd.DataFrame = field(default_factory=pd.DataFrame)


class Verdict(NamedTuple):
    """The outcome of one check."""

    check: str
    result: str  # FAIL, PASS or TOO_FEW
    rows: int
    finding: str


def _verdict(check: str, result: str, rows: float, claim: str, advice: str = "") -> Verdict:
    """Make the finding from a claim, the rows that it rests on, and a further sentence."""
    return Verdict(check, result, round(rows), f"{claim} ({counted(round(rows), 'row')}). {advice}".strip())


def _too_few(check: str, rows: float, subject: str) -> Verdict:
    return _verdict(check, TOO_FEW, rows, f"{subject}: {TOO_FEW}")


def threshold(table: pd.DataFrame) -> float:
    """Return the p-value under which a test of this table is flagged."""
    return LEVEL / max(int(table["p_value"].notna().sum()), 1)


def is_flagged(table: pd.DataFrame) -> pd.Series:
    """Say which tests fail. Where the table has a predicted and an observed share, they must also differ visibly."""
    flagged = table["p_value"] < threshold(table)
    if "predicted" in table:
        flagged &= (table["observed"] - table["predicted"]).abs() > _SMALLEST_GAP
    return flagged


def _could_have_failed(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["p_value"].notna() & (table["rows"] >= FEWEST_ROWS)]


def _in_series(rows: pd.DataFrame) -> str:
    return f" in {joined(rows['series'].unique())}" if "series" in rows else ""


def _at_lags(lags: pd.Series) -> str:
    distinct = sorted(set(lags))
    return f"at lag {distinct[0]}" if len(distinct) == 1 else f"at lags {lags_text(distinct)}"


def _calibration_verdict(table: pd.DataFrame, n_rows: int) -> Verdict:
    check, off = "calibration", table[is_flagged(table)]
    if len(off):
        worst = off.loc[[(off["observed"] - off["predicted"]).abs().idxmax()]]
        given, observed = worst["predicted"].iloc[0], worst["observed"].iloc[0]
        claim = f"Calibration is off{_in_series(worst)}: states given {given:.1%} occurred {observed:.1%} of the time"
        return _verdict(check, FAIL, n_rows, claim)
    if n_rows < FEWEST_ROWS:
        return _too_few(check, n_rows, "Calibration")
    return _verdict(check, PASS, n_rows, "Predicted probabilities agree with the observed frequencies")


def _lags_verdict(table: pd.DataFrame) -> Verdict:
    check, found, tested = "lags", table[is_flagged(table)], _could_have_failed(table)
    if len(found):
        claim = f"Dependence remains {_at_lags(found['lag'])}{_in_series(found)}"
        if found["lag"].nunique() < _MANY_LAGS:
            return _verdict(check, FAIL, found["rows"].max(), f"{claim}, so a richer model may do better")
        advice = (
            "Long memory looks like that, but so do sequences that differ, seasons and slow drift; "
            "lagwise explain tells them apart."
        )
        return _verdict(check, FAIL, found["rows"].max(), claim, advice)
    if not len(tested):
        return _too_few(check, table["rows"].max(), "Leftover dependence on the past")
    most, fewest = tested["rows"].max(), tested["rows"].min()
    advice = f"The furthest of them rests on {fewest:,}." if fewest < most / 2 else ""
    claim = f"No leftover dependence shows {_at_lags(tested['lag'])}{_in_series(tested)}"
    return _verdict(check, PASS, most, claim, advice)


def _runs_verdict(runs: pd.DataFrame, endings: pd.DataFrame) -> Verdict:
    def rows_after(states: pd.DataFrame) -> float:
        """The rows at which runs of these states could end; with several series, in the one that has most."""
        own = endings.merge(states[[key for key in ("series", "state") if key in states]])
        return (
            own.groupby("series")["count"].sum().max() if "series" in own and len(own) else own["count"].sum()
        )

    check, wrong, tested = "run lengths", runs[is_flagged(runs)], runs[runs["p_value"].notna()]
    if len(wrong):
        states = joined(wrong["state"].unique())
        claim = f"Runs of {states}{_in_series(wrong)} differ in length from those that the model gives"
        return _verdict(check, FAIL, rows_after(wrong), claim)
    if rows_after(tested) < FEWEST_ROWS or tested["runs"].sum() < _FEWEST_RUNS:
        return _too_few(
            check, rows_after(runs), f"The lengths of {counted(round(runs['runs'].sum()), 'run')}"
        )
    which = "" if len(tested) == len(runs) else f" of {joined(tested['state'].unique())}"
    claim = f"Runs{which} end about as often, at each length, as the model predicts"
    return _verdict(check, PASS, rows_after(tested), claim)


def _markov_verdicts(table: pd.DataFrame) -> Iterator[Verdict]:
    """Judge the two tests of a continuous-time chain, which share LEVEL."""
    subjects = {
        "previous state": "The previous visit's state",
        "time spent": "The time already spent in a state",
    }
    advice = (
        "Misread states look like that, and so do sequences that differ. Try misread=, covariates or cuts=."
    )
    for check, p_value, rows in zip(table["source"], table["p_value"], table["rows"], strict=True):
        if p_value < threshold(table):
            claim = f"{subjects[check]} changes the rates, which the model does not allow for"
            yield _verdict(check, FAIL, rows, claim, advice)
        elif pd.isna(p_value) or rows < FEWEST_ROWS:
            yield _too_few(check, rows, subjects[check])
        else:
            yield _verdict(check, PASS, rows, f"{subjects[check]} shows no effect on the rates")


def _others_verdict(table: pd.DataFrame) -> Verdict:
    check, found, tested = "covariates and other series", table[is_flagged(table)], _could_have_failed(table)
    judged = {*found["source"], *tested["source"]}
    untested = joined(name for name in table["source"].unique() if name not in judged)
    advice = f"On {untested} there are too few rows, sequences or values to tell." if untested else ""
    if len(found):
        names = joined(found.sort_values("p_value")["source"].unique())
        claim = f"Dependence remains on {names}: the model's errors{_in_series(found)} can still be predicted"
        return _verdict(check, FAIL, found["rows"].max(), claim, advice)
    if not len(tested):
        verdict = _too_few(check, table["rows"].max(), f"Leftover dependence on {untested}")
        return verdict._replace(finding=f"{verdict.finding} A static covariate also needs ten sequences.")
    claim = f"No leftover dependence shows on {joined(tested['source'].unique())}"
    if tested["lag"].max():
        claim += f", up to {counted(tested['lag'].max(), 'step')} back"
    return _verdict(check, PASS, tested["rows"].max(), claim, advice)


def _divisions(table: pd.DataFrame) -> str:
    """Name the divisions that these tests of subgroups come from, such as "overall and by station"."""
    names = {ALL_ROWS: "overall", SEQUENCE: "by sequence"}
    return joined((names.get(by, f"by {by}") for by in table["by"].unique()), 6)


def _subgroup_rows(table: pd.DataFrame) -> float:
    """Return the rows that tests of subgroups rest on. Each division and season uses the same rows again."""
    return table.groupby([key for key in ("series", "season", "by") if key in table])["rows"].sum().max()


def _worst_example(found: pd.DataFrame) -> str:
    """Describe the widest gap among the failed tests of subgroups."""
    row: Any = found.loc[(found["observed"] - found["predicted"]).idxmax()]
    places = {ALL_ROWS: "The state", SEQUENCE: f"In sequence {row['level']},"}
    place = places.get(row["by"], f"Where {row['by']} is {row['level']},")
    when = f" {row['when']}" if "when" in row else ""
    return (
        f"{place} {row['state']} occurred in {row['observed']:.0%} of the rows{when}, "
        f"against {row['predicted']:.0%} predicted."
    )


def _subgroup_verdict(check: str, table: pd.DataFrame, subject: str, failure: str, success: str) -> Verdict:
    """Judge a table of subgroups. The three phrases are followed by the divisions that they speak of."""
    found, tested = table[is_flagged(table)], _could_have_failed(table)
    if len(found):
        claim = f"{failure} {_divisions(found)}{_in_series(found)}"
        return _verdict(check, FAIL, _subgroup_rows(found), claim, _worst_example(found))
    if not len(tested):
        return _too_few(check, _subgroup_rows(table), f"{subject} {_divisions(table)}")
    n_untested = len(table) - len(tested)
    advice = f"In {counted(n_untested, 'subgroup')} there are too few to tell." if n_untested else ""
    return _verdict(check, PASS, _subgroup_rows(tested), f"{success} {_divisions(tested)}", advice)


def _season_verdict(table: pd.DataFrame) -> Verdict:
    flagged = is_flagged(table)
    named = table[flagged] if flagged.any() else table
    season = f"season ({joined(named['season'].unique())})"
    return _subgroup_verdict(
        "season", table, f"The {season}", f"The model misses the {season}", f"The errors follow no {season}"
    )


def _applicable_verdicts(tables: CheckTables) -> Iterator[Verdict]:
    if tables.n_impossible:
        finding = f"The model rules out the state of {counted(tables.n_impossible, 'row')}."
        yield Verdict("impossible rows", FAIL, tables.n_impossible, finding)
    yield _calibration_verdict(tables.calibration, tables.n_rows)
    yield _lags_verdict(tables.residual_dependence)
    if len(tables.markov):
        yield from _markov_verdicts(tables.markov)
    else:
        yield _runs_verdict(tables.run_lengths, tables.run_endings)
    if len(tables.other_dependence):
        yield _others_verdict(tables.other_dependence)
    if len(tables.seasons):
        yield _season_verdict(tables.seasons)
    if len(tables.shares):
        subject = "The shares of the states"
        yield _subgroup_verdict(
            "shares",
            tables.shares,
            subject,
            f"{subject} are off",
            "No clear error shows in the shares of the states",
        )


def verdicts_of(tables: CheckTables) -> list[Verdict]:
    """Return a verdict for each check that applies to the data, with the failures first."""
    return sorted(_applicable_verdicts(tables), key=lambda verdict: verdict.result != FAIL)


def _simulation_notes(runs: pd.DataFrame) -> list[str]:
    """Point out a state whose runs pass one step ahead, but whose simulated runs have quite another mean."""
    passed = runs[runs["p_value"].notna() & ~is_flagged(runs)]
    gap = (passed["observed_mean"] - passed["simulated_mean"]).abs()
    far = gap[(gap > _FAR_ERRORS * passed["std_error"]) & (gap > _FAR_SHARE * passed["observed_mean"])]
    if not len(far):
        return []
    worst = passed.loc[far.idxmax()]
    return [
        f"In long simulations, which vary with the seed, runs of {worst['state']} last "
        f"{worst['simulated_mean']:.3g} steps on average, against {worst['observed_mean']:.3g} in the data."
    ]


def checks_summary(tables: CheckTables) -> Summary:
    """Return the verdicts as findings, above the tables."""
    worst = "predicted and observed are for the state that most outruns its prediction."
    sections = [
        Section(
            "Calibration",
            tables.calibration,
            "How often states occurred, among predictions of about the same probability. A row of the data "
            "gives one prediction for each state.",
        ),
        Section(
            "Dependence left in the residuals",
            tables.residual_dependence,
            "A score test of each lag against the model's errors.",
        ),
        Section(
            "Run lengths",
            tables.run_lengths,
            "Steps spent in a state without a break, in the data and in simulations. The p-value compares the "
            "whole distribution of lengths, not only the mean.",
        ),
    ]
    if len(tables.markov):  # in place of the run lengths, which would count visits
        caption = "Likelihood-ratio tests of whether more than the present state bears on the rates."
        sections[-1] = Section("The Markov assumption", tables.markov, caption)
    optional = [
        Section(
            "Dependence on covariates and other series",
            tables.other_dependence,
            "The same score test for each covariate and other series, whether or not the model uses it.",
        ),
        Section("Seasons", tables.seasons, f"A score test of the errors against each cycle. {worst}"),
        Section("Shares of the states", tables.shares, f"A test that the errors have mean zero. {worst}"),
    ]
    return Summary(
        "Model checks",
        [verdict.finding for verdict in verdicts_of(tables)],
        sections=sections + [section for section in optional if len(section.body)],
        notes=[*tables.notes, *_simulation_notes(tables.run_lengths)],
    )
