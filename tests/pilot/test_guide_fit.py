"""One guide and one fit serve terms and factors."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from products_of_factors import ising_ring, random_product, split_ring
from sums_of_terms import heisenberg, ring

import mpimc
from mpimc.families.terms.propagator import Timing
from mpimc.interface.family import family_of
from mpimc.interface.tuning import Tuning
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot.guide.ansatz import Richness
from mpimc.pilot.guide.forward import with_softest_mode_fitted
from mpimc.settings import Settings
from mpimc.trees import from_tree, to_tree

x, z, n = map(mpimc.site_operator, ("x", "z", "n"))


def pilot_of(operator):
    family = family_of(operator)
    return family._walk if isinstance(operator, mpimc.TermOperator) else family._pilot


def fitted(operator, stored=lambda tuning: tuning):
    """The tuning after the last round, and the variance before each round."""
    family, variances = family_of(operator), []
    tuning = family.tune(Settings(seed=1), None, Team())
    while tuning.fit is not None:
        variances += tuning.fit.variances[-1:].tolist()
        tuning = family.tune(Settings(seed=1), stored(tuning), Team())
    return tuning, variances


def potts(sites):
    mixing, equal = np.ones((3, 3)) - np.eye(3), np.diag(np.eye(3).ravel())
    terms = [(bond, -equal) for bond in ring(sites)] + [((site,), -mixing) for site in range(sites)]
    return mpimc.TermOperator(sites=sites, site_states=3, terms=terms)


def bosons(sites):
    create, remove, count = (mpimc.site_operator(name, 4) for name in ("b+", "b", "n"))
    hops = sum(create(i) * remove(j) + create(j) * remove(i) for i, j in ring(sites))
    terms = sum(3 * count(i) * (count(i) - 1) for i in range(sites)) - hops
    return mpimc.TermOperator(sites=sites, site_states=4, terms=terms, start=[1] * sites)


def gauged_ising(sites):
    """Each site has its own idea of which way is up."""
    signs = np.random.default_rng(2).choice([-1, 1], sites)
    terms = sum(-signs[i] * signs[j] * z(i) * z(j) - x(i) for i, j in ring(sites))
    return mpimc.TermOperator(sites=sites, terms=terms)


SYMMETRIC = {
    "a staggered field": lambda: mpimc.TermOperator(
        sites=8, terms=sum(-z(i) * z(j) - x(i) + (-1) ** i * z(i) for i, j in ring(8))
    ),
    "labels": functools.partial(potts, 40),
    "a gauge": functools.partial(gauged_ising, 120),
    "a conserved count": functools.partial(bosons, 110),
    "a layer": functools.partial(ising_ring, 110, 0.44),
    "a layer of three states": functools.partial(mpimc.model, "potts", size=40),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_every_guide_has_the_symmetries_of_the_operator(name):
    pilot, random = pilot_of(SYMMETRIC[name]()), np.random.default_rng(4)
    graph, (form, ties) = pilot.landscape.graph, pilot.ansaetze[pilot.ansaetze.richest(256)]
    assert bool(form.modes.size) == (name != "a staggered field") and len(form.windows)
    guide = form.on(graph.space).with_coefficients(ties.spread(0.1 * random.normal(size=len(ties.kinds))))
    digits = random.integers(graph.space.site_states, size=(50, graph.sites))
    logs = guide(graph.space.pack(digits))
    assert len(graph.symmetries) > 1 and logs.std() > 0.1
    for symmetry in graph.symmetries:
        np.testing.assert_allclose(guide(graph.space.pack(symmetry.apply(digits))), logs, atol=1e-3)


def test_a_guide_is_the_same_function_in_a_richer_form():
    pilot, random = pilot_of(bosons(110)), np.random.default_rng(5)
    space, (poor, rich) = (
        pilot.landscape.graph.space,
        (pilot.ansaetze[Richness(*each)].form for each in ((0, 1), (1, 2))),
    )
    guide = poor.on(space).with_coefficients(random.normal(size=len(poor.coefficients)))
    states = space.pack(random.integers(4, size=(20, 110)))
    np.testing.assert_allclose(guide.form.within(rich, space).on(space)(states), guide(states), atol=1e-3)


def variance_left_by_the_fit(operator):
    """Of the local energy, as a share of that without a guide."""
    pilot, (tuning, _) = pilot_of(operator), fitted(operator)
    guided, plain = (each.outset(tuning.start_states) for each in (pilot.propagator(tuning), pilot.unguided))
    return guided.local_growths.var() / plain.local_growths.var()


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
    operator, against_the_field = (
        mpimc.TermOperator(sites=12, terms=terms),
        np.full((1024, 1), 2**12 - 1, np.uint64),
    )
    pilot = pilot_of(operator)
    guided = pilot.propagator(fitted(operator)[0])
    plain = pilot.unguided.timed(Timing(guided.timing.duration))
    variances = [each.paths(against_the_field, Stream(0, 0, 0)).logs[-1].var() for each in (guided, plain)]
    assert variances[0] < variances[1] / 20


@pytest.mark.parametrize("is_right", [True, False])
def test_a_users_guide_for_terms_is_taken_as_far_as_it_is_right(is_right, monkeypatch):
    """A generator in disguise. Its left vector is exp(0.2 × the parity), which no small window holds."""
    monkeypatch.setattr("mpimc.pilot.guide.ansatz._LARGEST_WINDOW", 4)
    parity = functools.reduce(lambda a, b: a * b, map(z, range(8)))
    terms = sum(x(i) * (np.cosh(0.4) + np.sinh(0.4) * parity) - 1 for i in range(8))

    def guide(state):
        return 1.0 - 2.0 * (state[: 8 if is_right else 7].sum() % 2)

    operator = mpimc.TermOperator(sites=8, terms=terms, which="highest", guide=guide)
    tuning, _ = fitted(operator)
    even, odd = pilot_of(operator).propagator(tuning).log_guide(np.array([[0], [1]], np.uint64))
    assert even - odd == pytest.approx(0.4, abs=0.1)
    assert (abs(tuning.guide_form.strength) > 0.05) == is_right


def test_forward_walking_softens_a_mode_that_is_too_stiff():
    pilot = pilot_of(mpimc.model("tfim", size=96, field=1.5))
    form, ties = pilot.ansaetze[Richness(True, 0)]
    softest = form.pairs[:, 0] == form.on(pilot.landscape.graph.space).layout.first_mode

    def softened(stiffness):
        """Each step draws a few spins afresh, and the weight makes up for the guide."""
        guide = replace(form, coefficients=np.float32(-stiffness * softest)).on(pilot.landscape.graph.space)

        def stepper(form):
            def step(states, stream, first):
                digits = guide.space.for_user(states)
                fresh = stream.uniforms(Purpose.JUMP, 0, digits.size).reshape(digits.shape)
                arrivals = guide.space.pack(np.where(fresh < 0.05, fresh < 0.025, digits))
                return arrivals, (form.on(guide.space)(arrivals) - form.on(guide.space)(states))[0]

            return step

        random = np.random.default_rng(1).integers(2, size=(8192, 96))
        found = with_softest_mode_fitted(
            guide, ties, stepper, guide.space.pack(random), Stream(1, 0, 0), Team()
        )
        return -found[0].coefficients[softest][0]

    assert softened(0.0) == 0  # the exact guide is flat
    assert 0 < softened(4.0) < 3


def test_the_look_ahead_weight_foretells_a_jump():
    """Without it the diagonal element and the rate tell much of the next weight factor."""
    operator = mpimc.model("heisenberg", size="6x6")
    pilot, (tuning, _) = pilot_of(operator), fitted(operator)

    def foretold(tuning):
        paths = pilot.propagator(tuning).paths(
            np.tile(tuning.start_states, (8, 1)), Stream(1, 0, 0), sums=(0,)
        )
        return abs(np.corrcoef(paths.local_growths, paths.factors[-1])[0, 1])

    assert foretold(tuning) < foretold(replace(tuning, look_ahead=None)) / 2


@pytest.mark.parametrize(
    "operator",
    [mpimc.TermOperator(sites=24, terms=heisenberg(ring(24)), start=[0, 1] * 12), ising_ring(12, 0.4)],
)
def test_a_fit_that_is_stored_between_stages_gives_the_same_guide(operator):
    def stored(tuning):
        return type(tuning).of(from_tree(Tuning, to_tree(tuning)))

    (one, _), (other, _) = fitted(operator), fitted(operator, stored)
    logs = [pilot_of(operator).propagator(each).log_guide(one.start_states) for each in (one, other)]
    assert logs[0].std() > 0.1
    np.testing.assert_array_equal(*logs)


@pytest.mark.parametrize("operator", [mpimc.model("ising3d", size="5x5"), random_product(8, 3, 1, seed=1)])
def test_the_fits_take_away_most_of_the_weights_variance(operator):
    variances = fitted(operator)[1]
    assert variances[-1] < variances[0] / 15


def asymmetry(operator, permutation):
    """The most that permuting the site states changes the fitted ln g of a row."""
    guide = pilot_of(operator).guide(fitted(operator)[0])
    rows = np.random.default_rng(1).integers(operator.site_states, size=(200, operator.sites))
    plain, permuted = (guide(guide.space.pack(each)) for each in (rows, np.array(permutation)[rows]))
    return abs(plain - permuted).max() / plain.std()


@pytest.mark.parametrize(
    ("operator", "permutation"), [(ising_ring(40, 0.44), [1, 0]), (split_ring(), [1, 2, 0])]
)
def test_the_guide_favours_neither_of_two_equivalent_phases(operator, permutation):
    assert asymmetry(operator, permutation) < 1e-3


def test_the_guide_follows_a_field_that_tells_the_phases_apart():
    assert asymmetry(ising_ring(12, 0.3, field=0.1), [1, 0]) > 0.5
