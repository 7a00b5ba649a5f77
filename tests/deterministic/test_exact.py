import json
import tracemalloc
import types

import numpy as np
import psutil
import pytest
import scipy.sparse
from dense import dense

import mpimc
from mpimc.families.sparse.matrix import MatrixOperator

SIZE = 500  # beyond the size that is diagonalised whole


def stored(matrix, **options):
    return MatrixOperator(scipy.sparse.csc_array(matrix), **options)


def random_matrix(kind):
    random = np.random.default_rng(1)
    real, imaginary = random.normal(size=(2, SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.02)
    matrix = real + 1j * imaginary if kind in ("complex", "hermitian") else real
    return matrix + matrix.conj().T if kind in ("symmetric", "hermitian") else matrix


def assert_eigenpairs(found, matrix, expected):
    assert found.reliable.all() and not found.warnings
    assert (found.relative_errors < 1e-10).all()
    assert (abs(found.eigenvalues - expected) <= found.errors + 1e-13 * abs(expected)).all()
    weights = found.vectors.weights
    assert np.allclose(abs(weights).sum(axis=0), 1)
    assert np.linalg.matrix_rank(weights, tol=1e-6) == len(expected)
    assert abs(matrix @ weights - weights * found.eigenvalues).max() < 1e-9 * abs(expected).max()


def limit_memory(monkeypatch, count):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=count))


def biased_walk(bits):
    def column(state, rows, values):
        for bit in range(bits):
            rows[bit], values[bit] = state ^ 1 << bit, 1.0 if state >> bit & 1 else 4.0
        return bits

    return mpimc.SparseOperator(dimension=2**bits, column=column, max_entries=bits, which="highest")


@pytest.mark.parametrize("which", ["magnitude", "lowest", "highest"])
@pytest.mark.parametrize("kind", ["symmetric", "hermitian", "real", "complex"])
def test_random_matrices(kind, which):
    matrix = random_matrix(kind)
    values = np.linalg.eigvals(matrix)
    key = {"magnitude": -abs(values), "lowest": values.real, "highest": -values.real}[which]
    expected = values[np.lexsort((-values.imag, key.round(9)))[:4]]
    found = mpimc.exact(stored(matrix, which=which), 4)
    assert np.iscomplexobj(found.eigenvalues) == (abs(expected.imag).max() > 1e-9)
    assert_eigenpairs(found, matrix, expected)


def test_a_shift_picks_the_eigenvalues_farthest_from_it():
    matrix = np.diag(np.arange(1.0, SIZE + 1))
    assert_eigenpairs(mpimc.exact(stored(matrix, shift=400)), matrix, np.array([1, 2]))


@pytest.mark.parametrize("scale", [1e-250, 1, 1e250])
@pytest.mark.parametrize("copies", [1, 200])
def test_ties_degeneracy_and_few_distinct_eigenvalues(copies, scale):
    matrix = np.kron(np.eye(copies), [[0, 9, 0], [1, 0, 0], [0, 0, 1]]) * scale
    expected = np.array([3, -3, 1] if copies == 1 else [3, 3, 3]) * scale
    assert_eigenpairs(mpimc.exact(stored(matrix), 3), matrix, expected)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ising2d", {"size": 9, "field": 0.1, "coupling": -0.3}),
        ("potts", {"size": 6}),
        ("hard-squares", {"size": 10, "fugacity": 3}),
    ],
)
def test_lattice_vectors_are_those_of_the_unsymmetrised_matrix(name, options):
    operator = mpimc.model(name, **options)
    states, matrix = dense(operator)
    allowed = matrix.any(axis=1)
    matrix = matrix[allowed][:, allowed]
    found = mpimc.exact(operator, 3)
    assert np.array_equal(found.vectors.states, operator._space.for_user(states[allowed]))
    assert_eigenpairs(found, matrix, np.array(sorted(np.linalg.eigvals(matrix).real, key=abs)[:-4:-1]))


@pytest.mark.parametrize("memory", [10**9, 400_000], ids=["columns kept", "matrix-free"])
def test_a_sparse_operator_without_symmetry(monkeypatch, memory):
    operator = biased_walk(10)
    limit_memory(monkeypatch, memory)
    assert_eigenpairs(mpimc.exact(operator, 3), dense(operator)[1], np.array([20, 16, 16]))


def test_wide_complex_states_are_found_from_the_start():
    def column(state, rows, values):  # a ring of 7 sites with a flux through it, kept in the second word
        for n, step in enumerate((1, -1)):
            rows[n, 0], rows[n, 1], values[n] = -1, (state[1] + step) % 7, np.exp(0.3j * step)
        return 2

    operator = mpimc.SparseOperator(
        dimension=2**70,
        start=2**64 - 1,
        column=column,
        max_entries=2,
        dtype=complex,
        symmetric=True,
        which="lowest",
    )
    expected = np.sort(2 * np.cos(2 * np.pi * np.arange(7) / 7 + 0.3))[:2]
    assert_eigenpairs(mpimc.exact(operator), dense(operator)[1], expected)


def test_a_sampler_needs_its_elements():
    def sample(state, random):
        return state, state + 1.0

    with pytest.raises(mpimc.InputError, match="element"):
        mpimc.exact(mpimc.SampledOperator(dimension=5, sample=sample))
    operator = mpimc.SampledOperator(dimension=5, sample=sample, element=lambda i, j: (i == j) * (j + 1))
    assert_eigenpairs(mpimc.exact(operator), np.diag(np.arange(1, 6)), np.array([5, 4]))


@pytest.mark.parametrize("size", [200, SIZE])
def test_a_matrix_far_from_normal_is_not_confidently_wrong(size):
    drift = scipy.sparse.diags_array([1.0, 0.1], offsets=[-1, 1], shape=(size, size)).toarray()
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size)))[0]
    found = mpimc.exact(stored(rotation @ drift @ rotation.T), iterations=300)
    assert not found.reliable.any() and found.warnings


def test_a_triangular_matrix_is_precise_although_far_from_normal():
    matrix = np.triu(np.ones((30, 30))) * np.arange(1, 31)
    assert_eigenpairs(mpimc.exact(stored(matrix)), matrix, np.array([30, 29]))


def test_a_periodic_chain_with_every_eigenvalue_on_the_unit_circle():
    matrix = np.roll(np.eye(SIZE), 1, axis=0)
    found = mpimc.exact(stored(matrix, which="highest"), 3)
    assert_eigenpairs(found, matrix, np.exp(2j * np.pi / SIZE * np.array([0, 1, -1])))


def test_too_few_iterations_are_reported():
    found = mpimc.exact(mpimc.model("ising2d", size=12), iterations=4)
    assert found.iterations == 4
    assert not found.reliable.any() and "did not converge" in found.warnings[0]


def test_a_false_claim_of_symmetry_is_refused():
    operator = biased_walk(3)
    operator.symmetric = True
    with pytest.raises(mpimc.InputError, match="symmetric"):
        mpimc.exact(operator)


def test_more_eigenpairs_than_states_are_refused():
    with pytest.raises(mpimc.InputError, match="3 eigenpairs of a matrix with 2 states"):
        mpimc.exact(stored(np.eye(2)), 3)


def test_eigenvalues_beyond_a_float_keep_their_logarithm():
    found = mpimc.exact(mpimc.model("ising3d", size="3x4", coupling=20))
    first = json.loads(json.dumps(found.to_json(), allow_nan=False))["eigenvalues"][0]
    assert first["value"] is None and first["reliable"]
    assert first["log_abs"] == pytest.approx(12 * 3 * 20, abs=1e-10)


def test_the_closed_form_is_shown_beside_the_result():
    found = mpimc.exact(mpimc.model("tfim", size=10, field=0.8), 5)
    assert found.eigenvalues == pytest.approx(found.exact, rel=1e-10)
    assert found.gaps == pytest.approx(found.exact_gaps, abs=1e-9)


@pytest.mark.parametrize(("name", "size"), [("ising2d", 48), ("ising2d", 4096), ("heisenberg", 60)])
def test_what_does_not_fit_is_refused_before_any_state_is_listed(name, size):
    operator = mpimc.model(name, size=size)
    tracemalloc.start()
    try:
        with pytest.raises(mpimc.InputError, match=r"need [\d.e+]+ (PB|bytes) of memory"):
            mpimc.exact(operator)
        _, most_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert most_bytes < 5e7


def test_a_sector_of_unknown_size_is_refused_without_listing_it(monkeypatch):
    limit_memory(monkeypatch, 2 * 10**9)
    with pytest.raises(mpimc.InputError, match=r"at least .* states need at least") as raised:
        mpimc.exact(biased_walk(50))
    assert len(raised.traceback[-2].locals["states"]) < 10**6


def chain(size, *bands):
    offsets = range(2 - len(bands), 2)
    return scipy.sparse.diags_array(bands, offsets=offsets, shape=(size, size), dtype=float)


@pytest.mark.parametrize(("which", "first"), [("lowest", 1), ("magnitude", 4999)])
def test_a_long_laplacian_is_inverted(which, first):
    found = mpimc.exact(stored(chain(5000, -1, 2, -1), which=which))
    expected = 2 - 2 * np.cos(np.array([first, first + 1]) * np.pi / 5001)
    assert found.reliable.all() and found.iterations < 500
    assert (abs(np.sort(found.eigenvalues) - expected) <= found.errors).all() and found.errors.max() < 1e-10


@pytest.mark.parametrize("size", [80, 3000])
def test_a_drift_is_balanced_away(size):
    matrix = chain(size, -1.5, 2, -0.5)
    expected = 2 + np.sqrt(3) * np.cos(np.arange(1, 4) * np.pi / (size + 1))
    found = mpimc.exact(stored(matrix), 3)
    assert found.reliable.all() and (abs(found.eigenvalues - expected) <= found.errors).all()
    weights = found.vectors.weights
    assert abs(matrix @ weights - weights * found.eigenvalues).max() < 1e-9


def test_a_drift_without_detailed_balance_is_balanced_too():
    tilt = 1.9  # near the best one, after which LAPACK is precise
    expected = np.sort(np.linalg.eigvals(chain(200, 0.3 / tilt**2, 1.5 / tilt, 2, 0.5 * tilt).toarray()).real)
    assert_eigenpairs(mpimc.exact(stored(matrix := chain(200, 0.3, 1.5, 2, 0.5))), matrix, expected[:-3:-1])


def test_localised_vectors_survive_the_undoing_of_a_balance():
    matrix = chain(2000, -1.2, 4 * np.random.default_rng(1).random(2000), -0.8)
    found = mpimc.exact(stored(matrix, which="lowest"))
    assert abs(matrix @ found.vectors.weights - found.vectors.weights * found.eigenvalues).max() < 1e-9


def test_a_stiff_matrix_whose_wanted_values_lie_far_from_the_real_axis():
    size = 1000
    rotor = 300 * (scipy.sparse.eye_array(size, k=-1) + scipy.sparse.eye_array(size, k=size - 1))
    rotor -= 300.001 * scipy.sparse.eye_array(size)
    matrix = scipy.sparse.block_diag([rotor, chain(size, 100, -200, 100)])
    waves = np.arange(size)
    values = np.r_[
        300 * np.exp(2j * np.pi * waves / size) - 300.001,
        200 * np.cos((waves + 1) * np.pi / (size + 1)) - 200,
    ]
    found = mpimc.exact(stored(matrix, which="highest"), 5)
    assert found.reliable.all() and found.eigenvalues[3].imag > 1
    assert found.eigenvalues.real == pytest.approx(np.sort(values.real)[:-6:-1], abs=1e-9)


def test_copies_of_an_eigenvalue_without_symmetry_are_all_counted():
    block = abs(random_matrix("real"))[:200, :200]
    first, second = sorted(abs(np.linalg.eigvals(block)))[:-3:-1]
    found = mpimc.exact(stored(scipy.sparse.block_diag([block] * 3)), 4)
    assert found.reliable.all() and abs(found.eigenvalues) == pytest.approx([first] * 3 + [second])


def test_more_eigenpairs_than_the_rank():
    tall, wide = (
        scipy.sparse.random_array(shape, density=0.1, random_state=1) for shape in ((900, 2), (2, 900))
    )
    found = mpimc.exact(stored(tall @ wide), 4)
    expected = [*sorted(np.linalg.eigvals((wide @ tall).toarray()), key=abs, reverse=True), 0, 0]
    assert found.reliable.all() and (abs(found.eigenvalues - expected) <= found.errors).all()
