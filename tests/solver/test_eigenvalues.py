"""Whole runs against exact eigenvalues, for both methods and every kind of operator."""

import json

import numpy as np
import pytest
import scipy.sparse

import mpimc
from mpimc.interface.family import family_of

pytestmark = pytest.mark.usefixtures("never_direct")


def assert_right(result, exact, precision):
    assert result.reliable.all(), result.warnings
    assert (abs(result.eigenvalues - exact) < 4 * result.errors).all(), (result.eigenvalues, result.errors)
    assert result.relative_errors.max() < precision, "too noisy to show a fault"


def solved(operator, **settings):
    return mpimc.solve(operator, **{"seed": 1} | settings)


def stored_matrix(folder, matrix, **options):
    scipy.sparse.save_npz(folder / "matrix.npz", scipy.sparse.csr_array(matrix))
    return mpimc.model("matrix", file=folder / "matrix.npz", **options)


@pytest.mark.parametrize(
    ("options", "block_bits"),
    [({"size": 2}, None), ({"size": 7}, None), ({"size": 11, "field": 0.01, "boundary": "open"}, 4)],
)
def test_the_paper_method(options, block_bits):
    operator = mpimc.model("ising2d", **options)
    result = solved(operator, method="paper", particles=50_001, iterations=120, block_bits=block_bits)
    assert result.burn_in == 60
    assert (abs(result.eigenvalues - mpimc.exact(operator).eigenvalues) < 4 * result.errors).all()
    assert result.relative_errors.max() < 3e-3


@pytest.mark.parametrize(
    ("model", "options", "eigenpairs"),
    [
        ("ising2d", {"size": 14}, 1),
        ("ising2d", {"size": 12, "coupling": -0.44}, 2),  # λ2 is negative
        ("ising2d", {"size": 14, "coupling": 0.6, "field": 0.01}, 2),  # λ2 is the metastable phase
        ("ising3d", {"size": "3x4"}, 2),
        ("potts", {"size": 7}, 3),  # λ2 = λ3
        ("blume-capel", {"size": 7}, 3),
        ("hard-squares", {"size": 12}, 2),
        ("slab", {"width": 50}, 2),
    ],
)
def test_the_subspace_method(model, options, eigenpairs):
    operator = mpimc.model(model, **options)
    result = solved(operator, eigenpairs=eigenpairs, particles=10_000, iterations=600)
    exact = mpimc.exact(operator, eigenpairs=eigenpairs)
    assert_right(result, exact.eigenvalues, 2e-3)
    assert (abs(result.gaps - exact.gaps) <= 4 * result.gap_errors + 1e-9).all()


def test_six_eigenpairs_with_degenerate_levels():
    result = solved(mpimc.model("ising2d", size=8), eigenpairs=6, particles=30_000, target_error=3e-3)
    assert_right(result, result.exact, 3e-3)


def test_two_levels_of_a_sum_of_terms_that_conserves_a_count():
    operator = mpimc.model("heisenberg", size=16)
    result = solved(operator, particles=3000, iterations=2000)
    assert_right(result, mpimc.exact(operator).eigenvalues, 1e-3)
    assert result.relative_errors.min() > 1e-9


def test_the_ground_state_of_a_sum_of_terms_with_far_more_states_than_particles():
    result = solved(mpimc.model("tfim", size=22, field=1.3), eigenpairs=1, particles=2000, iterations=4000)
    assert_right(result, result.exact, 1e-3)


def test_states_of_two_words():
    result = solved(mpimc.model("ising2d", size=70), particles=3000, iterations=900)
    assert_right(result, result.exact, 1e-3)


@pytest.mark.parametrize("method", ["subspace", "paper"])
def test_nothing_overflows_at_1024_sites(method, monkeypatch):
    monkeypatch.setattr("mpimc.pilot.stages._MOST_ROUNDS", 4)  # a good fit takes a minute
    result = solved(mpimc.model("ising2d", size=1024), method=method, particles=300, iterations=20)
    first = json.loads(json.dumps(result.to_json(), allow_nan=False))["eigenvalues"][0]
    assert first["value"] is None and not first["reliable"]
    assert all(np.isfinite(series.Q).all() for series in result.series)
    if method == "subspace":
        assert first["log_abs"] == pytest.approx(first["exact_log_abs"], rel=0.02)


def test_complex_conjugate_eigenvalues_from_a_sampler():
    def drift(site, random):
        return (site + (mpimc.uniform(random) < 0.7)) % 9, 1.0

    operator = mpimc.SampledOperator(dimension=9, start=range(9), sample=drift)
    result = solved(operator, eigenpairs=3, particles=5000, iterations=400)
    assert_right(result, 0.3 + 0.7 * np.exp(2j * np.pi * np.array([0, 1, -1]) / 9), 1e-3)


def test_a_vector_that_is_spread_far_beyond_any_core(tmp_path):
    random, size = np.random.default_rng(1), 30_000
    places = random.integers(size, size=6 * size), np.repeat(np.arange(size), 6)
    matrix = scipy.sparse.coo_array((random.random(6 * size), places), (size, size))
    result = solved(stored_matrix(tmp_path, matrix), eigenpairs=1, particles=5000, iterations=300)
    assert_right(result, scipy.sparse.linalg.eigs(matrix, 1, v0=np.ones(size))[0].real, 1e-3)


def exclusion_process(sites, hoppers, **options):
    """The generator of particles that hop one way round a ring, with one slow bond."""

    def column(state, rows, values):
        rows[0], values[0], count = state, 0.0, 1
        for x in range(sites):
            pair = 1 << x | 1 << (x + 1) % sites
            if state & pair == 1 << x:
                rows[count], values[count] = state ^ pair, 1.0 if x else 0.7
                values[0] -= values[count]
                count += 1
        return count

    return mpimc.SparseOperator(
        dimension=2**sites, start=2**hoppers - 1, column=column, max_entries=sites, which="highest", **options
    )


def test_a_markov_chain_that_is_larger_than_its_core():
    result = solved(exclusion_process(20, 7), eigenpairs=1, particles=2000, iterations=1000)
    assert result.reliable.all()
    assert abs(result.eigenvalues[0]) < 4 * result.errors[0] < 1e-3


def test_the_gap_of_a_complex_eigenvalue_is_its_rate_of_decay():
    operator = exclusion_process(8, 3)
    for found in (solved(operator, particles=500, iterations=50), mpimc.exact(operator)):
        assert abs(found.eigenvalues[1].imag) > 0.1
        assert found.gaps[0] == pytest.approx(-found.eigenvalues[1].real)


def test_a_false_claim_of_symmetry_is_refused():
    with pytest.raises(mpimc.InputError, match="says that it is symmetric"):
        solved(exclusion_process(20, 7, symmetric=True), particles=2000, iterations=10)


@pytest.mark.parametrize("which", ["lowest", "highest", "magnitude"])
def test_each_end_of_a_small_matrix(tmp_path, which):
    matrix = np.random.default_rng(2).normal(size=(40, 40))
    values = np.linalg.eigvalsh(matrix + matrix.T)
    wanted = {"lowest": values, "highest": values[::-1], "magnitude": values[np.argsort(-abs(values))]}[which]
    result = solved(stored_matrix(tmp_path, matrix + matrix.T, which=which), particles=2000, iterations=100)
    assert_right(result, wanted[:2], 1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_both_phases_survive_the_pilot_deep_in_the_ordered_phase(seed):
    result = solved(mpimc.model("ising2d", size=32, coupling=0.8), particles=3000, iterations=200, seed=seed)
    assert_right(result, result.exact, 1e-3)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_stable_phase_that_no_single_site_gains_by_joining_is_found(seed):
    operator = mpimc.model("blume-capel", size=9, coupling=2.056, crystal_field=4.003)
    result = solved(operator, particles=500, iterations=300, seed=seed)
    assert_right(result, mpimc.exact(operator).eigenvalues, 1e-3)


def test_a_target_error_is_met_without_much_waste():
    result = solved(mpimc.model("ising2d", size=12), particles=2000, target_error=4e-5)
    assert_right(result, result.exact, 4e-5)
    assert result.relative_errors.max() > 2e-5


def test_the_gap_uses_the_correlation_between_the_estimates():
    result = solved(mpimc.model("ising2d", size=16, coupling=0.46), particles=3000, iterations=1500)
    assert abs(result.gaps[0] - result.exact_gaps[0]) < 4 * result.gap_errors[0]
    assert result.gap_errors[0] < 0.9 * np.hypot(*result.relative_errors)


def test_no_estimate_reads_the_closed_form():
    known, unknown = (mpimc.model("ising2d", size=12) for _ in range(2))
    family_of(unknown).closed_form = None
    first, second = (solved(operator, particles=1000, target_error=2e-3) for operator in (known, unknown))
    assert np.isnan(second.exact).all()
    assert first.eigenvalues.tolist() == second.eigenvalues.tolist()
    assert first.errors.tolist() == second.errors.tolist()
