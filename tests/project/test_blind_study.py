"""A small seeded version of analysis/blind_study.py, on the families whose kernels need no user's code."""

from pathlib import Path

import pytest

ANALYSIS = Path(__file__).parents[2] / "analysis"


@pytest.fixture
def study(monkeypatch, never_direct):
    monkeypatch.syspath_prepend(ANALYSIS)
    import blind_study

    return blind_study


def test_nothing_is_wrong_and_reliable_and_most_is_reliable(study):
    generators = [*study.sums.GENERATORS, *study.products.GENERATORS]
    # No limit on the time, so that the seed alone fixes each run.
    rows = [study.trial(generator, 1, (1000, 12, float("inf")), iterations=600) for generator in generators]
    _, reliable, wrong, rms, _, _ = study.summary(rows)
    assert wrong == 0 and 0.4 < rms < 1.6
    assert reliable > 0.6 * sum(len(row["z"]) for row in rows)


@pytest.mark.parametrize(("seed", "particles"), [(4008, 600), (4009, 2000)])
def test_a_phase_that_a_small_population_loses_gives_no_confident_error(study, seed, particles):
    bits = next(bits for count, bits, _ in study.POPULATIONS if count == particles)
    row = study.trial(study.products.first_order_layer, seed, (particles, bits, float("inf")), iterations=300)
    assert study.summary([row])[2] == 0


def test_the_summary_counts_a_confident_error(study):
    row = {"particles": study.AMPLE, "eigenpairs": 2, "z": [1.0, 7.0], "reliable": [True, True]}
    assert study.summary([row, row | {"reliable": [True, False]}]) == (2, 3, 1, pytest.approx(17**0.5), 2, 0)
