"""The table of a comparison, in words and for reading."""

import pandas as pd

from lagwise.display.summary import Section
from lagwise.display.words import joined, lags_text

_CAPTION = (
    "Lower log loss is better. 'behind' is the gap to the best model and 'its error' the standard error of that "
    "gap; a gap under two errors may be chance. Size, lags and time are those of the last training part."
)


def comparison_findings(table: pd.DataFrame, simplest: str) -> list[str]:
    best, loss = table.index[0], table["log_loss"].iloc[0]
    findings = [f"The {best} model predicts held-out rows best, with a log loss of {loss:.4f}."]
    gaps = table["difference"] > 2 * table["difference_error"]
    if best == "independence" or not gaps.get("independence", True):
        return [
            *findings,
            "No model is clearly better than independence, so the next state looks unpredictable.",
        ]
    if best != "first-order" and "first-order" in gaps and table["log_loss"]["first-order"] > 0:
        gain = table["difference"]["first-order"] / table["log_loss"]["first-order"]
        verdict = "a clear gain" if gaps["first-order"] else "which may be chance"
        findings.append(f"That is {gain:.1%} below a first-order chain, {verdict}.")
    if simplest != best:
        findings.append(f"The simpler {simplest} model is within one standard error of it.")
    return findings


def comparison_sections(table: pd.DataFrame) -> list[Section]:
    scored = table[table["log_loss"].notna()]
    shown = pd.DataFrame(
        {
            "log loss": scored["log_loss"].round(4),
            "error": scored["std_error"].round(4),
            "behind": scored["difference"].round(4).abs(),
            "its error": scored["difference_error"].round(4),
            "Brier": scored["brier"].round(3),
            "accuracy": scored["accuracy"].round(3),
            "size": scored["n_params"].round(),
            "seconds": scored["fit_seconds"].round(2),
            "lags": [
                lags_text(lags) if len(lags_text(lags)) < 24 else joined(lags, 3) for lags in scored["lags"]
            ],
        }
    )
    sections = [Section("Held-out scores", shown, _CAPTION)]
    if len(scored) < len(table):
        reasons = table.loc[table["log_loss"].isna(), "note"]
        sections.append(Section("Left out", [f"{name}: {reason}" for name, reason in reasons.items()]))
    return sections
