"""Parts of a job with different pilots give one answer."""

import numpy as np
import pytest
from synthetic import correlated, series_of

from mpimc.interface.tuning import Doubt, Tuning
from mpimc.statistics.analysis import analyse
from mpimc.statistics.combination import combined
from mpimc.statistics.question import Question

ENERGIES = np.array([-3.0, -2.5])


def part(seed, shift=0.0, count=640, noise=1e-2, energies=ENERGIES, doubts=None):
    """It iterates shift - H."""
    Q = np.eye(2) * (shift - energies + noise * correlated((count, 2), 0.0, seed))[:, None]
    tuning = Tuning(rates=np.array([0, 0.2, 1]), shift=shift, sign=-1.0, doubts=doubts)
    return analyse([series_of(Q)], Question(2, "lowest", tuning))


def scaled(analysis):
    names = ("values", "errors", "gaps", "gap_errors")
    return [getattr(analysis, name) * np.exp(analysis.log_scale) for name in names]


def test_the_mean_of_two_parts_has_a_smaller_error_that_is_calibrated():
    z, gains = [], []
    for seed in range(60):
        parts = [part(2 * seed), part(2 * seed + 1, shift=4.0)]
        values, errors, gaps, gap_errors = scaled(combined(parts, "lowest"))
        z.append([*(values - ENERGIES) / errors, *(gaps - 0.5) / gap_errors])
        gains.append(errors / scaled(parts[0])[1])
    assert np.std(z, axis=0) == pytest.approx(0.95, abs=0.3)
    assert np.mean(gains) == pytest.approx(0.5**0.5, rel=0.1)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("count", [1, 8])
def test_a_flagged_part_with_a_tiny_error_changes_nothing(order, count):
    good, flagged = part(1), part(2, shift=4.0, count=count, noise=1e-6, energies=ENERGIES + 0.1)
    found = combined([good, flagged][::order], "lowest")
    assert found.reliable().all() and not flagged.reliable().any()
    np.testing.assert_allclose(np.concatenate(scaled(found)), np.concatenate(scaled(good)), rtol=1e-12)


def test_two_flagged_parts_stay_flagged():
    assert not combined([part(1, count=8), part(2, count=10)], "lowest").reliable().any()


def test_reliable_parts_that_disagree_give_the_later_value_and_a_flag():
    later = part(2, energies=ENERGIES - [0, 0.1])
    found = combined([part(1), later], "lowest")
    assert found.reliable().tolist() == [True, False]
    assert scaled(found)[0][1] == pytest.approx(scaled(later)[0][1], rel=1e-12)


@pytest.mark.parametrize(("move", "reliable"), [(-0.1, False), (0.1, True)])
def test_a_sound_value_of_doubtful_place_disproves_only_a_higher_energy(move, reliable):
    later = part(2, energies=ENERGIES + move, doubts=[Doubt(0, "a well may be missing")])
    assert combined([part(1), later], "lowest").reliable().tolist() == [reliable] * 2
