"""The signed jump with a core and initiators, and its ladder of populations."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from interrupting import bits, stop_at
from molecules import by_definition, integrals, molecule
from particle_lists import population_of
from unbiased import assert_unbiased, summed_by_state

import mpimc
from mpimc.cli.plots.page import figure
from mpimc.functions.lookups import CoreForm
from mpimc.interface.family import family_of
from mpimc.interface.tuning import Rung
from mpimc.parallel.sample_sort import sample_sort
from mpimc.particles.random import Stream
from mpimc.pilot.columns import screening, selection
from mpimc.pilot.columns.tuning import SearchedTuning
from mpimc.signed import initiators
from mpimc.signed.family import SignedFamily
from mpimc.statistics import ladder

pytestmark = pytest.mark.usefixtures("never_direct")
IRREPS = [0, 2, 0, 1, 3, 0, 1, 2]


@pytest.fixture(autouse=True)
def _small_core(monkeypatch):
    """So that most of these few states lie outside it, and most elements are screened."""
    monkeypatch.setattr(selection, "_SMALLEST", 200)
    monkeypatch.setattr(screening, "_FEWEST_ENTRIES", 1)
    monkeypatch.setattr(initiators, "_ENTRIES", 12)


def small_jump(shift=5.0):
    states, matrix, _ = by_definition(*integrals([0] * 5), (2, 2))
    states, (values, vectors) = states.astype(np.uint64)[:, None], np.linalg.eigh(matrix)
    core = np.argsort(-abs(vectors[:, 0]))[:30]
    tests = np.zeros((1, len(states)))
    tests[0, core] = vectors[core, 0]
    form = CoreForm(states[core], vectors[core, :1], closed=False)
    tuning = SearchedTuning(sign=-1.0, shift=shift, initiators=True, tests=form, particles=100)
    tuning = replace(tuning, growths=shift - values[:1])
    jump = family_of(molecule([0] * 5, (2, 2))).propagator(tuning)
    return states, shift * np.eye(len(states)) - matrix, vectors[:, :1], tests, jump


def jumped(states, weights, jump, seed, density):
    population = population_of(states, np.c_[weights, np.zeros(len(states))], 10)
    population.tooth_densities[0] = density
    return population, jump.jump(population, Stream(1, seed, 0), 0.0).readings


def test_the_arrivals_and_the_readings_are_unbiased():
    states, matrix, weights, tests, jump = small_jump()
    assert (matrix.diagonal() > 0).all() and 30 < len(jump._tables.images) < len(states)
    outcomes = [jumped(states, weights, jump, seed, 300) for seed in range(64)]
    arrived = [
        summed_by_state(states, one.particles.states, one.particles.weights[:, :1]) for one, _ in outcomes
    ]
    assert_unbiased(arrived.__getitem__, matrix, weights)
    P, Q = np.array([readings @ weights[:, 0] for _, readings in outcomes]).T
    assert np.allclose(P, tests @ weights) and Q.std() > 0
    assert abs(Q.mean() - (tests @ matrix @ weights).item()) < 5 * Q.std() / 8


def test_an_eigenvector_stays_one_where_diagonals_lie_beyond_the_shift():
    states, matrix, vector, _, jump = small_jump(shift=-8.0)
    growth = (vector.T @ matrix @ vector).item()
    stored = vector * (1 - np.minimum(matrix.diagonal(), 0) / growth)[:, None]
    assert growth > 0 and (matrix.diagonal() < 0).mean() > 0.3

    def estimate(seed):
        arrivals = jumped(states, stored, jump, seed, 3000)[0].particles
        return summed_by_state(states, arrivals.states, arrivals.weights[:, :1])

    assert_unbiased(estimate, growth * np.eye(len(states)), stored)


@pytest.mark.parametrize(("teeth", "spreads"), [(2, False), (3, True)])
def test_only_an_initiator_reaches_an_empty_state(teeth, spreads):
    states, _, vector, _, jump = small_jump()
    parent, exact = states[abs(vector).argmin(), None], jump._tables.form.core[: jump._exact]
    reached = set()
    for seed in range(10):
        population = jumped(parent, np.ones((1, 1)), jump, seed, teeth)[0]
        sample_sort(population, np.full(2, 100.0))
        jump.admit(population.particles)
        reached |= {*population.particles.states[:, 0]}
    assert reached >= {*parent[0], *exact[:, 0]} and bool(reached - {*parent[0], *exact[:, 0]}) == spreads


@pytest.mark.parametrize(("electrons", "options"), [((4, 4), {}), ((4, 3), {"spins": 2}), (8, {"spin": 0})])
def test_a_run_finds_the_lowest_levels_of_all_symmetries(electrons, options):
    operator = molecule(IRREPS, electrons, **options)
    exact, found = mpimc.exact(operator, 3), mpimc.solve(operator, eigenpairs=3, particles=3000, seed=1)
    assert found.reliable.all() and found.labels == exact.labels
    assert (abs(found.eigenvalues - exact.eigenvalues) < 4.5 * found.errors).all()
    assert (abs(found.gaps - exact.gaps) < 4.5 * found.gap_errors).all()
    assert found.errors.max() < 0.01, "too noisy to show a fault"


def test_a_target_grows_the_population_until_the_bias_allows_it(monkeypatch):
    monkeypatch.setattr("mpimc.solver.planning.chosen_particles", lambda *_: 400)
    operator = molecule(IRREPS, 8)
    found = mpimc.solve(operator, eigenpairs=1, target_error=1e-6, seed=1)
    assert found.settings["particles"] > 400 and found.reliable[0] and found.relative_errors[0] <= 1e-6
    assert abs(found.eigenvalues[0] - mpimc.exact(operator, 1).eigenvalues[0]) < 4.5 * found.errors[0]


def test_a_job_resumes_on_every_rung_with_the_same_bits_and_shows_the_last_that_finished(tmp_path):
    operator, path = molecule(IRREPS, 8), tmp_path / "run.h5"
    settings = {"eigenpairs": 2, "particles": 800, "iterations": 40, "seed": 1}
    whole = mpimc.solve(operator, **settings)
    stopped = [mpimc.solve(operator, **settings, output=path, progress=stop_at("pilot", 1))]
    stopped += [mpimc.resume(path, operator, progress=stop_at("run", at)) for at in (30, 20, 2)]
    assert all(one.status == "stopped" and not one.reliable.any() for one in stopped)
    assert np.isfinite(stopped[-1].eigenvalues).all() and "not been measured" in str(stopped[-1].warnings)
    assert bits(mpimc.resume(path, operator)) == bits(whole) and mpimc.load(path).labels == whole.labels
    for result, rungs in ((stopped[-1], [50, 200]), (whole, [50, 200, 800])):
        assert list(figure(None, result).axes[-1].lines[0].get_xdata()) == rungs


def test_terms_take_initiators_only_where_the_population_cannot_keep_their_signs(monkeypatch, tmp_path):
    monkeypatch.setattr(SignedFamily, "_whole_states", lambda *_: 100)
    operator = mpimc.model("heisenberg", size="4x4", lattice="triangular")
    exact = mpimc.exact(operator, 1).eigenvalues[0]
    for particles, has_initiators in ((600, True), (30_000, False)):
        path = tmp_path / f"{particles}.h5"
        found = mpimc.solve(operator, eigenpairs=1, particles=particles, iterations=200, seed=1, output=path)
        with h5py.File(path) as file:
            assert ("ladder" in file["tuning"]) == has_initiators
        assert abs(found.eigenvalues[0] - exact) < 4.5 * found.errors[0] < 0.25 * abs(exact)


def test_a_step_that_is_lost_in_the_noise_counts_as_that_noise():
    rungs = [
        Rung(100 * 4**n, np.zeros(1), np.array([0.4**n]), np.zeros(1), np.ones(1, bool), []) for n in range(3)
    ]
    assert ladder.bias_of(rungs).sizes[0] >= rungs[1].errors[0]


def test_a_value_that_stays_near_the_cores_has_the_second_order_in_its_error(tmp_path):
    operator, path = molecule(IRREPS, 8), tmp_path / "run.h5"
    mpimc.solve(operator, eigenpairs=1, particles=800, seed=1, output=path, progress=stop_at("run", 1))
    with h5py.File(path) as file:
        predictions = file["tuning/predictions"][:]
    exact, correction = mpimc.exact(operator, 1).eigenvalues, predictions[1, 0]
    assert correction < 0 and ladder.unrecovered(exact, predictions) == 0
    assert ladder.unrecovered(predictions[0] - 0.9 * correction, predictions) == pytest.approx(
        -0.9 * correction
    )
