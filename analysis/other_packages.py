"""Compares the matrices that mpimc reads from OpenFermion, Qiskit and NetKet with those packages' own.

They are too heavy for the test suite. Install them and pytest, and run `pytest analysis/other_packages.py`.
"""

import numpy as np
import pytest

import mpimc


def matrix_of(operator: mpimc.TermOperator, digits: np.ndarray | None = None) -> np.ndarray:
    """Over those states, by default all with site 0 the most significant."""
    space = operator._space
    digits = np.indices(space.sizes).reshape(space.sites, -1).T if digits is None else digits
    places = {tuple(state): place for place, state in enumerate(digits.tolist())}
    matrix = np.zeros((len(digits),) * 2, complex)
    for first, ends, rows, values in operator._tables.columns(space.pack(digits)):
        columns = first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        matrix[[places[tuple(row)] for row in space.for_user(rows).tolist()], columns] = values
    return matrix


@pytest.mark.parametrize("seed", range(4))
def test_openfermion(seed: int) -> None:
    import openfermion as of

    random = np.random.default_rng(seed)

    def number() -> complex:
        return complex(*random.normal(size=2))

    def ladders(modes: int) -> tuple:
        return tuple(map(tuple, random.integers((modes, 2), size=(random.integers(5), 2)).tolist()))

    qubits, fermions = of.QubitOperator("Z5"), of.FermionOperator("6^ 0")
    bosons, majoranas = of.BosonOperator("2^ 2"), of.MajoranaOperator((9,))
    for _ in range(8):
        qubits += of.QubitOperator(
            [(int(i), "XYZ"[random.integers(3)]) for i in random.integers(6, size=4)], number()
        )
        fermions += of.FermionOperator(ladders(4), number())  # modes 4 and 5 are only passed
        bosons += of.BosonOperator(ladders(3), number())
        majoranas += of.MajoranaOperator(
            tuple(random.integers(10, size=random.integers(5)).tolist()), number()
        )
    ising = of.IsingOperator("Z0 Z2", 0.3) + of.IsingOperator("Z1")
    for given, expected in [
        (qubits, qubits),
        (fermions, fermions),
        (majoranas, of.jordan_wigner(majoranas)),
        (ising, of.QubitOperator("0.3 [Z0 Z2] + [Z1]")),
        *((each, each) for each in (
            of.random_interaction_operator(5, real=seed % 2, seed=seed),
            of.random_quadratic_hamiltonian(4, seed=seed),
            of.random_diagonal_coulomb_hamiltonian(4, seed=seed),
        )),
    ]:  # fmt: skip
        found = matrix_of(mpimc.TermOperator(terms=given))
        np.testing.assert_allclose(found, of.get_sparse_operator(expected).toarray(), atol=1e-12)
    found = matrix_of(mpimc.TermOperator(terms=bosons, site_states=4))
    np.testing.assert_allclose(found, of.boson_operator_sparse(bosons, 4).toarray(), atol=1e-12)


def test_a_molecule_in_pauli_strings_keeps_its_electrons() -> None:
    import openfermion as of

    molecule = of.random_interaction_operator(7, expand_spin=True, real=True, seed=1)
    paulis = mpimc.TermOperator(terms=of.jordan_wigner(molecule), count=3)
    block = of.get_number_preserving_sparse_operator(
        of.normal_ordered(of.get_fermion_operator(molecule)), 14, 3
    )
    assert len(paulis._conserved) == 2 and paulis._tables.symmetric and paulis._tables.dtype is float
    assert mpimc.exact(paulis, 4).eigenvalues == pytest.approx(np.linalg.eigvalsh(block.toarray())[:4])


@pytest.mark.parametrize("seed", range(4))
def test_qiskit(seed: int) -> None:
    from qiskit.quantum_info import SparsePauliOp

    random = np.random.default_rng(seed)
    labels = [random.choice(["", "-", "i"]) + "I" + "".join(random.choice([*"IXYZ"], 5)) for _ in range(12)]
    given = SparsePauliOp(labels, random.normal(size=12))
    found = matrix_of(mpimc.TermOperator(terms=given), np.indices([2] * 6).reshape(6, -1).T[:, ::-1])
    np.testing.assert_allclose(found, given.to_matrix(), atol=1e-12)


def test_netket() -> None:
    import netket as nk

    random, ring = np.random.default_rng(0), nk.graph.Chain(4)
    mixed = nk.hilbert.Spin(1 / 2) * nk.hilbert.Fock(3) * nk.hilbert.Spin(1)
    halves = nk.hilbert.Spin(1 / 2, 4)
    for given in [
        nk.operator.LocalOperator(
            mixed,
            [random.normal(size=(6, 6)), 1j * random.normal(size=(4, 4))],
            [[2, 0], [1]],
            0.3,
            dtype=complex,
        ),
        nk.operator.spin.sigmap(halves, 0) * nk.operator.spin.sigmay(halves, 3) + 2,
        nk.operator.Heisenberg(nk.hilbert.Spin(1 / 2, 4, total_sz=1), ring),
        nk.operator.Heisenberg(nk.hilbert.Spin(1 / 2, 4, total_sz=1, inverted_ordering=True), ring),
        nk.operator.Ising(halves, ring, h=0.7),
        nk.operator.Ising(halves, ring, h=0.7) + nk.operator.spin.sigmaz(halves, 1),
        nk.operator.PauliStrings(halves, ["XYIZ", "ZIII"], [0.4, 1.0]),
        nk.operator.SumOperator(
            nk.operator.PauliStrings(halves, ["XYIZ"]),
            nk.operator.spin.sigmap(halves, 1),
            coefficients=[2.0, 0.5],
        ),
        nk.operator.BoseHubbard(nk.hilbert.Fock(3, 4, n_particles=5), ring, U=2.0),
        nk.operator.FermionOperator2nd(
            nk.hilbert.SpinOrbitalFermions(4), ["3^ 0", "0 2", "1^ 1"], [1, 2j, 3], 0.5
        ),
    ]:
        operator, space = mpimc.TermOperator(terms=given), given.hilbert
        digits = np.asarray(space.states_to_local_indices(space.all_states()))
        np.testing.assert_allclose(matrix_of(operator, digits), given.to_dense(), atol=1e-12)
        assert mpimc.exact(given, 1).dimension == space.n_states


def test_they_are_solved_as_they_are() -> None:
    import netket as nk
    import openfermion as of
    from qiskit.quantum_info import SparsePauliOp

    bonds = [(i, (i + 1) % 10) for i in range(10)]
    expected = mpimc.exact(mpimc.model("tfim", size=10, field=1.5), 1).eigenvalues
    for given in [
        of.QubitOperator(" + ".join(f"-1 [Z{i} Z{j}] + -1.5 [X{i}]" for i, j in bonds)),
        SparsePauliOp.from_sparse_list(
            [("ZZ", b, -1) for b in bonds] + [("Y", b[:1], 1.5) for b in bonds], 10
        ),
        nk.operator.Ising(nk.hilbert.Spin(1 / 2, 10), nk.graph.Chain(10), h=1.5, J=-1).to_local_operator(),
    ]:
        run = mpimc.solve(given, eigenpairs=1, particles=1000, iterations=300, seed=1)
        assert not run.direct and abs(run.eigenvalues - expected) < 5 * run.errors
        assert mpimc.exact(given, 1, which="highest").eigenvalues == pytest.approx(-expected)
        assert mpimc.check(given).passed


def test_what_is_not_taken_is_named() -> None:
    import netket as nk
    import openfermion as of
    import sympy
    from qiskit.circuit import Parameter
    from qiskit.quantum_info import SparsePauliOp

    for given, cause in [
        (of.BosonOperator("0^ 0"), "cut-off"),
        (of.QuadOperator("q0"), "QuadOperator is not taken"),
        (of.QubitOperator("Z0", sympy.Symbol("J")), "not a number"),
        (SparsePauliOp(["Z"], np.array([Parameter("J")])), "not a number"),
        (
            nk.operator.fermion.number(
                nk.hilbert.SpinOrbitalFermions(3, 1 / 2, n_fermions_per_spin=(1, 2)), 0, 1
            ),
            "give a start",
        ),
    ]:
        with pytest.raises(mpimc.InputError, match=cause):
            mpimc.exact(given, 1)
