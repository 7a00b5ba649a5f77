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


def test_a_well_that_the_particles_hardly_visit_puts_the_first_level_in_doubt(study):
    row = study.trial(study.sparse.first_order, 3007, (200, 14, float("inf")), iterations=672)
    assert row["z"][0] > study.WRONG and not row["reliable"][0]


def test_the_summary_counts_a_confident_error(study):
    row = {"particles": study.AMPLE, "eigenpairs": 2, "z": [1.0, 7.0], "reliable": [True, True]}
    assert study.summary([row, row | {"reliable": [True, False]}]) == (2, 3, 1, pytest.approx(17**0.5), 2, 0)
