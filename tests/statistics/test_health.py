"""Every row of the table of checks has a trigger, and a place in the manual."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag
from synthetic import correlated, noisy, of_trials, question_about, series_of

from mpimc.interface.structure import Structure
from mpimc.interface.tuning import Doubt, Rung, Tuning
from mpimc.statistics.analysis import analyse, best_rung
from mpimc.statistics.combination import combined
from mpimc.statistics.health import CHECKS
from mpimc.statistics.lags import FIRST_EXCURSION, Lags
from mpimc.statistics.order import Order
from mpimc.statistics.question import Question

MANUAL = (Path(__file__).parents[2] / "docs" / "results.md").read_text("utf-8")
PAIR = np.diag([1, 0.8])


def verdict(series, eigenpairs=2, rates=(0, 0.2, 1), **tuning):
    return analyse([series], Question(eigenpairs, "magnitude", Tuning(rates=np.array(rates), **tuning)))


def by_the_paper(series):
    return analyse([series], Question(2, "magnitude", Tuning()))


def with_noise(values, sizes, count=640):
    return series_of(np.diag(values) + np.diag(sizes) * correlated((count, len(values), len(values)), 0.0, 1))


def with_an_outlier():
    Q = noisy(PAIR).Q
    Q[500, 0, 0] += 0.5
    return series_of(Q)


def with_equal_vectors():
    return dataclasses.replace(noisy(PAIR), P=np.ones((640, 2, 2)), Q=np.ones((640, 2, 2)))


def with_an_echo():
    choices = 0.1 * correlated((3100, 1, 1), 0.0, 1)
    return series_of(np.exp(choices[100:] + choices[50:-50] + choices[:-100]))


def with_growing_norms():
    return dataclasses.replace(noisy(PAIR), norms=np.exp(np.linspace(0, 2, 640))[:, None] * [1, 1])


def of_poor_trials():
    """The second value goes on rising with age, as a level that the trial vectors lack takes over."""
    series = of_trials([1, 0.8], 1e-4, 1)
    ages = (np.arange(600)[:, None] - 3 * np.arange(3)) % 9
    return dataclasses.replace(series, young_Q=series.young_Q * (1 + 0.01 * ages[:, None]))


def walked(count, slope=0.0):
    """An expectation value of 0.5, which moves by `slope` with each iteration of forward walking."""
    values = 0.5 + slope * (np.arange(count) % 18) + 1e-3 * correlated(count, 0.0, 2)
    weights = np.column_stack([np.ones(count), values])[:, None]
    series = dataclasses.replace(noisy(np.eye(1), count), stride=3, probe_P=weights)
    return analyse([series], Question(1, "magnitude", Tuning(rates=np.array([0, 0.5])), parts=(("O", 1),)))


def responded(count, rate=0.5, decay=0.5, outlier=0.0):
    """A correlation exp(-decay × t) in layers, where the pilot saw `rate`."""
    rates = np.array([0, rate])
    lags = Lags.planned(rates, 2.0, 0.0, 1)
    excursions = len(range(FIRST_EXCURSION * lags.spacing, count, lags.spacing))
    readings = np.zeros((excursions, 1, 2 * lags.bins + 1, len(lags.ages), 4, 1))
    noise = (
        1e-4 * correlated((excursions, 2 * lags.bins), 0.0, 3)
        + outlier * (np.arange(excursions) == 90)[:, None]
    )
    readings[..., 0, 0] = 1
    readings[:, 0, :-1, :, 3, 0] = (lags.kernels() @ np.exp(-decay * np.arange(lags.edges[-1])) + noise)[
        ..., None
    ]
    series = dataclasses.replace(
        noisy(np.eye(1), count), excursion_P=readings, excursion_logs=0 * readings[..., 0, 0]
    )
    return analyse([series], Question(1, "magnitude", Tuning(rates=rates), responses=(("O", 1),), lags=lags))


def tied(noise):
    return verdict(with_noise([1, 0.8, -0.79], [1e-3, 1e-3, noise]), rates=(0, 0.2, 0.2, 9))


def of_rotations():
    return series_of(np.diag([1, 0.99]) + 0.01 * correlated((640, 2, 2), 0.0, 1))


def with_a_noisy_denominator():
    """The mean of Q / P is above the ratio of the means."""
    series = noisy(PAIR, 4000)
    return dataclasses.replace(series, P=series.P * (1 + 0.04 * correlated((4000, 1, 1), 0.0, 2)))


def climbed(values, sound=True):
    """A run with initiators whose value is 1, after rungs with these."""
    rungs = [Rung(1, np.array([x]), np.array([1e-4]), np.zeros(1), np.array([sound]), []) for x in values]
    return verdict(noisy(np.eye(1)), 1, (0, 1), initiators=True, least_bias=np.zeros(1), ladder=rungs)


TRIGGERS = {
    "unmeasured_bias": lambda: climbed([1.01]),
    "unbounded_bias": lambda: climbed([1.02, 1.01]),
    "vast_bias": lambda: climbed([5.0, 2.0]),
    "unsound_rung": lambda: best_rung(verdict(noisy(PAIR, 2), 1), climbed([1.1], sound=False).question),
    "no_iterations": lambda: verdict(noisy(PAIR, 2)),
    "no_test_function": lambda: verdict(noisy(PAIR), eigenpairs=3),
    "collapsed": lambda: verdict(with_equal_vectors()),
    "contaminated": lambda: verdict(with_equal_vectors()),
    "too_short": lambda: verdict(noisy(PAIR, 12)),
    "rare_events": lambda: verdict(with_an_outlier()),
    "noisy_mixing": lambda: verdict(with_noise([1, 0.8], [1e-3, 0.1])),
    "no_signal": lambda: analyse([of_trials([1, 0.8], 30, 1)], question_about([1, 0.8], 2, 0.4)),
    "few_ancestors": lambda: verdict(with_an_echo(), 1, (0, 0.5)),
    "drifting": lambda: analyse([of_poor_trials()], question_about([1, 0.8], 2, 0.4)),
    "spreading": lambda: verdict(with_growing_norms()),
    "lost_level": lambda: verdict(with_noise([1, 0.1, 0.5], [1e-3, 4, 1e-3]), rates=(0, 0.01, 0.7, 9)),
    "lost_well": lambda: analyse([of_trials([1, 0.42], 1e-4, 1)], question_about([1, 0.87], 1, 0.4)),
    "complex_roots": lambda: by_the_paper(of_rotations()),
    "paper_bias": lambda: by_the_paper(with_a_noisy_denominator()),
    "pilot_doubt": lambda: verdict(noisy(PAIR), doubts=[Doubt(1, "a level may be missing")]),
    "disproved": lambda: verdict(noisy(PAIR), bound=1.01),
    "near_tie": lambda: tied(0.07),
    "close_tie": lambda: tied(0.3),
    "few_windows": lambda: walked(150),
    "walking_drift": lambda: walked(2000, slope=0.01),
    "few_excursions": lambda: responded(40),
    "rare_excursions": lambda: responded(640, outlier=0.1),
    "response_drift": lambda: responded(640, decay=0.05),
    "lasting_correlation": lambda: responded(70_000, rate=5e-5),
    "discordant": lambda: combined([verdict(noisy(PAIR)), verdict(noisy(1.01 * PAIR))], "magnitude"),
    "follower": lambda: verdict(with_an_outlier()),
}


def findings_of(analysis):
    return [*analysis.findings, *(finding for _, finding in analysis.measured_findings)]


@pytest.mark.parametrize("name", CHECKS)
def test_each_check_is_triggered_and_takes_the_trust_away(name):
    analysis = TRIGGERS[name]()
    (finding,) = [finding for finding in findings_of(analysis) if finding.check is CHECKS[name]]
    assert not analysis.reliable(*findings_of(analysis))[finding.affected].any()
    assert finding.cause and finding.remedy and "{" not in finding.cause + finding.remedy


@pytest.mark.parametrize(
    "sound",
    [
        lambda: verdict(noisy(PAIR)),
        lambda: verdict(noisy(PAIR), bound=1.0),
        lambda: by_the_paper(noisy(PAIR)),
        lambda: analyse([of_trials([1, 0.8], 1e-4, 1)], question_about([1, 0.8], 2, 0.4)),
        lambda: tied(1e-3),
        lambda: climbed([1.05, 1.01]),
        lambda: walked(2000),
        lambda: responded(640, decay=1.5),
        lambda: combined([verdict(noisy(PAIR)), verdict(noisy(PAIR, seed=2))], "magnitude"),
    ],
)
def test_the_same_series_without_their_faults_pass_every_check(sound):
    assert findings_of(sound()) == []


@pytest.mark.parametrize("name", CHECKS)
def test_each_check_has_a_reason_and_a_row_in_the_manual(name):
    check, (row,) = CHECKS[name], [line for line in MANUAL.splitlines() if line.startswith(f"| `{name}` |")]
    assert check.test.__doc__ and f"| {check.spoils.name.lower()} |" in row
    assert all(words in row for text in (check.cause, check.remedy) for words in re.split("{.*}", text))


@pytest.mark.parametrize("power", [0.3, 0.5, 1, 2])
def test_the_error_covers_a_bias_that_falls_as_a_power_of_the_population(power):
    found = climbed(1 + 0.01 * (np.array([16, 4]) ** power - 1))
    assert found.reliable()[0] and 1.1 * found.errors[0] * np.exp(found.log_scale) > 0.01


def test_the_error_covers_a_bias_at_its_turn():
    found = climbed([1.1, 1.0])
    assert found.reliable()[0] and found.errors[0] * np.exp(found.log_scale) > 0.01


TURN = np.exp(2j * np.pi / 3)


@pytest.mark.parametrize(
    ("values", "structure", "reliable"),
    [
        ([1, 0.3, -0.3], Structure(), [True, False]),  # however well they agree, it may be chance
        ([1, 0.3, -0.3, -1], Structure(period=2), [True, True, True, True]),
        ([1, -1], Structure(), [False, False]),
        ([1, -1], Structure(known_places=1), [True, True]),
        ([1, 0.3, 0.3 * TURN], Structure(period=3), [True, True, True]),
        ([1, 0.3, 0.3 * TURN], Structure(period=2), [True, False]),
        ([1, 0.3 * TURN], Structure(), [True, True]),  # a conjugate pair needs no symmetry
        # Two close values may both come before their opposites, or alternate with them.
        ([1, -1, 0.99999, -0.99999], Structure(known_places=1, period=2), [True, False]),
    ],
)
def test_a_tie_is_trusted_only_if_the_operator_accounts_for_it(values, structure, reliable):
    blocks = [[[z.real, -z.imag], [z.imag, z.real]] if z.imag else z.real for z in np.array(values, complex)]
    matrix = block_diag(*blocks)
    Q = matrix + 0.02 * np.eye(len(matrix)) * correlated((640, *matrix.shape), 0.0, 1)
    Q[:, 0, 0] = 1 + (Q[:, 0, 0] - 1) / 4
    tuning = Tuning(rates=np.r_[np.zeros(len(matrix)), 9.0])
    found = analyse([series_of(Q)], Question(len(reliable), "magnitude", tuning, structure=structure))
    ties = [f.affected for f in found.findings if f.check in (CHECKS["near_tie"], CHECKS["close_tie"])]
    assert (~np.any([np.zeros(len(reliable), bool), *ties], axis=0)).tolist() == reliable


def test_a_value_is_doubted_if_it_ties_with_the_opposite_of_one_that_it_just_fails_to_tie_with():
    values = np.array([1, 0.9954, -0.9999, -0.9955], complex)
    order = Order(values, abs(values), np.full(4, 8e-4), np.arange(2), Structure(known_places=1, period=2))
    assert order.doubtful().tolist() == [False, True]
