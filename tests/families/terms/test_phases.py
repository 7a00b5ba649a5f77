"""A phase for each site state removes the signs that are not real, and results stay in the user's basis."""

import numpy as np
import pytest
from sums_of_terms import by_columns, heisenberg, ring

import mpimc
from mpimc.families.terms.phases import phases_of
from mpimc.interface.family import family_of

x, y, z, n, create, remove = map(mpimc.site_operator, ("x", "y", "z", "n", "c+", "c"))


def kitaev(sites):
    hops = sum(0.6 * create(i) * create(i + 1) - create(i) * remove(i + 1) for i in range(sites - 1))
    return [hops, hops.dag(), [2.8 * n(i) for i in range(sites)]]


def threaded(flux, sites=6):
    hops = sum(-np.exp(1j * flux / sites) * create(i) * remove(j) for i, j in ring(sites))
    return hops + hops.dag()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("has_signs", [False, True])
def test_random_phases_are_undone(seed, has_signs):
    random = np.random.default_rng(seed)
    sizes = random.integers(2, 4, size=4)
    phases, terms = [np.exp(2j * np.pi * random.random(size)) for size in sizes], []
    for _ in range(5):
        i, j = random.permutation(4)[:2]
        shape, both = (sizes[i] * sizes[j],) * 2, np.kron(phases[i], phases[j])
        real = (has_signs / 2 - random.random(shape)) * (random.random(shape) < 0.2)
        terms.append(((i, j), both[:, None] * real * both.conj()))
    family = family_of(operator := mpimc.TermOperator(site_states=sizes, terms=terms))
    matrix, space = by_columns(family.rotated), operator._space
    factors = phases_of(family._cure.phases, space, space.pack(np.indices(sizes).reshape(4, -1).T))
    assert family.complex_part() is None and matrix.dtype == float
    np.testing.assert_allclose(
        factors[:, None] * matrix * factors.conj(), by_columns(operator._tables), atol=1e-10
    )
    assert has_signs or (family.signs is not None and (matrix - np.diag(matrix.diagonal()) <= 0).all())


@pytest.mark.parametrize(
    ("terms", "keywords", "outcome"),
    [
        (kitaev(6), {}, "walks"),
        (threaded(2 * np.pi), {"count": 3}, "walks"),
        (threaded(np.pi), {"count": 2}, "walks"),
        (threaded(np.pi), {"count": 3}, "has signs"),
        (threaded(1.0), {"count": 3}, "is complex"),
        ([heisenberg(ring(3)), [y(i) for i in range(6)]], {}, "has signs"),
        ([y(0), 1j * z(1)], {}, "is complex"),
        ([y(i) for i in range(6)], {"symmetries": [mpimc.Symmetry(sites=np.roll(range(6), 1))]}, "walks"),
    ],
)
def test_only_what_phases_can_remove_is_removed(terms, keywords, outcome):
    family = family_of(mpimc.TermOperator(sites=6, terms=terms, **keywords))
    assert outcome == ("is complex" if family.complex_part() else "walks" if family._walk else "has signs")


@pytest.mark.parametrize(("start", "walks"), [([1, 0, 0, 0] * 2, True), ([1, 1, 0, 0, 1, 0, 0, 0], False)])
def test_a_fermion_alone_on_its_orbitals_has_no_sign(start, walks):
    hops = sum(
        -create(s + i) * remove(s + j) * (2 + n(s + 1)) for i in range(4) for j in range(i) for s in (0, 4)
    )
    operator = mpimc.TermOperator(sites=8, terms=[hops, hops.dag(), n(0) * n(4)], start=start)
    family, digits = family_of(operator), np.indices([2] * 8).reshape(8, -1).T
    kept = np.flatnonzero(family.basis_signs(operator._space.pack(digits)))
    assert (family._walk is not None) == walks and len(kept) == (16 if walks else 24)
    np.testing.assert_array_equal(by_columns(family.rotated)[:, kept], by_columns(operator._tables)[:, kept])


def test_the_rounding_of_a_fourier_transform_makes_no_signs():
    hopping = np.fft.ifft(-2 * np.cos(2 * np.pi * np.arange(30) / 30))
    terms = [hopping[i - j] * create(i) * remove(j) for i in range(30) for j in range(30)]
    assert family_of(mpimc.TermOperator(sites=30, terms=terms, count=15))._walk is not None
    tiny = mpimc.TermOperator(sites=2, terms=x(0) + 1e-20 * x(1))
    assert len(family_of(tiny).rotated.pieces) == 2


@pytest.mark.parametrize(
    ("terms", "sums", "start"),
    [
        (kitaev(8), {"pair": create(3) * create(4), "hop": create(3) * remove(5)}, [0] * 8),
        (
            [2 * (np.cos(i) * y(i) + np.sin(i) * x(i)) - z(i) * z(j) for i, j in ring(8)],
            {"y": y(1), "raising": x(2) + 1j * y(2)},
            None,
        ),
    ],
    ids=["Kitaev", "a turning field"],
)
def test_a_run_answers_in_the_users_basis(terms, sums, start):
    operator = mpimc.TermOperator(sites=8, terms=terms, expectations=sums, start=start)
    exact = mpimc.exact(operator, eigenpairs=1)
    run = mpimc.solve(operator, eigenpairs=1, particles=2000, iterations=400, seed=1)
    assert not run.direct and abs(run.eigenvalues - exact.eigenvalues) < 5 * run.errors < 0.02
    for name in sums:
        found = run.expectations[name]
        assert abs(found.values - exact.expectations[name].values) < 5 * found.errors < 0.1
    vectors = np.zeros((2, 2**8), complex)
    for vector, each in zip(vectors, (run.vectors, exact.vectors), strict=True):
        np.add.at(vector, each.states @ 2 ** np.arange(8), each.weights[:, 0])
    assert abs(np.vdot(*vectors)) > 0.9 * np.linalg.norm(vectors, axis=1).prod()
