"""Complex Hermitian operators on the signed jump."""

import numpy as np
import pytest
from dense import dense
from interrupting import bits, stop_at
from particle_lists import population_of
from sums_of_terms import by_columns, flux_ring, ring
from unbiased import assert_unbiased, summed_by_state

import mpimc
from mpimc.functions.lookups import CoreForm
from mpimc.interface.family import family_of
from mpimc.particles.complex_weights import pair_basis, paired, real_form
from mpimc.particles.random import Stream
from mpimc.pilot.columns import selection, stages
from mpimc.pilot.columns.tuning import SearchedTuning
from mpimc.signed.family import SignedFamily

pytestmark = pytest.mark.usefixtures("never_direct")
b, n = map(mpimc.site_operator, "bn")


@pytest.fixture
def _small_core(monkeypatch):
    monkeypatch.setattr(SignedFamily, "_whole_states", lambda *_: 100)
    monkeypatch.setattr(stages, "SMALLEST_CORE", 400)
    monkeypatch.setattr(selection, "_SMALLEST", 400)


def frustrated(sites):
    """Random fluxes through the triangles of a zigzag ladder."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (sites, 2))
    hops = sum(
        np.exp(1j * angles[i, d]) * b((i + d + 1) % sites).dag() * b(i) for i, d in np.ndindex(sites, 2)
    )
    terms = [hops, hops.dag(), [1.5 * (-1) ** i * n(i) for i in range(sites)]]
    return mpimc.TermOperator(sites=sites, terms=terms, count=sites // 2)


def assert_agrees(found, exact, largest_error):
    assert found.eigenvalues.dtype == float and found.errors.max() < largest_error
    assert (abs(found.eigenvalues - exact.eigenvalues) < 4.5 * found.errors).all()


def test_the_initiators_arrivals_and_readings_are_unbiased():
    columns = family_of(operator := frustrated(8))._sparse.columns
    states, matrix = dense(operator)
    phases = family_of(operator).propagator(family_of(operator).tuning_type()).signs(states)
    matrix = 12 * np.eye(len(states)) - phases.conj()[:, None] * matrix * phases
    vector = np.linalg.eigh(matrix)[1][:, -1:]
    core = np.argsort(-abs(vector[:, 0]))[:10]
    test, form = (
        vector * np.isin(range(len(states)), core)[:, None],
        CoreForm(states[core], vector[core], False),
    )
    tuning = SearchedTuning(
        sign=-1.0, shift=12, initiators=True, tests=form, particles=40, growths=np.ones(1)
    )
    jump = SignedFamily(operator, columns).propagator(tuning)
    weights = real_form(vector * np.exp(1j * np.arange(len(states)))[:, None])

    def jumped(seed):
        population = population_of(states, np.c_[weights, np.zeros(len(states))], 8)
        population.tooth_densities[:2] = 10
        readings = jump.jump(population, Stream(1, seed, 0), 0.0).readings
        return population.particles, readings

    def arrived(seed):
        particles = jumped(seed)[0]
        return summed_by_state(states, particles.states, particles.weights[:, :2]).T.reshape(-1, 1)

    doubled = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    assert_unbiased(arrived, doubled, weights.T.reshape(-1, 1))
    basis, psi = pair_basis(1), weights.view(complex)
    P, Q = (basis.T @ paired(rows @ weights) @ basis.conj() for rows in np.split(jumped(0)[1], 2))
    assert np.allclose([P, Q], [test.conj().T @ psi, test.conj().T @ matrix @ psi])


def test_levels_vectors_labels_and_a_current_are_in_the_users_gauge(tmp_path):
    current = 1j * np.exp(2.5j / 12) * b(1).dag() * b(0)
    step = mpimc.Symmetry(sites=np.roll(range(12), -1))
    operator = flux_ring(12, 2.5, labels={"k": step}, expectations={"current": current + current.dag()})
    settings = {"particles": 1000, "iterations": 1000, "seed": 1}
    exact, found = mpimc.exact(operator), mpimc.solve(operator, **settings)
    assert_agrees(found, exact, 1e-3)
    assert found.labels == exact.labels == ({"k": 0}, {"k": 6}) and mpimc.check(operator).passed
    ours, theirs = found.expectations["current"], exact.expectations["current"].values
    assert (abs(ours.values - theirs) < 4.5 * ours.errors).all() and ours.errors[0] < abs(theirs[0]) / 4
    truth = dict(zip(map(bytes, exact.vectors.states), exact.vectors.weights[:, 0], strict=True))
    products = np.conj([truth[bytes(state)] for state in found.vectors.states]) * found.vectors.weights[:, 0]
    assert abs(products.sum()) > 0.9 * abs(products).sum()
    mpimc.solve(operator, **settings, output=tmp_path / "run.h5", progress=stop_at("run", 300))
    assert bits(mpimc.resume(tmp_path / "run.h5", operator)) == bits(found)


@pytest.mark.parametrize(("flux", "left"), [(1.0, 1.0), (4.0, 4.0 - 2 * np.pi), (15.0, 15.0 - 4 * np.pi)])
def test_a_flux_is_spread_over_the_ring_with_the_least_winding(flux, left):
    hops = sum(-np.exp(1j * flux * (j == 0)) * b(j).dag() * b(i) for i, j in ring(6))
    matrix = by_columns(family_of(mpimc.TermOperator(sites=6, terms=hops + hops.dag())).rotated)
    assert abs(np.angle(-matrix[abs(matrix) > 0])) == pytest.approx(abs(left) / 6)


@pytest.mark.usefixtures("_small_core")
def test_mild_phases_take_a_guide_where_no_core_holds_the_vector():
    found = mpimc.solve(flux_ring(16, 1.5), eigenpairs=1, particles=1200, seed=1)
    band = np.sort(-2 * np.cos((np.pi * (2 * np.arange(16) + 1) + 1.5) / 16))
    # Without the flux it would be 0.045 lower.
    assert found.reliable[0] and abs(found.eigenvalues[0] - band[:8].sum()) < 4.5 * found.errors[0] < 0.03


@pytest.mark.usefixtures("_small_core")
def test_phases_that_are_lost_take_initiators(monkeypatch):
    monkeypatch.setattr("mpimc.signed.average_sign._LEAST_SIGN", 1.0)
    found = mpimc.solve(operator := frustrated(12), particles=3200, iterations=100, seed=1)
    assert [rung.particles for rung in found._ladder] == [200, 800, 3200]
    assert_agrees(found, mpimc.exact(operator), 0.1)


def test_a_stored_hermitian_matrix_is_sampled_but_not_by_the_paper_method():
    matrix = np.random.default_rng(0).normal(size=(40, 40, 2)) @ [1, 1j]
    hermitian = matrix + matrix.conj().T
    assert_agrees(
        mpimc.solve(hermitian, particles=10_000, iterations=20, seed=1), mpimc.exact(hermitian), 1e-6
    )
    with pytest.raises(mpimc.InputError, match="paper method takes real"):
        mpimc.solve(hermitian, method="paper")
