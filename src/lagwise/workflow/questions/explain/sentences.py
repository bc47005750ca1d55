"""An explanation in words. Each sentence follows from the table of gains.

That table has a row per source, with its held-out `gain`, its log `evidence` on the fitted rows, and whether it was
`found`: chosen on that evidence, and confirmed by the gain. `curves` are the panels that show the found sources'
effects, each with a `title` and a (values of an input, states) array `y`.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lagwise.display.figures.curve_record import Curves
from lagwise.display.words import joined, lags_text
from lagwise.models.additive import sources
from lagwise.models.additive.summary import phrase
from lagwise.models.base.twins import cannot_tell
from lagwise.workflow.questions.explain.gains import borderline_sources


def _is_used_up(curves: Sequence[Curves]) -> bool:
    """Say whether a state grows less likely the more a sequence has had of it, which differences cannot cause.

    The panel of individual differences gives each state's probability at rising shares of the sequence so far.
    """
    return any(np.nansum(one.y[-1] - one.y[0]) < 0 for one in curves if one.title == sources.INDIVIDUAL)


def opening(found: list[str], lags: list[int], seasons: list[str], curves: Sequence[Curves] = ()) -> str:
    """Name the sources that were found, with their lags and seasons."""
    if not found:
        return "Nothing that was tried predicts the next state."
    older = [lag for lag in lags if lag > 1]
    phrases = {
        sources.LONGER_MEMORY: f"the {'states' if len(older) > 1 else 'state'} {lags_text(older)} steps back",
        sources.SEASON: f"the season ({joined(seasons)})",
    }
    if _is_used_up(curves):
        phrases[sources.INDIVIDUAL] = "what has happened so far in the sequence"
    named = [phrases.get(source, phrase(source)) for source in found]
    if len(older) > 1 and len(named) > 1:  # the list of lags has commas of its own
        return f"The next state depends on {'; '.join(named[:-1])}; and {named[-1]}."
    return f"The next state depends on {joined(named, 7)}."


def _listed(sources: Iterable[str]) -> str:
    return joined(map(phrase, sources), 7)


def doubts(table: pd.DataFrame, ties: list[tuple[str, list[str]]], untested: list[str]) -> list[str]:
    """Say which findings are borderline or tied with another account, what brings nothing, and what was not tested.

    Each of the `ties` is a chosen source, and others that would serve as well in its place.
    """
    found, sentences, tied = table.index[table["found"]], [], set[str]()
    if borderline := [source for source in borderline_sources(table) if source in found]:
        sentences.append(
            f"The evidence is borderline for {_listed(borderline)}: similar data may not show it."
        )
    for source, others in ties:
        if source in found:
            tied.update(others)
            sentences.append(cannot_tell(source, joined(others)))
    # A source that ties may be the true one, so it is not also listed among those that bring nothing.
    rest = table[~table["found"] & ~table.index.isin(tied)]
    unclear, idle = rest.index[rest["evidence"] > 0], rest.index[rest["evidence"] <= 0]
    if len(unclear):
        sentences.append(
            f"Unclear, as held-out rows do not confirm what the fitted rows suggest: {_listed(unclear)}."
        )
    if len(idle):
        sentences.append(
            f"{'Given those, no' if len(found) else 'No'} clear gain comes from {_listed(idle)}."
        )
    return sentences + [f"Not tested: {one}." for one in untested]
