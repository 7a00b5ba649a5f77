"""Products of factors in a sector, and their exact expectation values, against dense matrices."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import mpimc
from mpimc import FactorOperator, Symmetry
from mpimc.families.factors import sectors

HEXAGON = np.array([[1, 1], [1, 0]])


def step(sites, momentum, by=1):
    return Symmetry(sites=np.roll(range(sites), -by), eigenvalue=np.exp(-2j * np.pi * momentum * by / sites))


def dense(layers, sites):
    rows, product = np.array(list(itertools.product((0, 1), repeat=sites))), np.eye(2**sites)
    for layer in layers:
        parts = [
            table[(*rows[:, new].T[:, :, None], *rows[:, old].T[:, None, :])] for new, old, table in layer
        ]
        product = np.prod(np.broadcast_arrays(*parts), axis=0) @ product
    return rows, product


def bricks(sites, table):
    return [[(((x, (x + 1) % sites),) * 2 + (table,)) for x in range(first, sites, 2)] for first in (0, 1)]


def hard_hexagons(sites):
    """The fugacity sits in the table of one of a site's bonds."""
    within = [((x, (x + 1) % sites), (), HEXAGON * [[1], [2.5]]) for x in range(sites)]
    return [within + [((x,), ((x + d) % sites,), HEXAGON) for x in range(sites) for d in (0, 1)]]


def hard_squares(sites):
    return [[factor for factor in hard_hexagons(sites)[0] if factor[1] in ((), factor[0])]]


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize(
    ("layers", "symmetry"),
    [
        (bricks(6, np.random.default_rng(1).random((2,) * 4)), step(6, 1, by=2)),
        (hard_hexagons(6), step(6, 1)),
        (hard_squares(6), Symmetry(sites=range(5, -1, -1))),
        (hard_squares(6), Symmetry(sites=range(6))),
    ],
    ids=["bricks", "hexagons", "squares mirrored", "squares"],
)
def test_values_and_expectation_values_are_those_of_the_projected_matrix(layers, symmetry, diagonal):
    rows, matrix = dense(layers, 6)
    local = np.random.default_rng(2).normal(size=(4, 4)) * (np.eye(4) if diagonal else 1)
    moved = np.eye(64)[:, rows[:, np.argsort(symmetry.sites)] @ 2 ** np.arange(5, -1, -1)]
    basis = scipy.linalg.null_space(moved - symmetry.eigenvalue * np.eye(64))
    values, left, right = scipy.linalg.eig(basis.conj().T @ matrix @ basis, left=True)
    left, right = basis @ left, basis @ right
    means = np.diag(left.conj().T @ np.kron(local, np.eye(16)) @ right) / np.diag(left.conj().T @ right)
    found = mpimc.exact(
        FactorOperator(sites=6, layers=layers, symmetries=[symmetry], expectations={"O": [((0, 1), local)]})
    )
    order = [abs(values - value).argmin() for value in found.eigenvalues]
    assert found.eigenvalues == pytest.approx(values[order])
    assert abs(found.eigenvalues) == pytest.approx(np.sort(abs(values))[:-3:-1])
    assert found.expectations["O"].values == pytest.approx(means[order])


def test_symmetries_are_tested_on_the_allowed_rows_of_a_wide_layer():
    mirror = Symmetry(sites=range(47, -1, -1))
    assert mpimc.check(FactorOperator(sites=48, layers=hard_squares(48), symmetries=[mirror])).passed
    for layers, symmetry in (
        (hard_hexagons(48), mirror),
        (bricks(48, np.arange(16.0).reshape((2,) * 4)), step(48, 0)),
    ):
        with pytest.raises(mpimc.InputError, match="not a symmetry"):
            mpimc.exact(FactorOperator(sites=48, layers=layers, symmetries=[symmetry]))


def test_a_small_product_may_have_a_symmetry_that_its_layers_lack(monkeypatch):
    layers = bricks(4, np.diag([2.0, 1, 1, 3]).reshape((2,) * 4))
    assert mpimc.exact(
        FactorOperator(sites=4, layers=layers, symmetries=[step(4, 1)]), 1
    ).eigenvalues == pytest.approx([9])
    monkeypatch.setattr(sectors, "SMALL_SPACE", 0)
    with pytest.raises(mpimc.InputError, match="with each layer"):
        mpimc.exact(FactorOperator(sites=4, layers=layers, symmetries=[step(4, 1)]))


@pytest.mark.parametrize(
    ("start", "symmetry"), [([0] * 4, step(4, 1, by=2)), ([1, 0, 0, 0], Symmetry(states=[1, 0]))]
)
def test_an_empty_sector_says_so(start, symmetry):
    six_vertex = np.array([[1, 0, 0, 0], [0, 1, 2, 0], [0, 2, 1, 0], [0, 0, 0, 1]]).reshape((2,) * 4)
    for solver in (mpimc.exact, lambda operator: mpimc.solve(operator, particles=100)):
        with pytest.raises(mpimc.InputError, match="empty"):
            solver(FactorOperator(sites=4, layers=bricks(4, six_vertex), start=start, symmetries=[symmetry]))
