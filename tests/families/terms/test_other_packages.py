"""Stand-ins for other packages' classes. analysis/other_packages.py tests the real ones."""

import numpy as np
import pytest
from sums_of_terms import X, Y, Z, by_columns

import mpimc

x, y, z, n, create, remove = map(mpimc.site_operator, ("x", "y", "z", "n", "c+", "c"))


def stand_in(package, name, **attributes):
    return type(name, (), {"__module__": f"{package}.inner", **attributes})()


def symbolic(name, terms):
    return stand_in("openfermion", f"{name}Operator", terms=terms)


def local(matrix, sites, **space):
    hilbert = stand_in("netket", "Spin", **space)
    return stand_in(
        "netket", "LocalOperator", hilbert=hilbert, constant=2, acting_on=[sites], operators=[matrix]
    )


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (symbolic("Qubit", {((0, "X"), (2, "Y")): 0.5, (): 2}), x(0) * y(2) / 2 + 2),
        (symbolic("Fermion", {((2, 1), (0, 0)): 1j}), 1j * create(2) * remove(0)),
        (symbolic("Majorana", {(0, 5): 1}), 1j * (create(0) + remove(0)) * (create(2) - remove(2))),
        (
            stand_in(
                "openfermion", "PolynomialTensor", n_qubits=3, n_body_tensors={(): 2, (1, 0): np.eye(3, k=2)}
            ),
            2 + create(0) * remove(2),
        ),
        (stand_in("qiskit", "SparsePauliOp", num_qubits=3, to_list=lambda _: [("IYZ", 3)]), 3 * z(0) * y(1)),
        (
            stand_in(
                "netket",
                "FermionOperator2ndBase",
                hilbert=stand_in("netket", "SpinOrbitalFermions", shape=(2, 2, 2)),
                operators={((2, 1), (0, 0)): 3, (): 1},
            ),
            1 + 3 * create(2) * remove(0),
        ),
        (local(np.kron(X, Z), (2, 0), shape=(2, 2, 2)), 2 + x(2) * z(0)),
    ],
)
def test_the_matrix_is_that_of_our_own_spelling(given, expected):
    ours = mpimc.TermOperator(sites=3, terms=expected, fermions=True)
    np.testing.assert_allclose(by_columns(mpimc.TermOperator(terms=given)._tables), by_columns(ours._tables))
    assert mpimc.check(given).passed


def test_bosons_take_the_cut_off_of_their_site():
    bosons = symbolic("Boson", {((1, 1), (1, 0)): 1})
    found = mpimc.exact(mpimc.TermOperator(site_states=[2, 5], terms=[bosons, z(0)], which="highest"), 1)
    assert found.eigenvalues == pytest.approx([5])
    with pytest.raises(mpimc.InputError, match="cut-off"):
        mpimc.exact(bosons)


def test_a_fixed_sz_becomes_a_count():
    constraint = stand_in("netket", "SumConstraint", sum_value=1)
    space = {
        "shape": (2, 2, 2),
        "size": 3,
        "local_states": [1, -1],
        "constrained": True,
        "constraint": constraint,
    }
    found = mpimc.solve(local(np.kron(X, X) + np.kron(Y, Y), (0, 1), **space), which="highest", eigenpairs=1)
    assert found.sector == "count = 1" and found.eigenvalues == pytest.approx([4])
