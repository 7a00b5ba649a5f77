"""The walk in continuous time samples the exponential of the guided matrix, with a good guide."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
from sums_of_terms import all_digits, by_columns, heisenberg, numbers_of, random_terms, ring

import mpimc
from mpimc.families.terms.ansatz import site_features, tied_ansatz
from mpimc.families.terms.couplings import couplings_of
from mpimc.families.terms.graph import graph_of
from mpimc.families.terms.guide import GRID, Guide, GuideForm
from mpimc.families.terms.hop_kernel import Foresight
from mpimc.families.terms.hops import HopLayout
from mpimc.families.terms.pilot import TermTuning
from mpimc.families.terms.propagator import TimePropagator
from mpimc.families.terms.troops import SPREAD
from mpimc.interface.family import family_of
from mpimc.interface.tuning import Tuning
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.settings import Settings
from mpimc.trees import from_tree, to_tree

PATHS = 100_000
x, z, n = map(mpimc.site_operator, ("x", "z", "n"))


def random_guide(random, features, strength):
    left, right = np.triu_indices(features + 1)
    keep = right > 0
    coefficients = np.round(strength * random.normal(size=keep.sum()) / GRID) * GRID
    return GuideForm(right[keep] - 1, left[keep] - 1, coefficients)


@pytest.mark.parametrize(
    ("sites", "features", "scale"),
    [
        (5, [[-1], [1]], 1),
        (3, [[-2], [0], [2]], 1e-80),
        (3, np.eye(3, dtype=int), 1),
        (2, [[-4], [-2], [0], [2], [4]], 1),
    ],
)
def test_paths_sample_the_exponential_and_its_mean(sites, features, scale):
    random, features = np.random.default_rng(sites), np.array(features)
    terms = [
        (where, scale * abs(m)) for where, m in random_terms(random, sites, len(features), 8, min(sites, 3))
    ]
    operator = mpimc.TermOperator(sites=sites, site_states=len(features), terms=terms, which="highest")
    space = operator._space
    layout = HopLayout(operator._tables.pieces, space, 1.0, features)
    matrix = by_columns(operator._tables) / layout.unit
    duration = 2 / matrix.sum(axis=0).mean()
    form = random_guide(random, sites * features.shape[1], 0.1 / np.ptp(features))
    form = dataclasses.replace(form, foresight=Foresight(0.3 * duration, -0.2 * duration, 0.1, 0.5))
    propagator = TimePropagator(layout, form).timed(duration, growth=1 / duration)
    states = space.pack(all_digits(sites, len(features)))
    guide = np.exp(propagator.log_guide(states))
    exponent = guide[:, None] * matrix / guide * duration - np.eye(len(matrix))
    jump = scipy.linalg.expm(exponent)
    mean = np.linalg.solve(exponent, jump - np.eye(len(matrix)))

    paths = propagator.paths(np.tile(states[5], (PATHS, 1)), Stream(1, 0, 0))
    for ends, factors, expected in (
        (paths.arrivals, paths.factors, jump),
        (paths.midway, paths.midway_factors, mean),
    ):
        found, squares = (
            np.bincount(numbers_of(space, ends), factors**p, len(matrix)) / PATHS for p in (1, 2)
        )
        assert (
            abs(found - expected[:, 5]) < 4.5 * np.sqrt(squares / PATHS) + 10 * factors.mean() / PATHS
        ).all()


def test_weights_are_exact_although_rates_are_rough():
    """One hop, with no way back. Its weight must make up for the error of its rate."""
    operator = mpimc.TermOperator(sites=1, terms=[((0,), [[0, 0], [0.7, 0]])], which="highest")
    layout = HopLayout(operator._tables.pieces, operator._space, 1.0, np.array([[-1], [1]]))
    form = GuideForm(np.array([0]), np.array([-1]), np.array([0.1875]))
    paths = (
        TimePropagator(layout, form).timed(1e-3, 0.0).paths(np.zeros((PATHS, 1), np.uint64), Stream(2, 0, 0))
    )
    correction = 0.7 * 2**0.375 / paths.rates[0]
    assert 1e-6 < abs(correction - 1) < 2e-4
    hopped = paths.factors[paths.arrivals[:, 0] == 1] / correction
    assert hopped.min() == pytest.approx(1, abs=5e-5) and hopped.max() == pytest.approx(
        paths.factors[0], abs=5e-5
    )


def test_a_path_depends_on_its_global_index_alone():
    operator = mpimc.TermOperator(sites=150, terms=heisenberg(ring(150)))
    layout, random = family_of(operator)._walk.layout, np.random.default_rng(3)
    propagator = TimePropagator(layout, random_guide(random, 150, 0.01))
    digits = random.integers(2, size=(200, 150))
    whole = propagator.paths(operator._space.pack(digits), Stream(3, 0, 0))
    part = propagator.paths(operator._space.pack(digits[64:]), Stream(3, 0, 0), first=64)
    for all_of_them, some in zip(whole, part, strict=True):
        np.testing.assert_array_equal(all_of_them[64:], some)
    arrivals = operator._space.for_user(whole.arrivals)
    assert (arrivals.sum(axis=1) == digits.sum(axis=1)).all() and (arrivals != digits).any(axis=0).all()


def potts(sites):
    mixing, equal = np.ones((3, 3)) - np.eye(3), np.diag(np.eye(3).ravel())
    return [(bond, -equal) for bond in ring(sites)] + [((site,), -mixing) for site in range(sites)]


@pytest.mark.parametrize(
    ("terms", "states", "parameters"),
    [
        (sum(-z(i) * z(j) - x(i) for i, j in ring(8)), 2, 4),
        (sum(-z(i) * z(j) - x(i) + (-1) ** i * z(i) for i, j in ring(8)), 2, 5),
        (potts(8), 3, 9),
    ],
)
def test_every_guide_has_the_symmetries_of_the_operator(terms, states, parameters):
    operator, random = mpimc.TermOperator(sites=8, site_states=states, terms=terms), np.random.default_rng(4)
    pieces, space = operator._tables.pieces, operator._space
    graph, features = graph_of(pieces, space), site_features(pieces, states, [])
    ansatz = tied_ansatz(couplings_of(pieces, 8, features), features, graph.symmetries, coupled=True)
    assert ansatz.size == parameters
    guide = Guide(ansatz.form(random.normal(size=parameters)), HopLayout(pieces, space, -1.0, features))
    digits = random.integers(states, size=(50, 8))
    for symmetry in graph.symmetries:
        np.testing.assert_array_equal(guide(space.pack(symmetry.apply(digits))), guide(space.pack(digits)))


def fitted(family):
    tuning = family.tune(Settings(seed=1), None, Team())
    while tuning.pair_guide is None:
        tuning = family.tune(Settings(seed=1), tuning, Team())
    return tuning


def variance_left_by_the_fit(operator):
    """Of the local energy, as a share of that without a guide."""
    family = family_of(operator)
    tuning = fitted(family)
    guided, plain = (
        family.propagator(each).paths(tuning.start_states, Stream(0, 0, 0), duration=0.0).local_growths.var()
        for each in (tuning, TermTuning(continuous=True))
    )
    return guided / plain


@pytest.mark.parametrize("reversible", [True, False])
def test_the_fit_finds_a_guide_that_is_exact(reversible):
    """A Markov generator in disguise, whose left vector is a pair guide."""
    random, fields = np.random.default_rng(5), np.linspace(-1, 1, 10)
    down, up = mpimc.site_operator("b"), mpimc.site_operator("b+")
    terms = 0
    for i, j in ring(10):
        back, coupling = (1.0 if reversible else random.uniform(0.2, 2)), 0.3
        ratio = (
            np.cosh(coupling) + np.sinh(coupling) * z(j),
            np.cosh(coupling) + np.sinh(coupling) * z(i - 1 if i else 9),
        )
        inverse = [2 * np.cosh(coupling) - each for each in ratio]
        raised, lowered = (
            np.exp(fields[i]) * ratio[0] * ratio[1],
            np.exp(-fields[i]) * inverse[0] * inverse[1],
        )
        terms += up(i) - (1 - n(i)) * raised + back * (down(i) - n(i) * lowered)
    operator = mpimc.TermOperator(sites=10, terms=terms, which="highest")
    assert operator._tables.symmetric == reversible
    assert variance_left_by_the_fit(operator) < 1e-3


def test_the_guide_tells_strong_bonds_from_weak_ones_where_all_sites_are_coupled():
    random = np.random.default_rng(6)
    bonds = [random.normal() / (j - i) ** 3 * z(i) * z(j) for j in range(30) for i in range(j)]
    operator = mpimc.TermOperator(sites=30, terms=bonds + [-2 * x(i) for i in range(30)])
    assert variance_left_by_the_fit(operator) < 2e-3


def test_the_guide_also_fits_a_well_that_the_first_vector_shuns():
    bonds = [(i, (i + step) % 12) for i in range(12) for step in (1, 4)]
    terms = sum(-z(i) * z(j) for i, j in bonds) - sum(1.5 * x(i) + 0.05 * z(i) for i in range(12))
    family = family_of(mpimc.TermOperator(sites=12, terms=terms))
    against_the_field = np.full((1000, 1), 2**12 - 1, np.uint64)
    factors = family.propagator(fitted(family)).paths(against_the_field, Stream(0, 0, 0)).factors
    assert np.log(factors).var() < SPREAD


def test_a_fit_that_is_stored_between_stages_gives_the_same_guide():
    family = family_of(mpimc.TermOperator(sites=24, terms=heisenberg(ring(24)), start=[0, 1] * 12))
    tuning = None
    while tuning is None or tuning.pair_guide is None:
        tuning = TermTuning.of(from_tree(Tuning, to_tree(family.tune(Settings(seed=1), tuning, Team()))))
    logs = [family.propagator(each).log_guide(tuning.start_states) for each in (tuning, fitted(family))]
    assert logs[0].std() > 0.1
    np.testing.assert_array_equal(*logs)
