"""Sums of terms in a sector: exact and expectation values, and the folded jump, against dense matrices."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import mpimc
from mpimc import Symmetry, TermOperator
from mpimc.deterministic import eigenpairs
from mpimc.families.terms import exact as exact_module
from mpimc.interface.family import family_of
from mpimc.states.index import StateIndex

x, y, z, create, remove = map(mpimc.site_operator, ("x", "y", "z", "c+", "c"))


def step(sites, momentum, by=1):
    return Symmetry(sites=np.roll(range(sites), -by), eigenvalue=np.exp(-2j * np.pi * momentum * by / sites))


def matrix_of(lister, states):
    index, matrix = StateIndex(states), np.zeros((len(states) + 1, len(states)), complex)
    for first, ends, rows, values in lister.columns(states):
        columns = first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        np.add.at(matrix, (index.add(rows, fit=True), columns), values)
    return matrix[:-1]


def lowest_pairs(matrix, observable, count):
    values, left, right = scipy.linalg.eig(matrix, left=True)
    order = np.lexsort((-values.imag, values.real.round(9)))[:count]
    return values[order], (np.diag(left.conj().T @ observable @ right) / np.diag(left.conj().T @ right))[
        order
    ]


def random_ring(sites, site_states, momentum, hermitian):
    random, size = np.random.default_rng(sites), site_states**2
    bond, observable = random.normal(size=(size, size)), random.normal(size=(size, size, 2)) @ [1, 1j]
    terms = [((i, (i + 1) % sites), bond + hermitian * bond.T) for i in range(sites)]
    wanted = {"O": [((2, 0), observable)]}
    return TermOperator(
        sites=sites,
        site_states=site_states,
        terms=terms,
        symmetries=[step(sites, momentum)],
        expectations=wanted,
    )


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize(("sites", "site_states", "momentum"), [(7, 2, 2), (4, 3, 2), (6, 3, 5)])
def test_values_vectors_and_expectation_values_are_those_of_the_projected_matrix(
    sites, site_states, momentum, hermitian
):
    operator = random_ring(sites, site_states, momentum, hermitian)
    digits = np.indices([site_states] * sites).reshape(sites, -1).T[:, ::-1]
    states = operator._space.pack(digits)
    moved = np.eye(len(states))[:, np.roll(digits, 1, axis=1) @ site_states ** np.arange(sites)]
    eigenvalue = np.exp(-2j * np.pi * momentum / sites)
    basis = scipy.linalg.null_space(moved - eigenvalue * np.eye(len(states)))
    whole, observable = (matrix_of(each, states) for each in (operator._tables, operator._expectations["O"]))
    values, means = lowest_pairs(*(basis.conj().T @ each @ basis for each in (whole, observable)), 2)
    found = mpimc.exact(operator)
    assert found.dimension == basis.shape[1] and found.expectations["O"].reliable.all()
    order = [abs(found.eigenvalues - value).argmin() for value in values]
    assert found.eigenvalues[order] == pytest.approx(values)
    assert found.expectations["O"].values[order] == pytest.approx(means)
    vectors = np.zeros((len(states), 2), complex)
    vectors[found.vectors.states @ site_states ** np.arange(sites)] = found.vectors.weights
    assert whole @ vectors == pytest.approx(vectors * found.eigenvalues, abs=1e-10)


def test_a_degenerate_level_has_the_mean_over_all_its_states():
    terms = sum(-each(i) * each(i + 1) for each in (x, y, z) for i in range(8))  # a multiplet of ten
    found = mpimc.exact(TermOperator(sites=9, terms=terms, expectations={"z": z(0), "zz": z(0) * z(5)}))
    assert found.expectations["z"].values == pytest.approx([0, 0], abs=1e-9)
    assert found.expectations["zz"].values == pytest.approx([1 / 3, 1 / 3])
    assert found.expectations["zz"].reliable.all() and not found.warnings


def test_a_level_too_large_to_find_whole_is_flagged():
    found = mpimc.exact(TermOperator(sites=9, terms=x(0), expectations={"z": z(1)}), 1)
    assert found.reliable.all() and not found.expectations["z"].reliable.any()
    assert "expectation values of λ1" in found.warnings[0]


def test_a_biased_generators_averages_survive_balancing():
    rates = np.array([[-1e-3, 2.0], [1e-3, -2.0]])
    terms, wanted = [((i,), (i + 1) * rates) for i in range(5)], {"filled": [((3,), np.diag([0, 1]))]}
    found = mpimc.exact(TermOperator(sites=5, terms=terms, which="highest", expectations=wanted), 1)
    assert found.expectations["filled"].values == pytest.approx([1e-3 / 2.001])


@pytest.mark.parametrize("momentum", [None, 1])
def test_pairs_found_in_turn_from_columns_listed_afresh_are_the_same(momentum, monkeypatch):
    operator = mpimc.model("heisenberg", size=11, momentum=momentum)  # unchosen: degenerate
    expected = mpimc.exact(operator, 3)
    monkeypatch.setattr(eigenpairs, "_LONG_VECTORS", 0)
    monkeypatch.setattr(exact_module, "_MOST_STORED_ENTRIES", 0)
    if momentum:
        monkeypatch.setattr(exact_module, "_INDEX_BYTES", 2**60)  # which leaves no room for the matrix
    found = mpimc.exact(operator, 3)
    assert (
        found.reliable.all()
        and (abs(found.eigenvalues - expected.eigenvalues) < found.errors + expected.errors).all()
    )
    assert found.iterations > 50 > expected.iterations
    states, weights = found.vectors
    whole = matrix_of(operator._tables, states.astype(np.uint64)[:, None])
    assert whole @ weights == pytest.approx(weights * found.eigenvalues, abs=1e-9)


def hopping(sites, closing=1):
    hops = [(i, (i + 1) % sites, closing if i == sites - 1 else 1) for i in range(sites)]
    return sum(-t * (create(i) * remove(j) + create(j) * remove(i)) for i, j, t in hops)


def test_free_fermions_fill_the_momenta_that_add_up_to_the_sectors():
    band, start = -2 * np.cos(2 * np.pi * np.arange(70) / 70), [1, 1] + [0] * 68
    for total in (0, 1, 35):
        expected = min(band[k] + band[(total - k) % 70] for k in range(70) if (2 * k - total) % 70)
        operator = TermOperator(sites=70, terms=hopping(70), start=start, symmetries=[step(70, total)])
        assert mpimc.exact(operator, 1).eigenvalues == pytest.approx([expected])


@pytest.mark.parametrize(
    "terms",
    [
        hopping(8, closing=-1),
        sum(z(i) * z((i + 1) % 8) * (1 + 1e-8 * (i == 3)) for i in range(8)),
        [sum(x(i) for i in range(8)), (range(8), np.diag(np.arange(256) == 3))],
    ],
    ids=["a sign", "a slight change", "a rare element"],
)
def test_what_is_not_a_symmetry_is_refused(terms):
    with pytest.raises(mpimc.InputError, match="symmetry 0 is not a symmetry"):
        TermOperator(sites=8, terms=terms, symmetries=[step(8, 0)])


def test_a_symmetry_need_hold_only_where_the_start_leads():
    terms = sum(x(i) * x(i + 1) + y(i) * y(i + 1) for i in range(3)) + sum(map(z, range(4)))
    operator = TermOperator(sites=4, terms=terms, start=[0, 1, 0, 1], symmetries=[Symmetry(states=[1, 0])])
    assert mpimc.exact(operator, 1).eigenvalues == pytest.approx([-2 * 5**0.5])
    with pytest.raises(mpimc.InputError, match="not a symmetry"):
        dataclasses.replace(operator, start=None)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hubbard", {"size": 6, "up": 2, "down": 2, "momentum": 3, "flip": -1, "interaction": 40}),
        ("hubbard", {"size": 6, "up": 2, "down": 3, "momentum": 1}),
        ("hubbard", {"size": "3x2", "up": 2, "down": 2, "momentum": "1,1", "flip": 1}),
        ("heisenberg", {"size": "3x1", "lattice": "kagome", "momentum": "1,0"}),
    ],
)
def test_the_folded_jumps_matrix_is_real_and_has_the_sectors_values(name, options):
    wanted = {
        "one": z(0) * z(1),
        "hop": x(0) * y(1) + x(0) * x(2) if name == "heisenberg" else create(0) * remove(2),
    }
    operator = dataclasses.replace(mpimc.model(name, **options), expectations=wanted)
    found, family = mpimc.exact(operator), family_of(operator)
    sparse = family._sparse.columns
    states, whole = sparse.reached(1000)
    matrix = matrix_of(sparse._tables, states)
    assert whole and len(states) == found.dimension and sparse.dtype is float
    assert matrix == pytest.approx(matrix.T)
    for key, observable in family.expectations().items():
        values, vectors = np.linalg.eigh(matrix)
        each = np.diag(vectors.conj().T @ matrix_of(observable, states) @ vectors)
        means = [each[np.isclose(values, value)].mean() for value in found.eigenvalues]
        assert values[:2] == pytest.approx(found.eigenvalues)
        assert means == pytest.approx(found.expectations[key].values, abs=1e-9)


def test_a_run_with_signs_finds_a_complex_sectors_level(never_direct):
    operator = mpimc.model("hubbard", size=8, up=4, down=3, momentum=3)
    result = mpimc.solve(operator, eigenpairs=1, particles=1000, iterations=300, seed=1)
    assert not result.direct and result.sector == "4 up and 3 down, momentum 3"
    assert abs(result.eigenvalues[0] - mpimc.exact(operator, 1).eigenvalues[0]) < 5 * result.errors[0] < 0.05


def test_a_run_with_signs_and_no_mirror_has_complex_weights_if_it_is_hermitian(never_direct):
    operator = random_ring(12, 2, 1, True)
    exact, found = mpimc.exact(operator, 1), mpimc.solve(operator, eigenpairs=1, particles=1000, seed=1)
    assert abs(found.eigenvalues[0] - exact.eigenvalues[0]) < 5 * found.errors[0] < 1e-3
    ours, theirs = found.expectations["O"], exact.expectations["O"].values[0]
    assert abs(ours.values[0] - theirs) < 5 * ours.errors[0] < abs(theirs)
    with pytest.raises(mpimc.InputError, match="reflection or inversion"):
        mpimc.solve(random_ring(20, 2, 1, False), particles=1000)
