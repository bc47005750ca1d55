from dataclasses import replace

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.base.protocol import fitted_model


def test_estimating_from_weights_keeps_the_order_that_was_chosen():
    second_order = lw.MarkovChain.from_parameters([[[0.9, 0.1], [0.8, 0.2]], [[0.1, 0.9], [0.2, 0.8]]])
    noise = np.random.default_rng(0).integers(2, size=(5, 100))
    panel = np.vstack([second_order.simulate(100, n_sequences=20, random_state=0), noise])
    model = fitted_model(lw.MarkovChain("bic").fit(panel))
    on_noise = model.reestimated(replace(model.encode(panel)[0], weights=np.repeat([0.0, 1.0], [20, 5])))
    assert lw.MarkovChain("bic").fit(noise).lags_ == []
    order = len(model.result.lags)  # a pool of two chains can need more lags than either
    assert len(on_noise.result.lags) == order >= 2
    assert on_noise.result.loglik == pytest.approx(lw.MarkovChain(order).fit(noise).loglik_)
