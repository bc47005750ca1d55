"""An explanation in words. Each sentence follows from the table of gains."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lagwise.display.figures.curve_record import Curves
from lagwise.display.words import joined, lags_text
from lagwise.models.additive import terms
from lagwise.models.additive.summary import phrase


def _falls(curves: Sequence[Curves]) -> bool:
    """Where sequences differ, a state that a sequence has had more of is likelier. Otherwise it is used up."""
    return any(np.nansum(one.y[-1] - one.y[0]) < 0 for one in curves if one.title == terms.INDIVIDUAL)


def opening(found: list[str], lags: list[int], seasons: list[str], curves: Sequence[Curves] = ()) -> str:
    older = [lag for lag in lags if lag > 1]
    phrases = {
        terms.LONGER_MEMORY: f"the state{'s' * (len(older) > 1)} {lags_text(older)} steps back",
        terms.SEASON: f"the season ({joined(seasons)})",
    }
    if _falls(curves):
        phrases[terms.INDIVIDUAL] = "what has happened so far in the sequence"
    if not found:
        return "Nothing that was tried predicts the next state."
    named = [phrases.get(source, phrase(source)) for source in found]
    listed = (
        joined(named, 7) if len(older) < 2 or len(named) < 2 else "; ".join([*named[:-1], f"and {named[-1]}"])
    )
    return f"The next state depends on {listed}."


def borderline(sources: list[str]) -> list[str]:
    """Return the sentence on the sources that were only just found, if there are any."""
    if not sources:
        return []
    return [
        f"The evidence is borderline for {joined(map(phrase, sources), 6)}: like data may not show the same."
    ]


def doubts(table: pd.DataFrame, lookalikes: list[tuple[str, list[str]]], untested: list[str]) -> list[str]:
    found, said, named = table.index[table["found"]], [], set[str]()
    for source, others in lookalikes:
        if source in found:
            named |= set(others)
            said.append(
                f"These data cannot tell {source} from {joined(others)}: either explains them about as well."
            )
    # A look-alike may be the true source, so it is not also listed among those that bring nothing.
    rest = table[~table["found"] & ~table.index.isin(named)]
    if unclear := [phrase(source) for source in rest.index[rest["evidence"] > 0]]:
        said.append(
            f"Unclear, as held-out rows do not confirm what the fitted rows suggest: {joined(unclear, 6)}."
        )
    if idle := [phrase(source) for source in rest.index[rest["evidence"] <= 0]]:
        said.append(f"{'Given those, no' if len(found) else 'No'} clear gain comes from {joined(idle, 7)}.")
    return said + [f"Not tested: {one}." for one in untested]
