"""The count of starts that reached the best optimum."""

import numpy as np
import pytest

import lagwise as lw
from lagwise.numerics.starts import StartCount


@pytest.mark.filterwarnings("error")
def test_starts_that_agree_are_counted_without_a_warning():
    count = StartCount.of([-10.0, -10.01, -12.0, np.nan])
    assert count.report() == "2 of 4 starts reached the best log-likelihood."


def test_a_best_start_that_stands_alone_warns():
    with pytest.warns(lw.ConvergenceWarning, match="1 of 3 starts .* Raise n_starts"):
        StartCount.of([-10.0, -11.0, -11.0]).report()
