"""A molecule's matrix, sectors and labels, against the definition."""

import numpy as np
import pytest
from jumping import assert_columns_unbiased
from molecules import by_definition, integrals, molecule

import mpimc
from mpimc.deterministic.listed import core_columns
from mpimc.interface.family import family_of
from mpimc.pilot.columns.tuning import SearchedTuning

IRREPS = [0, 2, 0, 1, 3]


def levels(electrons):
    """(energy, spin, irrep) of each."""
    states, matrix, spin_squared = by_definition(*integrals(IRREPS), electrons)
    values, vectors = np.linalg.eigh(matrix)
    spins = np.round(np.sqrt(4 * np.diag(vectors.T @ spin_squared @ vectors) + 1) - 1) / 2
    leading = states[abs(vectors).argmax(axis=0)]
    irreps = np.bitwise_xor.reduce((leading[:, None] >> np.arange(10) & 1) * (IRREPS * 2), axis=1)
    return values, spins, irreps


@pytest.mark.parametrize(
    ("electrons", "spins"), [((2, 2), 1), ((3, 1), 1), ((2, 3), 2), ((2, 0), 2), ((5, 4), 1)]
)
def test_columns_and_the_whole_product_are_those_of_the_definition(electrons, spins):
    states, matrix, _ = by_definition(*integrals(IRREPS, spins=spins), electrons)
    operator = molecule(IRREPS, electrons, spins=spins)
    listed = core_columns(family_of(operator).columns, states.astype(np.uint64)[:, None])[1]
    assert listed.toarray() == pytest.approx(matrix, abs=1e-12)
    assert mpimc.exact(operator, 4).eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix)[:4], abs=1e-10)


@pytest.mark.parametrize(("spins", "spin"), [(1, 0), (2, None)])
def test_draws_are_unbiased(spins, spin):
    states, matrix, spin_squared = by_definition(*integrals(IRREPS, spins=spins), (2, 2))
    family = family_of(molecule(IRREPS, (2, 2), spins=spins, spin=spin))
    matrix += family.columns.penalty * spin_squared
    propagator = family.propagator(SearchedTuning(shift=matrix[0, 0]))
    states, shifted = states.astype(np.uint64)[:, None], matrix - matrix[0, 0] * np.eye(len(matrix))
    assert_columns_unbiased(propagator, states, shifted, np.array([0, 37]), 8000)


def test_signs_hold_across_the_words_of_a_state():
    """Empty orbitals that nothing leads to change no level."""
    h, eri = integrals(IRREPS)
    used = [3, 17, 25, 31, 35]
    wide_h, wide_eri = 9 * np.eye(36), np.zeros((36,) * 4)
    wide_h[np.ix_(used, used)], wide_eri[np.ix_(*[used] * 4)] = h, eri
    wide = mpimc.MolecularOperator(one_body=wide_h, two_body=wide_eri, electrons=(2, 2), constant=1.5)
    numbers, matrix, _ = by_definition(h, eri, (2, 2))
    places = [*used, *(36 + place for place in used)]
    states = wide._space.pack(sum((int(n) >> p & 1) << places[p] for p in range(10)) for n in numbers)
    assert core_columns(family_of(wide).columns, states)[1].toarray() == pytest.approx(matrix, abs=1e-12)


@pytest.mark.parametrize("electrons", [(2, 2), (3, 2)])
def test_each_level_has_its_spin_and_irrep(electrons):
    values, spins, irreps = levels(electrons)
    found = mpimc.solve(molecule(IRREPS, electrons, irreps=np.add(IRREPS, 1)), eigenpairs=6)
    assert found.direct and found.eigenvalues == pytest.approx(values[:6])
    assert [*found.labels] == [
        {"spin": s, "irrep": r + 1} for s, r in zip(spins[:6], irreps[:6], strict=True)
    ]
    unnamed = [labels["irrep"] for labels in mpimc.exact(molecule(IRREPS, electrons), 6).labels]
    assert np.array_equal(np.equal.outer(unnamed, unnamed), np.equal.outer(irreps[:6], irreps[:6]))


@pytest.mark.parametrize(("spin", "irrep"), [(0, None), (1, None), (None, 3), (0, 2), (2, 1)])
def test_a_spin_and_an_irrep_narrow_the_levels(spin, irrep):
    values, spins, irreps = levels((2, 2))
    wanted = values[((spins == spin) | (spin is None)) & ((irreps == irrep) | (irrep is None))][:3]
    operator = molecule(IRREPS, 4, irreps=IRREPS, spin=spin, irrep=irrep)
    assert mpimc.exact(operator, len(wanted)).eigenvalues == pytest.approx(wanted)


def test_levels_of_different_spin_and_one_energy_get_no_spin():
    """Two atoms far apart, whose singlet and triplet the solver may mix."""
    from mpimc.families.molecules.determinants import spin_of

    states = np.array([[0b1001], [0b0110]], np.uint64)
    assert {spin_of(states, np.array([1.0, sign]), 2) for sign in (1, -1)} == {0, 1}
    assert spin_of(states, np.array([1.0, 0.0]), 2) is None


@pytest.mark.parametrize("spins", [1, 2])
def test_the_lowest_orbitals_are_frozen_wherever_they_are_listed(spins):
    h, eri = integrals(IRREPS, spins=spins)
    states, matrix, _ = by_definition(h, eri, (3, 2))
    full = states & 0b100001 == 0b100001
    backwards = {"one_body": np.flip(h, (-1, -2)), "two_body": np.flip(eri, (-1, -2, -3, -4))}
    found = mpimc.exact(mpimc.MolecularOperator(**backwards, electrons=(3, 2), constant=1.5, frozen=1), 3)
    assert found.eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix[full][:, full])[:3])


def test_packed_integrals_are_the_same_operator():
    h, eri = integrals(IRREPS)
    fourfold = eri[np.tril_indices(5)][:, *np.tril_indices(5)]
    forms = eri, eri.reshape(25, 25), fourfold, fourfold[np.tril_indices(15)]
    operators = [mpimc.MolecularOperator(one_body=h, two_body=form, electrons=4) for form in forms]
    assert len({family_of(operator).fingerprint() for operator in operators}) == 1
    assert mpimc.check(operators[0]).passed


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"two_body": integrals(IRREPS)[1].transpose(0, 2, 1, 3)}, "chemists' order"),
        ({"two_body": np.zeros(100)}, "625 entries"),
        ({"one_body": np.triu(np.ones((5, 5)))}, "not symmetric"),
        ({"one_body": 1j * np.eye(5)}, "complex"),
        ({"one_body": np.full((5, 5), np.nan)}, "finite"),
        ({"electrons": (6, 1)}, "do not fit"),
        ({"electrons": (3, 1), "spin": 0}, "cannot have the spin 0"),
        ({"spin": 0.5}, "cannot have the spin 1/2"),
        ({"frozen": 3}, "cannot freeze"),
        ({"irreps": [1, 1, 2, 1, 1]}, "not a symmetry"),
        ({"irreps": IRREPS, "irrep": 7}, "no determinant"),
    ],
)
def test_bad_input_is_refused(change, words):
    h, eri = integrals(IRREPS)
    with pytest.raises(mpimc.InputError, match=words):
        mpimc.exact(mpimc.MolecularOperator(**{"one_body": h, "two_body": eri, "electrons": 4} | change))
