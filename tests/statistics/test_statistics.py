"""The estimators on synthetic series, whose answers are known."""

import numpy as np
import pytest
from synthetic import correlated, noisy, of_trials, question_about, series_of

from mpimc.interface.tuning import Doubt, Tuning
from mpimc.statistics.ages import choose_age
from mpimc.statistics.analysis import analyse
from mpimc.statistics.levels import levels_of, tracks_of
from mpimc.statistics.noise import LEAST_EVENTS, noise_of_mean
from mpimc.statistics.pencil import Pencil, unresolved_groups
from mpimc.statistics.question import Question
from mpimc.statistics.reblocking import burn_in_from
from mpimc.statistics.views import views_of


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_error_of_a_correlated_mean_is_calibrated_and_its_tails_are_normal(memory):
    series = correlated((1000, 4000), memory, 1)[200:]
    z = series.mean(axis=0) / noise_of_mean(series, 1).errors
    assert 0.85 < z.std() < 1.05
    assert np.count_nonzero(abs(z) > 3) < 25  # 11 are expected


def test_a_slow_drift_under_fast_noise_widens_the_error():
    """The run lasts 60 times the drift's memory. In a third of that, it can go unseen."""
    fast, slow = correlated((6000, 400), 0.0, 1), 0.03 * correlated((7000, 400), 0.99, 2)[1000:]
    z = (fast + slow).mean(axis=0) / noise_of_mean(fast + slow, 1).errors
    assert z.std() < 1.25  # taking the iterations as independent gives 3


def test_the_error_of_a_skewed_series_covers_its_low_tail():
    series = np.random.default_rng(1).gamma(0.25, size=(300, 12_000))
    z = (series.mean(axis=0) - 0.25) / noise_of_mean(series, 1).errors
    assert np.count_nonzero(z < -3) < 25 and z.std() > 0.7  # 16 are expected


def test_an_error_that_a_few_events_carry_has_few_degrees_of_freedom():
    series = correlated((2000, 2), 0.0, 1)
    series[[500, 1500], 1] += 100
    assert (noise_of_mean(series, 1).events >= LEAST_EVENTS).tolist() == [True, False]


@pytest.mark.parametrize(("bias", "slower"), [(0, 1), (20, 1), (20, 2), (100, 4), (300, 1)])
def test_the_chosen_age_has_an_error_that_covers_its_drift(bias, slower):
    """The bias is in errors of the youngest seed, and decays `slower` times more slowly than assumed."""
    ages, random, z, sizes = np.array([0, 1, 2, 3, 4, 5, 6, 9.0]), np.random.default_rng(1), [], []
    for _ in range(150):
        noise = 20 * random.normal(size=(400, len(ages))) * np.exp(0.1 * ages)
        values, errors = noise.mean(axis=0) + bias * np.exp(-ages / 2 / slower), np.exp(0.1 * ages)
        place, drift = choose_age(ages, values, errors, noise, 2.0, 1)
        sizes.append(np.hypot(errors[place], drift))
        z.append(values[place] / sizes[-1])
    assert np.abs(z).max() < 4.5 and np.sqrt(np.mean(np.square(z))) < (1.15 if slower == 1 else 1.8)
    assert np.median(sizes) < 2 + (bias > 0) * 5 + 1.5 * bias * np.exp(-ages[-1] / 2 / slower)


def test_the_burn_in_covers_a_transient_and_little_else():
    noise = correlated((2000, 1), 0.0, 1)
    assert burn_in_from(noise) < 100
    assert 100 < burn_in_from(noise + 30 * np.exp(-np.arange(2000) / 50)[:, None]) < 400


def noisy_blocks(matrix, seed):
    random = np.random.default_rng(seed)
    P = np.eye(len(matrix)) + 0.01 * random.normal(size=(32, *matrix.shape))
    return P, matrix @ P + 0.01 * random.normal(size=P.shape)


def test_only_a_degenerate_level_is_averaged():
    P, Q = noisy_blocks(np.diag([1.0, 0.9, 0.9, 0.85]), 2)
    groups = unresolved_groups(Pencil.of(P.sum(axis=0), Q.sum(axis=0)), P, Q)
    assert groups.tolist() == [[1, 0, 0, 0], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]


def test_reweighting_removes_the_bias_of_population_control():
    """Each step grows by exp(x), with x correlated. The eigenvalue is the growth of the mean product."""
    count, memory, size = 200_000, 0.6, 0.03
    growth = np.exp(size * correlated((count, 1, 1), memory, 3))
    found = analyse([series_of(growth)], Question(1, "magnitude", Tuning(rates=np.array([0, 0.25]))))
    scale, exact = np.exp(found.log_scale), np.exp(size**2 / (1 - memory) ** 2 / 2)
    error = found.errors[0] * scale
    assert abs(found.values[0] * scale - exact) < 3 * error and found.reliable().all()
    assert growth.mean() < exact - 8 * error


def test_a_chance_agreement_of_few_samples_does_not_shrink_an_error():
    """Two eigenvalues share most of their noise, and the gap has the rest."""
    count, shared, own = 640, 1e-3, 1e-4
    question, z = Question(2, "magnitude", Tuning(rates=np.array([0, 0.01, 0.1])), 0), []
    for seed in range(150):
        noise = correlated((count, 2), 0.0, seed) @ np.array([[shared, shared], [0, own]])
        found = analyse([series_of(np.eye(2) * (np.array([1, 0.99]) * (1 + noise))[:, None])], question)
        values = found.values * np.exp(found.log_scale)
        z.append([*(values - [1, 0.99]) / found.errors, *(found.gaps + np.log(0.99)) / found.gap_errors])
    assert np.abs(z).max() < 4
    assert np.std(z, axis=0) == pytest.approx(0.92, abs=0.17)


def test_a_power_and_a_shift_are_undone():
    tuning = Tuning(rates=np.array([0, 2, 4.0]), power=3, shift=5.0, sign=-1.0)
    found = analyse([noisy(np.diag([8.0, -1.0]))], Question(2, "lowest", tuning))
    scale = np.exp(found.log_scale)
    assert found.values * scale == pytest.approx([3, 6], abs=1e-4)
    assert found.errors * scale == pytest.approx(1e-3 / np.sqrt(640) / np.array([12, 3]), rel=0.3)


def test_a_cosine_and_a_sine_are_one_level_of_their_sector():
    matrix = np.array([[1, 0, 0], [0, 0.5, -0.2], [0, 0.2, 0.5]])
    for turn in (1j, -1j):
        tuning = Tuning(rates=np.array([0, 0.6, 0.6, 2]), sector_basis=np.array([[0], [1], [turn]]))
        found = analyse([noisy(matrix)], Question(1, "magnitude", tuning))
        assert found.values * np.exp(found.log_scale) == pytest.approx([0.5 + 0.2 * turn], abs=3e-4)


def test_a_doubt_of_the_pilot_spoils_its_level_and_those_after_it():
    tuning = Tuning(rates=np.array([0, 0.1, 0.2, 1]), doubts=[Doubt(1, "a level may be missing")])
    found = analyse([noisy(np.diag([1, 0.9, 0.8]))], Question(3, "magnitude", tuning))
    assert found.reliable().tolist() == [True, False, False]


def test_a_far_level_in_a_crowd_keeps_its_value_where_older_trial_vectors_merge_it():
    values = [1, 0.4, 0.385, 0.37, 0.355, 0.34, 0.325]
    found = [analyse([of_trials(values, 0.01, seed)], question_about(values, 2, 0.24)) for seed in range(30)]
    seconds, errors = np.array([(one.values[1], one.errors[1]) * np.exp([one.log_scale]) for one in found]).T
    assert abs((seconds - 0.4) / errors).max() < 3.5
    assert np.median(errors.real) < 0.006 and np.mean([one.reliable().all() for one in found]) > 0.8


def test_a_level_that_young_trial_vectors_resolve_is_never_given_the_mean_of_its_neighbours():
    values = [1, 0.635, 0.615, 0.615]
    series, question = of_trials(values, 0.02, 1), question_about(values, 2, 0.4)
    found = analyse([series], question).found
    views = views_of(found.runs)[:-1]
    by_view = [levels_of(found.reweighted, view, question, found.pencil) for view in views]
    sizes = [np.count_nonzero(levels.groups[1]) for levels in by_view]
    assert sizes[0] == 1 < sizes[-1]
    tracks = tracks_of(found.reweighted, views, question, by_view[0])
    assert all(second.value != third.value for second, third in zip(tracks[1], tracks[2], strict=True))


@pytest.mark.parametrize(
    ("second", "offset", "is_lost"), [(0.87, 0, False), (0.7, 0, False), (0.42, 0, True), (0.42, 1.3, True)]
)
def test_a_slow_level_of_the_pilot_that_decays_like_the_rest_puts_all_in_doubt(second, offset, is_lost):
    found = analyse([of_trials([1, second], 1e-4, 1)], question_about([1, 0.87], 1, 0.4, offset=offset))
    assert found.reliable().tolist() == [not is_lost]


def test_an_event_that_was_never_seen_is_not_impossible():
    question = Question(1, "magnitude", Tuning(rates=np.array([0, 0.5])), particles=1000)
    assert analyse([series_of(np.ones((1000, 1, 1)))], question).errors[0] > 1e-6


def test_complex_eigenvalues_of_a_generator_are_ordered_by_their_real_parts():
    matrix = np.array([[1, 0, 0, 0], [0, 0.6, -0.5, 0], [0, 0.5, 0.6, 0], [0, 0, 0, 0.7]])
    found = analyse([noisy(matrix)], Question(2, "highest", Tuning(rates=np.array([0, 0.3, 0.3, 0.3, 2]))))
    assert found.values * np.exp(found.log_scale) == pytest.approx([1, 0.7], abs=3e-4)


def test_a_precise_value_is_not_trusted_behind_one_that_may_be_noise():
    Q = np.tile(np.diag([1.0, 1.2]), (640, 1, 1))
    Q[500, 1, 1] += 20  # one rare event
    found = analyse([series_of(Q)], Question(2, "magnitude", Tuning(rates=np.array([0, 0.1, 9.0]))))
    assert found.errors[1] < 1e-6 < found.errors[0] and not found.reliable().any()


@pytest.mark.parametrize(("size", "reliable"), [(0.002, True), (0.1, False)])
def test_a_memory_that_the_pilot_did_not_see_is_taken_back_or_flagged(size, reliable):
    """As on a helix, each choice is paid for again 50 and 100 iterations later."""
    choices = size * correlated((3100, 1, 1), 0.0, 1)
    growth = np.exp(choices[100:] + choices[50:-50] + choices[:-100])
    found = analyse([series_of(growth)], Question(1, "magnitude", Tuning(rates=np.array([0, 0.5]))))
    assert found.reliable().tolist() == [reliable]
    assert found.found.history >= 200 if reliable else "too few ancestors" in found.findings[0].cause


def test_a_level_that_lost_its_signal_does_not_let_the_next_take_its_place():
    Q = np.diag([1, 0.1, 0.5]) + np.diag([1e-3, 4, 1e-3]) * correlated((640, 3, 3), 0.0, 1)
    found = analyse([series_of(Q)], Question(2, "magnitude", Tuning(rates=np.array([0, 0.01, 0.7, 9]))))
    assert found.reliable().tolist() == [True, False]
    assert any("lost its signal" in finding.cause for finding in found.findings)
