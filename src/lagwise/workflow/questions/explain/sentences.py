"""An explanation in words. Each sentence follows from the table of gains."""

import pandas as pd

from lagwise.display.words import joined, lags_text
from lagwise.models.additive import terms

_PHRASES = {
    terms.LAST_STATE: "the last state",
    terms.SPELL_LENGTH: "how long the current state has lasted",
    terms.SEASON: "the season",
    terms.STEP: "the step within the sequence",
    terms.INDIVIDUAL: "lasting differences between the sequences",
    terms.DRIFT: "a slow drift over time",
}


def opening(found: list[str], lags: list[int], seasons: list[str]) -> str:
    older = [lag for lag in lags if lag > 1]
    phrases = _PHRASES | {
        terms.LONGER_MEMORY: f"the state{'s' * (len(older) > 1)} {lags_text(older)} steps back",
        terms.SEASON: f"the season ({joined(seasons)})",
    }
    if not found:
        return "Nothing that was tried predicts the next state."
    named = [phrases.get(source, source) for source in found]
    listed = (
        joined(named, 7) if len(older) < 2 or len(named) < 2 else "; ".join([*named[:-1], f"and {named[-1]}"])
    )
    return f"The next state depends on {listed}."


def doubts(table: pd.DataFrame, lookalikes: list[tuple[str, list[str]]], untested: list[str]) -> list[str]:
    found, said = table.index[table["found"]], []
    for source, others in lookalikes:
        if source in found:
            said.append(
                f"These data cannot tell {source} from {joined(others)}: either explains them about as well."
            )
    unclear = table.index[~table["found"] & (table["evidence"] > 0)]
    if len(unclear):
        said.append(
            f"Unclear, as held-out rows do not confirm what the fitted rows suggest: {joined(unclear, 6)}."
        )
    idle = table.index[~table["found"] & (table["evidence"] <= 0)]
    if len(idle):
        said.append(f"{'Given those, no' if len(found) else 'No'} clear gain comes from {joined(idle, 7)}.")
    return said + [f"Not tested: {one}." for one in untested]
