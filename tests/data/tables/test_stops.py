import numpy as np

import lagwise as lw
from lagwise.data.tables.endings import stop_notes


def test_a_state_after_which_most_sequences_stop_is_named():
    visits = lw.Sequences(
        [["in", "ward", "out"]] * 30 + [["in", "out", "in", "ward"]] * 2 + [["out", "in"]] * 2
    )
    assert "after 'out' (88% of its rows)" in stop_notes(visits._contents)[0]
    assert not stop_notes(visits._contents, absorbing=["out"])


def test_stops_that_ignore_the_state_are_not():
    rng = np.random.default_rng(0)
    short = lw.Sequences([rng.integers(3, size=size).tolist() for size in rng.integers(1, 4, 300)])
    assert not stop_notes(short._contents)
