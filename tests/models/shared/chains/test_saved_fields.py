"""A file with a valid checksum may still hold anything. It is refused, or the model works."""

import copy

import numpy as np
import pytest
from sklearn.naive_bayes import BernoulliNB
from sklearn.tree import DecisionTreeClassifier

import lagwise as lw
from lagwise.models.base.documents import write_document
from tests.contract.samples import LAW, chain, driven

Y, X, _ = driven(200)
MODELS = {
    "chain": lambda: lw.MarkovChain().fit(Y),
    "chain on lags": lambda: lw.MarkovChain(lags=[1, 3], initial="use").fit(Y),
    "given chain": lambda: lw.MarkovChain.from_parameters(LAW, list("abc")),
    "sparse chain": lambda: lw.SparseMarkovChain().fit(chain(300)),
    "given sparse chain": lambda: lw.SparseMarkovChain.from_parameters([["a", "c"], ["b"]], LAW[:2]),
    "logit": lambda: lw.LagClassifier(2).fit(Y, covariates={"x": X}),
    "given logit": lambda: lw.LagClassifier.from_parameters(
        [0, 1], np.eye(2), ["a", "b"], known={"x": [0, 1]}
    ),
    "tree": lambda: lw.LagClassifier(2, DecisionTreeClassifier(max_depth=3)).fit(Y, covariates={"x": X}),
    "table": lambda: lw.LagClassifier(2, BernoulliNB()).fit(Y),
}


def edits(record):
    for name, value in record.items():
        if isinstance(value, dict):
            yield from ({**record, name: edited} for edited in edits(value))
        elif isinstance(value, np.ndarray):
            changed = [value[:0], value[1:], value[::-1], value * 0, value + 1, -value, value * 0 + 10**6]
            yield from ({**record, name: other} for other in changed)
        yield from ({**record, name: other} for other in (None, "bic", True))


@pytest.mark.parametrize("name", MODELS)
def test_an_edited_file_is_refused_or_works(name, tmp_path):
    original, path, refused = MODELS[name](), tmp_path / "model.json", 0
    original.save(path)
    assert str(lw.load(path).summary()) == str(original.summary())
    record = copy.deepcopy(original._record())
    for parameters in edits(record["parameters"]):
        write_document(path, record | {"parameters": parameters})
        try:
            model = lw.load(path)
        except lw.LagwiseError:
            refused += 1
            continue
        np.testing.assert_allclose(model.predict_proba(Y, covariates={"x": X}).sum(axis=1), 1)
        assert len(model.simulate(5, covariates={"x": X[:5]}, random_state=0)) == 5
        assert str(model.summary())
    assert refused > 20
