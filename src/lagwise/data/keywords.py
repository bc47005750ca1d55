"""The data keywords, defined once for `Sequences`, `from_frame`, `read`, `scan` and the command line.

Each field has its default and its option on the command line. `tables.layout.Layout` adds the checks. The two
are apart because `--help` must not import NumPy.
"""

from dataclasses import dataclass
from typing import Any

from lagwise.declarations import Option, keyword

Names = tuple[str, ...]


@dataclass(frozen=True)
class DataKeywords:
    """What the columns of a table mean. `Sequences.from_frame` documents each keyword."""

    state: Names = keyword(
        (), Option("COL", "The column of states; several for a multivariate series.", "names")
    )
    covariates: Names = keyword(
        (), Option("A,B", "Columns observed with the state, used from one step back.", "names")
    )
    known: Names = keyword((), Option("A,B", "Columns known ahead, used from the same step.", "names"))
    static: Names = keyword((), Option("A,B", "Columns fixed per sequence.", "names"))
    wide: Names = keyword(
        (), Option("FIRST:LAST", "The state columns of a panel with one row per sequence.", "names")
    )
    categorical: Names = keyword((), Option("A,B", "Covariates whose numbers are categories.", "names"))
    id: str | Names | None = keyword(
        None, Option("COL", "The column that tells sequences apart, or several that do together.", "columns")
    )
    time: str | Names | None = keyword(
        None, Option("COL", "The column that orders the rows, or several such as Year,Month,Day.", "columns")
    )
    weight: str | None = keyword(None, Option("COL", "The weight of each sequence.", "text"))
    states: Any = keyword(None, Option("A,B", "Every state, in order; or names for the bins.", "labels"))
    bins: Any = keyword(
        None, Option("N|CUTS", "Cut numbers into N equal intervals, or at cut points ('5,' is one).", "bins")
    )
    quantiles: Any = keyword(None, Option("N|PROBS", "Cut numbers into N equal groups, or at probabilities."))
    gaps: str = keyword(
        "auto", Option("RULE", "Uneven times: auto, holes, consecutive, visits or fill.", "text")
    )
    step: Any = keyword(None, Option("STEP", "The time step, such as 2 or 10min.", "text"))
    dayfirst: bool | str | None = keyword(
        None, Option("", "Whether 01/02/2024 is 1 February.", flags=("--dayfirst/--monthfirst",))
    )
    merge_case: bool = keyword(False, Option("", "Merge labels that differ only in letter case."))
    weight_kind: str | None = keyword(
        None, Option("KIND", "counts of identical sequences, or sampling weights.", "text")
    )
    absorbing: Any = keyword(None, Option("A,B", "States that are never left; '' for none.", "labels"))
    forbidden: Any = keyword((), Option("A>B,C>D", "Transitions that cannot happen.", "transitions"))
    missing: Any = keyword(
        None, Option("A,B", "More missing-value codes; COL:CODE for one column, '' for none.", "codes")
    )
    replace: Any = keyword(
        None, Option("OLD=NEW", "Values to substitute first; COL:OLD=NEW for one column.", "substitutions")
    )
    sequence: str | None = keyword(
        None, Option("COL", "A column in which each cell is a sequence, such as 'ad > shop'.", "text")
    )
    sequence_separator: str | None = keyword(
        None, Option("MARK", "The mark between the steps of such a cell.", "text")
    )
    until: Any = keyword(None, Option("COL|TIME", "With --gaps fill, when a state stops holding.", "text"))
    ends: Any = keyword(
        None, Option("STATE|A=COL", "An end state to append, or end states with their count columns.", "ends")
    )
    duration: str | None = keyword(None, Option("COL", "Each row is a spell of this length.", "text"))
    previous: str | None = keyword(
        None, Option("COL", "In a log of moves, the state before the row's own.", "text")
    )
    outcome: str | None = keyword(
        None, Option("COL", "Append each sequence's last value here as its end state.", "text")
    )
    repeats: str | None = keyword(None, Option("RULE", "drop keeps only the changes of state.", "text"))
    keep: int | None = keyword(None, Option("N", "Keep the N commonest states; the rest become 'other'."))
    unseen: str | None = keyword(
        None, Option("RULE", "A label that the model has not met: error or hole.", "text")
    )
