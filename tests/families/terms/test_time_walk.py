"""The walk in continuous time samples the exponential of the guided matrix, on either kind of clock."""

import numpy as np
import pytest
import scipy.linalg
from guides import random_form
from sums_of_terms import all_digits, by_columns, heisenberg, numbers_of, random_terms, ring

import mpimc
from mpimc.families.terms.moves import MoveLayout
from mpimc.families.terms.propagator import END, MIDWAY, LookAhead, TimePropagator, Timing
from mpimc.functions.local_features import LocalFeatures
from mpimc.functions.site_functions import SiteFunctionsForm, padded
from mpimc.interface.family import family_of
from mpimc.particles.random import Stream

GROUPS = 1500


def walk_of(terms, sites, states, channels, shared, random):
    """(a propagator with a poor guide, its Δt (A - growth)). A shared clock's caps cut many rates off."""
    operator = mpimc.TermOperator(sites=sites, site_states=states, terms=terms, which="highest")
    layout = MoveLayout(operator._tables.pieces, operator._space, 1.0)
    matrix = by_columns(operator._tables) / layout.unit
    growth = matrix.sum(axis=0).mean()
    timing = Timing(2 / growth, growth / 2)
    if shared:
        caps = np.ceil(4 * layout.largest / layout.largest.max()).astype(int)
        timing = timing._replace(
            least_cap=layout.largest.max() / 4, caps=caps, evaluations=growth, excess=0.1
        )
    guide = random_form(random, operator._space, channels, 0.3 / states).on(operator._space)
    look_ahead = LookAhead(0.6 / growth, -0.4 / growth, 0.1, 0.5)
    return TimePropagator(layout, guide, look_ahead).timed(timing), 2 * matrix / growth - np.eye(len(matrix))


def assert_mean(values, expected, allowance=0.0):
    """Of values[..., path]. The 64 paths of a group share their clock, so only groups are independent."""
    groups = values.reshape(*values.shape[:-1], GROUPS, 64).mean(axis=-1)
    assert (abs(groups.mean(axis=-1) - expected) <= 4.5 * groups.std(axis=-1) / GROUPS**0.5 + allowance).all()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("sites", "states", "channels", "scale"), [(5, 2, 1, 1), (3, 3, 1, 1e-80), (3, 3, 3, 1), (2, 5, 1, 1)]
)
def test_paths_sample_the_exponential_and_its_mean(sites, states, channels, scale, shared):
    random = np.random.default_rng(sites)
    terms = [(where, scale * abs(m)) for where, m in random_terms(random, sites, states, 8, min(sites, 3))]
    propagator, exponent = walk_of(terms, sites, states, channels, shared, random)
    space = propagator.layout.space
    every = space.pack(all_digits(sites, states))
    guide = np.exp(propagator.log_guide(every))
    exponent = guide[:, None] * exponent / guide
    jump = scipy.linalg.expm(exponent)
    mean = np.linalg.solve(exponent, jump - np.eye(len(jump)))

    paths = propagator.paths(np.tile(every[5], (64 * GROUPS, 1)), Stream(1, 0, 0))
    for stop, expected in ((END, jump), (MIDWAY, mean)):
        factors = paths.factors[stop]
        sent = (numbers_of(space, paths.states[stop]) == np.arange(len(jump))[:, None]) * factors
        assert_mean(sent, expected[:, 5], 10 * abs(factors).mean() / len(factors))


@pytest.mark.parametrize(("states", "channels"), [(2, 1), (4, 1), (3, 3)])
def test_the_rates_follow_the_whole_guide(states, channels):
    """Wrong ratios would add no bias, but only noise."""
    random = np.random.default_rng(7)
    terms = [(where, abs(matrix)) for where, matrix in random_terms(random, 4, states, 8, 3)]
    propagator, _ = walk_of(terms, 4, states, channels, False, random)
    operator, space = mpimc.TermOperator(sites=4, site_states=states, terms=terms), propagator.layout.space
    every = space.pack(all_digits(4, states))
    guide = np.exp(propagator.guide(every)[0])
    expected = guide @ by_columns(operator._tables) / guide / propagator.layout.unit
    np.testing.assert_allclose(propagator.outset(every).local_growths, expected, rtol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_weights_are_exact_although_rates_are_rough(shared):
    """One hop, with no way back. Its weight must make up for the error of its rate, and for a low cap."""
    operator = mpimc.TermOperator(sites=2, terms=[((0,), [[0, 0], [0.7, 0]])], which="highest")
    layout, space = MoveLayout(operator._tables.pieces, operator._space, 1.0), operator._space
    guide = random_form(np.random.default_rng(1), space, 1, 0.3).on(space)
    timing = Timing(1e-9, 0.0, 1.0, 0.01, np.ones(1, int), 1e-9) if shared else Timing(1e-9)
    ends = np.array([[0], [1]], np.uint64)
    true_rate = 0.7 * np.exp(np.diff(guide(ends)[0])[0])
    rate = TimePropagator(layout, guide).timed(timing).outset(ends, each_rate=True).midway_rates[0, 0, 0]
    assert rate == pytest.approx(0.01 if shared else true_rate, rel=1e-4)
    paths = (
        TimePropagator(layout, guide)
        .timed(timing._replace(duration=1e-3 / rate))
        .paths(ends[:1].repeat(64 * GROUPS, axis=0), Stream(2, 0, 0))
    )
    hopped = paths.factors[END][paths.states[END, :, 0] == 1] * rate / true_rate
    assert len(hopped) > 30 and hopped.min() > 1 - 1e-6 and hopped.max() < np.exp(1e-3) + 1e-6


@pytest.mark.parametrize("shared", [False, True])
def test_the_control_variate_has_mean_0_and_is_most_of_the_noise(shared):
    random = np.random.default_rng(8)
    terms = [(where, abs(matrix)) for where, matrix in random_terms(random, 5, 2, 8, 2)]
    propagator, _ = walk_of(terms, 5, 2, 1, shared, random)
    space, supports = propagator.layout.space, [(0,), (3,), (1, 2)]
    tests = SiteFunctionsForm(
        supports=padded(supports),
        weights=random.normal(size=(len(LocalFeatures(space, supports)), 2)),
        user_weights=np.empty((0, 2)),
        offsets=np.zeros(2),
        alternates=np.zeros(2, bool),
        monomials=padded([(0,), (0, 1)]),
        coefficients=np.eye(2),
    ).on(space)
    brief = propagator.timed(propagator.timing._replace(duration=propagator.timing.duration / 20))
    paths = brief.paths(np.full((64 * GROUPS, 1), 9, np.uint64), Stream(4, 0, 0), each_rate=True)
    _, changes, chances = brief.measuring(tests, 1.0, np.ones(2)).read(paths)
    assert_mean(chances, 0.0)
    assert all(np.corrcoef(*pair)[0, 1] > 0.7 for pair in zip(changes, chances, strict=True))


@pytest.mark.parametrize("shared", [False, True])
def test_a_path_depends_on_its_global_index_alone(shared):
    operator, random = mpimc.TermOperator(sites=150, terms=heisenberg(ring(150))), np.random.default_rng(3)
    layout, space = family_of(operator)._walk.layout, operator._space
    timing = Timing(1.0, 40.0, 1.0, 1.0, np.ones(150, int), 20.0) if shared else Timing(1.0, 40.0)
    propagator = TimePropagator(layout, random_form(random, space, 1, 0.05).on(space)).timed(timing)
    digits = random.integers(2, size=(200, 150))
    whole = propagator.paths(space.pack(digits), Stream(3, 0, 0), sums=(0, 1, 2))
    part = propagator.paths(space.pack(digits[64:]), Stream(3, 0, 0), first=64, sums=(0, 1, 2))
    for all_of_them, some in zip(whole[:-2], part[:-2], strict=True):
        np.testing.assert_array_equal(all_of_them[:, 64:], some)
    arrivals = space.for_user(whole.states[END])
    assert (arrivals.sum(axis=1) == digits.sum(axis=1)).all() and (arrivals != digits).any(axis=0).all()
