import functools

import numpy as np
import pytest
from in_process import cli
from products_of_factors import dense_product
from scipy.linalg import expm

import mpimc

SZ, RAISE = np.diag([0.5, -0.5]), np.array([[0.0, 1], [0, 0]])


def trotter_weight(spins, temperature, anisotropy, field, trotter):
    """(exp(-H_even / TM) exp(-H_odd / TM))^M of a ring, from spin matrices."""

    def on(*placed):
        return functools.reduce(np.kron, [dict(placed).get(site, np.eye(2)) for site in range(spins)])

    def bond(i, j):
        hop = on((i, RAISE), (j, RAISE.T))
        return (hop + hop.T) / 2 + anisotropy * on((i, SZ), (j, SZ)) - field * (on((i, SZ)) + on((j, SZ))) / 2

    halves = (sum(bond(i, (i + 1) % spins) for i in range(first, spins, 2)) for first in (0, 1))
    even, odd = (expm(-half / (temperature * trotter)) for half in halves)
    return np.linalg.matrix_power(even @ odd, trotter)


def test_the_trace_of_a_power_is_the_partition_function_of_a_ring():
    options = {"temperature": 0.7, "anisotropy": 0.6, "field": 0.3, "trotter": 3}
    all_sectors = mpimc.FactorOperator(sites=6, layers=mpimc.model("xxz", **options).layers)
    matrix = dense_product(all_sectors)[1]
    assert np.trace(matrix @ matrix @ matrix) == pytest.approx(
        np.trace(trotter_weight(6, **options)), rel=1e-12
    )


@pytest.mark.parametrize("correlation", ["longitudinal", "transverse"])
@pytest.mark.parametrize(("field", "trotter"), [(0, 1), (0, 4), (0, 5), (0.4, 4), (-1.5, 5)])
def test_the_closed_form_of_the_xx_chain_is_what_contraction_gives(correlation, field, trotter):
    chain = mpimc.model(
        "xxz", temperature=0.4, anisotropy=0, field=field, trotter=trotter, correlation=correlation
    )
    found = mpimc.exact(chain, eigenpairs=min(2, trotter))
    known = np.isfinite(found.exact)
    assert known[0]
    np.testing.assert_allclose(found.eigenvalues[known], found.exact[known], rtol=1e-9)


def test_the_quantities_approach_those_of_the_xx_chain():
    """At T = 1 the error of eight Trotter steps is below a part in a hundred."""
    found = cli("exact xxz --temperature 1 --anisotropy 0 --trotter 8 --json").json["derived"]
    energies = np.cos(np.linspace(0, np.pi, 64, endpoint=False))
    assert found["free_energy"]["value"] == pytest.approx(-np.log(2 * np.cosh(energies / 2)).mean(), rel=1e-3)
    assert found["longitudinal_length"]["value"] == pytest.approx(1 / (2 * np.arcsinh(np.pi)), rel=1e-2)
