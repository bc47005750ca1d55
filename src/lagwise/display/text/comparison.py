"""The table of a comparison, put into the sentences and the rounded table of `Comparison.summary`.

The table has a row for each model, the best first. `difference` is a model's held-out log loss less that of the best,
and `difference_error` is its standard error. A model that could not be scored has NaN, and a `note` that says why.
"""

import pandas as pd

from lagwise.display.summary import Section
from lagwise.display.words import joined, lags_text

CLEAR_GAP = 2.0
"""In standard errors: a smaller gap between two models may be chance."""

_SAFE_GAP = 3.0  # standard errors: another split can move a gap by about one, and so bring it under CLEAR_GAP
_CAPTION = (
    "Lower log loss is better. 'behind' is the gap to the best model; a gap under two of its standard errors "
    "may be chance. 'size' counts parameters. It and the lags are those of the last training part."
)
_BASELINES = {"independence": "independence", "first-order": "a first-order chain"}


def clearly_behind(table: pd.DataFrame) -> pd.Series:
    """Mark the models whose gap to the best is more than chance."""
    gap = table["difference"]
    return (gap > CLEAR_GAP * table["difference_error"] + 1e-12) | (gap == float("inf"))


def _gain(table: pd.DataFrame, baseline: str) -> str:
    """Say how the best model stands against a baseline."""
    row, words = table.loc[baseline], _BASELINES[baseline]
    if row["log_loss"] == float("inf"):
        return f"It beats {words}, which rules out a state that occurred."
    if row["difference"] <= 1e-12:
        return f"That equals {words}."
    share = row["difference"] / row["log_loss"]
    if clearly_behind(table)[baseline]:
        is_safe = row["difference"] > _SAFE_GAP * row["difference_error"]
        verdict = "a clear gain" if is_safe else "a borderline gain"
    elif pd.isna(row["difference_error"]):
        verdict = "on too few rows to tell a gain from chance"
    else:
        verdict = "which may be chance"
    return f"That is {f'{share:.1%}' if share >= 0.001 else 'under 0.1%'} below {words}, {verdict}."


def comparison_findings(table: pd.DataFrame, simplest: str) -> list[str]:
    """Say which model is best, what it gains over a baseline, and which others come close.

    `simplest` names the simplest model within one standard error of the best.
    """
    table = table[table["log_loss"].notna()]
    best, loss, behind = table.index[0], table["log_loss"].iloc[0], clearly_behind(table)
    if loss == float("inf"):
        return ["Every model rules out a state that occurs in the held-out rows, so none can be ranked."]
    findings = [f"The {best} model predicts held-out rows best, with a log loss of {loss:.4f}."]
    if not behind.get("independence", True):
        if best != "independence":
            findings.append(_gain(table, "independence"))
        if table["difference_error"].notna().all():
            findings.append(
                "These rows do not show that any of the models predicts better than independence."
            )
        return findings
    baseline = "first-order" if "first-order" in table.index and best != "first-order" else "independence"
    if baseline in table.index:
        findings.append(_gain(table, baseline))
    if simplest != best and table["n_params"][simplest] < table["n_params"][best]:
        findings.append(f"The simpler {simplest} model is within one standard error of it.")
    close = table.index[
        (table["difference"] > 1e-12) & (table["difference"] <= _SAFE_GAP * table["difference_error"])
    ]
    if len(close):
        findings.append(
            f"The lead over {joined(close, 4)} is borderline: another seed or sample may change the order."
        )
    return findings


def comparison_sections(table: pd.DataFrame) -> list[Section]:
    """Return the table of scores for reading, and the list of models that were left out."""
    scored = table[table["log_loss"].notna()]
    shown = pd.DataFrame(
        {
            "log loss": scored["log_loss"].round(4),
            "std. error": scored["std_error"].round(4),
            "behind": scored["difference"].round(4).abs(),
            "std. error of gap": scored["difference_error"].round(4),
            "Brier": scored["brier"].round(3),
            "accuracy": scored["accuracy"].round(3),
            "size": scored["n_params"].round(),
            "seconds": scored["fit_seconds"].round(2),
            "lags": [
                lags_text(lags) if len(lags_text(lags)) < 24 else joined(lags, 3) for lags in scored["lags"]
            ],
        }
    )
    main = ["log loss", "behind", "std. error of gap", "size", "lags"]
    if "top_k" in scored:
        shown.insert(shown.columns.get_loc("accuracy") + 1, "top k", scored["top_k"].round(3))
        main.insert(main.index("size"), "top k")
    sections = [Section("Held-out scores", shown, _CAPTION, tuple(main))]
    if len(scored) < len(table):
        reasons = table.loc[table["log_loss"].isna(), "note"]
        sections.append(Section("Left out", [f"{name}: {reason}" for name, reason in reasons.items()]))
    return sections
