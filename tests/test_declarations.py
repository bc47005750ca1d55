import inspect

import pytest

import lagwise as lw
from lagwise.cli.options import DATA, FILE
from lagwise.registry import FAMILIES, estimator_class


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_a_family_declares_exactly_its_arguments(family):
    arguments = set(inspect.signature(estimator_class(family.estimator)).parameters)
    assert arguments - {"initial", "random_state", "n_jobs"} == set(family.options)
    assert family.look_back in {*arguments, None}


def test_the_signatures_spell_out_the_declared_keywords():
    def keywords(function):
        return set(list(inspect.signature(function).parameters)[1:])

    assert keywords(lw.Sequences.from_frame) == set(DATA)
    assert keywords(lw.read) == {*DATA, *FILE}
    assert keywords(lw.scan) <= set(DATA)
