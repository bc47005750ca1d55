"""Each sampler targets its posterior, and the same tests catch one that does not."""

import itertools
import math

import numpy as np
import pytest

from lagwise.models.tensor.hard import many_levels
from lagwise.models.tensor.hard import sweep as hard_sweep
from lagwise.models.tensor.hard.sampler import HardSampler
from lagwise.models.tensor.predictors import level_counts
from lagwise.models.tensor.prior import soft_inclusion
from lagwise.models.tensor.random_choices import accepts
from lagwise.models.tensor.soft import metropolis_moves as soft_moves
from lagwise.models.tensor.soft import sweep as soft_sweep
from lagwise.models.tensor.soft.sampler import SoftSampler
from lagwise.models.tensor.start import trivial_partitions
from tests.models.tensor import tiny

LIMIT = 4.0  # standard errors

# Level 0 is a hole.
HARD = tiny.problem(
    [[1, 1, 2, 2, 3, 3, 4, 4, 0, 1], [1, 2, 1, 2, 3, 4, 3, 0, 4, 2], [1, 2, 2, 1, 1, 2, 1, 2, 1, 2]],
    [0, 0, 0, 1, 1, 1, 1, 0, 1, 0],
    n_levels=[4, 4, 2],
    costs=[0.2, 0.7, 0.4],
    weights=[2, 1, 1, 0.5, 3, 1, 1, 1, 2, 1],
)
SOFT = tiny.problem([[1, 1, 2, 2, 3, 3], [1, 2, 1, 3, 0, 3]], [0, 0, 0, 1, 1, 1], [3, 3], [0.1, 0.9])
# Enough rows for the tabled form of step 5, and unlike predictors to swap.
LONGER = tiny.problem(
    np.random.default_rng(0).integers([[1], [1], [0]], [[4], [4], [3]], (3, 24)),
    [0] * 24,
    [3, 3, 2],
    [0.5, 1.2, 0.6],
)


def hard_sampler(rows, prior, moves):
    sampler = HardSampler(rows, prior)
    if moves == "split and merge":  # as for a large alphabet
        sampler.problem = sampler.problem._replace(few_levels=1)
    return sampler


def make(kind, rows, prior):
    if kind in ("six steps", "extra moves"):
        sampler = SoftSampler(rows, prior, moves=kind == "extra moves")
    else:
        sampler = hard_sampler(rows, prior, kind)
    return sampler, sampler.state_at(trivial_partitions(rows.n_levels))


def against_enumeration(kind, sweeps):
    soft = kind in ("six steps", "extra moves")
    rows, prior = SOFT if soft else HARD
    sampler, state = make(kind, rows, prior)
    classes = tiny.sweep(sampler, state, np.random.default_rng(1), sweeps)[1]
    return tiny.worst_z_score(classes, (tiny.exact_soft if soft else tiny.exact_hard)(rows, prior))


def geweke(kind, rounds):
    """Alternate a sweep with new responses drawn from the model. The parameters must then follow the prior."""
    (rows, prior), generator = LONGER, np.random.default_rng(2)
    soft = kind in ("six steps", "extra moves")
    sampler, state = make(kind, rows._replace(y=rows.y.copy()), prior)
    y = sampler.problem.y if soft else sampler.problem.rows.y
    classes, agreements = np.empty((rounds, 3)), np.empty((rounds, 2))
    for index in range(rounds):
        if soft:
            kernel_of = state.cells.atoms[state.cells.of_row]
        else:
            digits = np.take_along_axis(state.partitions, rows.levels, axis=1) * (state.sizes > 1)[:, None]
            kernel_of = np.array([1, 4, 16]) @ digits
            state.cache_keys[:] = -1  # what was kept is of the old responses
            if state.many:
                state.many.keys[:] = -1
        y[:] = generator.random(len(y)) < generator.beta(tiny.ALPHA, tiny.ALPHA, 64)[kernel_of]
        state, (classes[index],), _ = tiny.sweep(sampler, state, generator, 1)
        if soft:  # two different cells share an atom with probability 1 / (1 + concentration)
            one, other = state.cells.of_row[[0, -1]]
            shared = state.cells.atoms[one] == state.cells.atoms[other]
            agreements[index] = (one != other) * (shared - 1 / (1 + tiny.CONCENTRATION))
    inclusion = sampler.prior_inclusion
    scores = [tiny.z_score(classes[:, j] > 1, inclusion[j]) for j in range(3)]
    for pair in map(list, itertools.combinations(range(3), 2)):
        scores.append(tiny.z_score((classes[:, pair] > 1).all(axis=1), inclusion[pair].prod()))
    if soft:
        return max(*scores, tiny.z_score(agreements[:, 0], 0))
    return max(
        *scores, *(tiny.z_score(classes[:, j] == 3, math.exp(prior.log_sizes[j, 3])) for j in range(2))
    )


KINDS = ["all partitions", "split and merge", "six steps", "extra moves"]


@pytest.mark.parametrize("kind", KINDS)
def test_draws_match_exact_enumeration(kind):
    assert against_enumeration(kind, 60_000) < LIMIT


@pytest.mark.parametrize("kind", KINDS)
def test_the_joint_distribution_is_kept(kind):
    assert geweke(kind, 12_000) < LIMIT


@pytest.mark.parametrize("check", [against_enumeration, geweke])
@pytest.mark.parametrize("kind", ["split and merge", "extra moves"])
@pytest.mark.parametrize("wrong", [False, True])
def test_a_wrong_acceptance_ratio_is_caught(monkeypatch, kind, check, wrong):
    """The sweep is interpreted here, so that its test of acceptance can be replaced."""
    for module, name in ((hard_sweep, "run_hard"), (soft_sweep, "run_soft")):
        compiled = getattr(module, name)
        monkeypatch.setattr(module, name, getattr(compiled, "__wrapped__", compiled))
    monkeypatch.setattr(soft_moves, "_MOST_TRIES", 1)
    if wrong:  # the posterior ratio is upside down
        for module in (soft_moves, many_levels, hard_sweep):
            monkeypatch.setattr(
                module, "accepts", lambda ratio, reverse, uniform: accepts(-ratio, reverse, uniform)
            )
    assert (check(kind, 700) > LIMIT) == wrong


def test_equation_20_matches_enumeration():
    rows, prior = SOFT
    probabilities = [tiny.allocation_prior(rows, prior, j) for j in range(2)]
    np.testing.assert_allclose([sum(distribution.values()) for distribution in probabilities], 1)
    np.testing.assert_allclose(
        soft_inclusion(prior, level_counts(rows)),
        [1 - distribution[(0,) * 6] for distribution in probabilities],
    )


def test_the_cache_does_not_change_the_draws():
    runs = []
    for slots in (1, 4096):
        sampler, state = make("all partitions", *HARD)
        state = state._replace(cache_keys=state.cache_keys[:slots], cache=state.cache[:slots])
        runs.append(tiny.sweep(sampler, state, np.random.default_rng(0), 2000)[1:])
    np.testing.assert_array_equal(runs[0][0], runs[1][0])
    np.testing.assert_allclose(runs[0][1], runs[1][1])


def test_kept_columns_and_tabulated_log_gammas_do_not_change_the_draws():
    runs = []
    for plain in (False, True):
        sampler, state = make("split and merge", *LONGER)
        if plain:
            no_room = {
                name: np.empty((3, 0), getattr(state.many, name).dtype) for name in ("table_rows", "counts")
            }
            state = state._replace(many=state.many._replace(tabulated=False, **no_room))
        runs.append(tiny.sweep(sampler, state, np.random.default_rng(0), 2000)[1])
        assert state.many.tabulated == (state.many.keys >= 0).any() == (not plain)
    np.testing.assert_array_equal(*runs)


def test_the_recorded_likelihood_is_equation_s1():
    rows, prior = SOFT
    sampler, state = make("extra moves", rows, prior)
    for seed in range(20):
        state, _, statistics = tiny.sweep(sampler, state, np.random.default_rng(seed), 3)
        assert statistics[-1, 0] == pytest.approx(math.log(tiny.evidence(state.cells.of_row, rows)))
        assert statistics[-1, 1] == len(set(state.cells.atoms[state.cells.of_row]))


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_hard_sampler_records_equation_s1_and_the_occupied_cells(kind):
    (rows, _), (sampler, state) = HARD, make(kind, *HARD)
    for seed in range(30):
        state, _, statistics = tiny.sweep(sampler, state, np.random.default_rng(seed), 2)
        digits = np.take_along_axis(state.partitions, rows.levels, axis=1) * (state.sizes > 1)[:, None]
        cells = list(zip(*digits.tolist(), strict=True))
        assert statistics[-1].tolist() == pytest.approx(
            [math.log(tiny.evidence(cells, rows)), len(set(cells))]
        )
