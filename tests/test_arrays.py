import numpy as np
import pytest

from lagwise.arrays import spread_rows, spread_sequences


@pytest.mark.parametrize(("n_rows", "size"), [(10, 10), (10, 20), (10, 9), (1000, 7), (0, 5)])
def test_no_row_is_taken_twice(n_rows, size):
    rows = spread_rows(n_rows, size)
    assert len(set(rows)) == len(rows) == min(n_rows, size)
    assert set(rows) <= set(range(n_rows))


@pytest.mark.parametrize("period", [2, 7, 12, 24])
@pytest.mark.parametrize("every", [2, 7, 12, 24])
def test_a_sample_sees_every_phase_of_a_cycle_alike(period, every):
    phases = spread_rows(12_000 * every, 12_000) % period
    np.testing.assert_allclose(np.bincount(phases, minlength=period), 12_000 / period, rtol=0.05)


def test_whole_sequences_come_to_about_the_rows_asked_for():
    lengths = np.tile([2, 18], 5_000)
    assert lengths[spread_sequences(lengths, 50_000)].sum() == pytest.approx(50_000, rel=0.02)
    assert spread_sequences(lengths, 10**6).tolist() == list(range(10_000))
