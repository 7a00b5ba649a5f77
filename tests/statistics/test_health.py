"""Which ties in size are taken for a symmetry, and which leave the order in doubt."""

import numpy as np
import pytest

from mpimc.statistics.health import ITERATIONS, PARTICLES, contested

TURN = np.exp(2j * np.pi / 3)


@pytest.mark.parametrize(
    ("values", "error", "is_doubted"),
    [
        ([1, 0.3, -0.3], 5e-4, False),
        ([1, 0.3, -0.3], 5e-3, True),
        ([1, TURN, TURN**2], 5e-4, False),
        ([1, 0.3 * TURN, 0.3 * TURN**2], 5e-4, False),
        ([1, 0.3 * TURN, 0.3 * TURN**2, -0.301], 5e-4, True),
        ([1, 0.3 * TURN, 0.3 * TURN**2, -0.29], 5e-4, False),
        ([1, 0.3, 0.3 * TURN, 0.3 * TURN**2], 1e-9, False),
    ],
)
def test_a_tie_is_trusted_only_where_chance_would_hardly_give_it(values, error, is_doubted):
    values = np.array(values, complex)
    findings = contested(values, abs(values), np.full(len(values), error), np.arange(2))
    assert [finding.affected.tolist() for finding in findings] == [[False, True]] * is_doubted


def test_a_value_is_doubted_if_it_ties_with_the_opposite_of_one_that_it_just_fails_to_tie_with():
    values = np.array([1, 0.9954, -0.9999, -0.9955], complex)
    (finding,) = contested(values, abs(values), np.full(4, 8e-4), np.arange(2))
    assert finding.affected.tolist() == [False, True]


@pytest.mark.parametrize(("error", "remedy"), [(2e-3, ITERATIONS), (2e-2, PARTICLES)])
def test_a_run_goes_on_for_an_order_that_it_can_soon_settle(error, remedy):
    values = np.array([1, 0.3, -0.29], complex)
    (finding,) = contested(values, abs(values), np.full(3, error), np.arange(2))
    assert finding.remedy == remedy
