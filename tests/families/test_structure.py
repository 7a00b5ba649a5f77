"""What a family says of its signs and its period holds for its spectrum."""

import numpy as np
import pytest

import mpimc
from mpimc.interface.family import family_of
from mpimc.interface.structure import Structure
from mpimc.models.files import operator_of


def cyclic(period, seed, size=24):
    """Positive elements lead from each class of states to the next. The states are shuffled."""
    random = np.random.default_rng(seed)
    classes = random.permutation(size) % period
    return random.random((size, size)) * (classes[:, None] == (classes + 1) % period)


def structure(matrix, which=None):
    return family_of(operator_of(matrix, which)).structure()


@pytest.mark.parametrize("period", [1, 2, 3, 4])
def test_the_period_and_the_signs_are_found_in_any_gauge(period):
    signs = np.random.default_rng(0).choice([-1, 1], 24)
    matrix = cyclic(period, 1) * np.outer(signs, signs)
    assert structure(matrix) == Structure(sign_problem=False, known_places=1, period=period)
    values = np.linalg.eigvals(matrix)
    assert abs(values[:, None] * np.exp(2j * np.pi / period) - values).min(axis=1).max() < 1e-8


def test_one_element_breaks_a_period_or_makes_a_sign_problem():
    looped, frustrated = cyclic(2, 1), cyclic(2, 1)
    looped[7, 7] = 1e-9
    frustrated[np.unravel_index(frustrated.argmax(), frustrated.shape)] *= -1
    assert structure(looped) == Structure(known_places=1)
    assert structure(frustrated) == Structure(sign_problem=True, period=2)


def test_the_wanted_end_of_the_spectrum_says_which_sign_is_harmless():
    triangle = np.ones((3, 3)) - np.diag([5, 0, -5])
    assert [structure(triangle, which).sign_problem for which in ("highest", "lowest")] == [False, True]
    assert structure(-cyclic(1, 1)) == Structure()  # its leading value is negative
    assert structure(np.diag([1.0, 2, 3]), "lowest") == Structure(known_places=1)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("ising2d", {"size": 6, "coupling": -0.5}, Structure(known_places=1)),
        ("heisenberg", {"size": 6}, Structure(known_places=1)),
        ("heisenberg", {"size": 6, "momentum": 1}, Structure()),
        ("heisenberg", {"size": "3x3"}, Structure(sign_problem=True)),
    ],
)
def test_operators_on_sites(name, options, expected):
    assert family_of(mpimc.model(name, **options)).structure() == expected


def test_a_walk_by_odd_steps_gives_its_opposite_pair_in_order(never_direct):
    def sample(state, random):
        return (state + 2 * int(4 * mpimc.uniform(random)) + 37) % 40, 1.0 + state / 80

    result = mpimc.solve(mpimc.SampledOperator(dimension=40, sample=sample), particles=2000, seed=1)
    assert result.reliable.all() and abs(result.eigenvalues.sum()) < 4 * result.errors.sum()
    assert result.eigenvalues[0] > 0
