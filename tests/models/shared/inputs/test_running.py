import numpy as np

import lagwise as lw
from lagwise.data.coding.schema import Schema
from lagwise.models.shared.inputs import running


def test_the_running_state_equals_a_plain_count_in_any_order_of_rows():
    rng = np.random.default_rng(0)
    pieces = [[None if rng.random() < 0.15 else int(rng.integers(3)) for _ in range(n)] for n in (30, 1, 12)]
    contents = lw.Sequences(pieces)._contents
    data = Schema.learn(contents, False)[0].encode(contents)
    rows = rng.integers(data.n_rows, size=60)
    summaries = running.summaries_at(data, rows)
    for row, own, counts in zip(rows, summaries, running.counts_of(summaries), strict=True):
        past = data.y[data.offsets[data.offsets <= row].max() : row]
        seen = past[past >= 0].tolist()
        spell = next((age for age, state in enumerate(seen[::-1]) if state != seen[-1]), len(seen))
        earlier = seen[-spell - 1] if spell < len(seen) else -1
        assert own[:4].tolist() == [len(past), spell, seen[-1] + 1 if seen else 0, earlier + 1]
        for half_life, line in zip(running.HALF_LIVES, counts, strict=True):
            weights = 0.5 ** (np.arange(len(past))[::-1] / half_life)
            pairs = (past[1:] >= 0) & (past[:-1] >= 0)
            expected = [weights[past == state].sum() for state in range(3)]
            expected += [weights[1:][pairs].sum(), weights[1:][pairs & (past[1:] == past[:-1])].sum()]
            np.testing.assert_allclose(line, expected)
    inner = np.arange(29)
    stepped = running.updated(data, inner, running.summaries_at(data, inner))
    np.testing.assert_allclose(stepped, running.summaries_at(data, inner + 1))
