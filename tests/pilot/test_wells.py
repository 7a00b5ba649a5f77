"""Competing phases, and levels behind strings: what the survey finds, and what whole runs make of it."""

import itertools

import numpy as np
import pytest
from scipy import linalg
from sums_of_terms import X, Z

import mpimc
from mpimc.pilot.cuts import cuts_of
from mpimc.pilot.product_states import MeanField
from mpimc.states.space import SiteSpace

pytestmark = pytest.mark.usefixtures("never_direct")
SPIN = np.array([1.0, -1])


def relaxed(sites, fields, bonds, transverse):
    potential = [((x,), field * SPIN) for x, field in enumerate(fields)]
    potential += [(pair, bond * np.outer(SPIN, SPIN)) for pair, bond in bonds.items()]
    hops = [(((x,), np.full(2, transverse)), {x: 1}) for x in range(sites)]
    return MeanField(SiteSpace(sites, 2, {}), potential, hops).relaxed(np.zeros((1, sites), int))


def assert_right_and_reliable(result, expected):
    assert result.reliable.all(), result.warnings
    assert (abs(result.eigenvalues - expected) < 4.5 * result.errors).all()


def test_the_best_product_of_free_spins_is_their_ground_state():
    fields = np.linspace(-1, 2, 7)
    assert relaxed(7, fields, {}, 0.5).means[0] == pytest.approx(np.hypot(fields, 0.5).sum())


def test_every_cluster_is_found_in_its_deeper_well():
    """Each of the 30 has two, and a start that is not grafted is right in about half of them."""
    fields = np.repeat(np.random.default_rng(1).choice([-0.05, 0.05], 30), 4)
    fields[::4], fields[1::4] = fields[::4] + 0.3, fields[1::4] - 0.3  # so no single field tells
    bonds = {(x + a, x + b): 1.0 for x in range(0, 120, 4) for a, b in itertools.combinations(range(4), 2)}
    found = relaxed(120, fields, bonds, 0.1)
    assert found.is_complete
    assert (found.amplitudes[0].argmax(axis=1) == np.repeat(fields[2::4] < 0, 4)).all()


def test_the_cheapest_cut_of_a_chain_is_at_its_weak_bond():
    strengths = np.where(np.arange(11) == 3, 0.1, -1.0)
    cuts = cuts_of(12, [(x, x + 1) for x in range(11)], strengths)
    assert cuts.sets[0].all() and cuts.costs[0] == 0
    assert np.flatnonzero(cuts.sets[1]).tolist() == [0, 1, 2, 3]
    assert (np.diff(cuts.pattern) == (strengths < 0)).all()


def test_a_metastable_phase_outlives_the_renewal_of_its_trial_vector():
    sites, field, transverse = 30, 0.012, 0.4
    terms = [(pair, -np.kron(Z, Z) / sites) for pair in itertools.combinations(range(sites), 2)]
    terms += [((x,), -field * Z - transverse * X) for x in range(sites)]
    result = mpimc.solve(mpimc.TermOperator(sites=sites, terms=terms), particles=1000, iterations=200, seed=1)
    m = np.arange(-sites, sites + 1, 2.0)
    steps = transverse * np.sqrt(sites * (sites + 2) - m[:-1] * (m[:-1] + 2)) / 2
    levels = linalg.eigvalsh_tridiagonal((sites - m**2) / 2 / sites - field * m, steps)
    assert result.series[0].window[-1]
    assert_right_and_reliable(result, levels[:2])


def test_a_domain_wall_is_found_where_only_a_string_shows_it():
    sites, field = 20, 0.5
    bonds = np.where(np.arange(sites - 1) == 9, 0.15, 1.0)
    terms = [((x, x + 1), -bond * np.kron(X, X)) for x, bond in enumerate(bonds)]
    operator = mpimc.TermOperator(sites=sites, terms=terms + [((x,), -field * Z) for x in range(sites)])
    energies = linalg.svdvals(field * np.eye(sites) + np.diag(bonds, 1))
    result = mpimc.solve(operator, eigenpairs=3, particles=1000, iterations=200, seed=1)
    assert_right_and_reliable(result, 2 * np.array([0, energies[-1], energies[-2]]) - energies.sum())


def test_a_glass_with_more_wells_than_the_survey_can_visit_is_in_doubt():
    random, sites = np.random.default_rng(1), 150
    pairs = {tuple(sorted(random.choice(sites, 2, replace=False).tolist())) for _ in range(8 * sites)}
    terms = [(pair, random.normal() * np.kron(Z, Z)) for pair in sorted(pairs)]
    operator = mpimc.TermOperator(sites=sites, terms=terms + [((x,), -0.3 * X) for x in range(sites)])
    result = mpimc.solve(operator, eigenpairs=1, particles=64, iterations=20, seed=1)
    assert any("too many wells" in warning for warning in result.warnings)
