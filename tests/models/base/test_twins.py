import re

import numpy as np
import pytest

import lagwise as lw
from simulators.lookalikes import twins

MODELS = [lw.AdditiveChain(1), lw.LagClassifier(1), lw.CovariateContextTree(max_depth=1)]
models = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def cannot_tell(model):
    return any("cannot tell" in finding for finding in model.summary().findings)


@pytest.mark.parametrize("model", MODELS[:2], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("seed", range(4))
def test_one_of_two_twins_is_named(model, seed):
    opening = model.fit(twins(0.999, seed)).summary().findings[0]
    assert len(re.findall(r"\b(x|twin)\b", opening)) == 1


@models
def test_twins_get_a_caveat_unless_the_data_can_tell_them_apart(model):
    assert cannot_tell(model.fit(twins(0.999, 0)))
    assert not cannot_tell(model.fit(twins(0.92, 0, effect=1.5)))


def test_categories_that_nearly_agree_are_twins_whatever_their_labels():
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=1500)
    twin = np.where(rng.random(1500) < 0.003, 0, kind)
    y = np.append(0, 0.6 * (kind[:-1] - 1) + rng.logistic(size=1499) > 0)
    covariates = {"kind": np.array(list("abc"))[kind], "twin": np.array(list("zxy"))[twin]}
    model = lw.AdditiveChain(1).fit(y, covariates=covariates)
    assert len({"kind", "twin"} & set(model.sources_)) == 1
    assert cannot_tell(model)


def test_a_chain_of_several_series_gets_the_caveat_too():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 600))
    series = {"a": np.append(0, x[:-1] + rng.logistic(size=599) > 0), "b": rng.integers(2, size=600)}
    model = lw.MultivariateMarkovChain(estimator="two-step")
    assert cannot_tell(model.fit(series, covariates={"x": x, "twin": x + 0.03 * noise}))
