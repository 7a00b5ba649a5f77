"""A small seeded version of analysis/blind_study.py."""

from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csgraph

import mpimc

ANALYSIS = Path(__file__).parents[2] / "analysis"


@pytest.fixture
def study(monkeypatch, never_direct):
    monkeypatch.syspath_prepend(ANALYSIS)
    import blind_study

    return blind_study


@pytest.mark.parametrize("kind", ["sums", "products", "sparse"])
def test_nothing_is_wrong_and_reliable_and_most_is_reliable(study, kind):
    generators = getattr(study, kind).GENERATORS
    if kind == "sparse":  # each column function has to be compiled, so one stands for all
        generators = [
            getattr(study.sparse, name) for name in ("communities", "convection", "wells", "ring_sampler")
        ]
    # No limit on the time, so that the seed alone fixes each run.
    rows = [study.trial(generator, 1, (1000, 12, float("inf")), iterations=600) for generator in generators]
    _, reliable, wrong, rms, _, _ = study.summary(rows)
    assert wrong == 0 and rms < 1.8 and (rms > 0.3 or kind == "sparse")  # whose errors are often bounds
    assert reliable > sum(len(row["z"]) for row in rows) / 2


@pytest.mark.parametrize(("seed", "particles"), [(4008, 600), (4009, 2000)])
def test_a_phase_that_a_small_population_loses_gives_no_confident_error(study, seed, particles):
    bits = next(bits for count, bits, _ in study.POPULATIONS if count == particles)
    row = study.trial(study.products.first_order_layer, seed, (particles, bits, float("inf")), iterations=300)
    assert study.summary([row])[2] == 0


def test_an_ample_population_keeps_that_phase_and_is_trusted(study):
    row = study.trial(study.products.first_order_layer, 4008, (study.AMPLE, 14, float("inf")), iterations=300)
    assert study.summary([row])[-2:] == (1, 1)


def test_labels_and_a_response_join_the_study(study):
    row = study.trial(study.sums.xxz_ring, 3, (300, 7, float("inf")), measures=True, iterations=60)
    assert len(row["z"]) == 2 * row["eigenpairs"] + 1 and 0 < row["z"][-1] < study.WRONG
    assert row["labels"] == [sum(row["reliable"][: row["eigenpairs"]]), 0]


@pytest.mark.parametrize("seed", range(3))
def test_the_large_problems_know_their_labels_and_responses(study, seed):
    for generator in study.measured.LARGE:
        given = study.large_problem(generator, seed, sites=8)
        exact = mpimc.exact(given.operator())
        assert list(exact.labels) == given.labels
        assert exact.responses["response"].value == pytest.approx(
            given.response, rel=study.measured.PRECISION
        )
        swapped = study.measured.label_counts(exact, exact.eigenvalues, 0, given.labels[::-1])
        assert swapped == (2, 2)


def test_the_summary_counts_a_confident_error(study):
    row = {"particles": study.AMPLE, "eigenpairs": 2, "z": [1.0, 7.0], "reliable": [True, True]}
    assert study.summary([row, row | {"reliable": [True, False]}]) == (2, 3, 1, pytest.approx(17**0.5), 2, 0)


@pytest.mark.parametrize("seed", range(3))
def test_each_large_generator_knows_the_levels_of_its_disguised_matrix(study, seed):
    assert len(study.LARGE) >= 20 and 4 * len(study.large.KEPT_ASIDE) >= len(study.LARGE)
    for generator in study.LARGE:
        problem = study.large_problem(generator, seed, sites=8)
        if problem.which == "magnitude":
            values = np.linalg.eigvals(study.large.strips.dense(problem.sizes, problem.pieces))
            levels = np.log(np.sort(abs(values))[::-1][:4])
        else:
            matrix = study.large.clusters.dense(problem.sizes, problem.pieces)
            if problem.start is not None:
                parts = csgraph.connected_components(matrix != 0)[1]
                reached = parts == parts[np.ravel_multi_index(problem.start, problem.sizes)]
                matrix = matrix[np.ix_(reached, reached)]
            is_lowest = problem.which == "lowest"
            levels = (
                np.linalg.eigvalsh(matrix) if is_lowest else np.sort(np.linalg.eigvals(matrix).real)[::-1]
            )
        assert problem.levels == pytest.approx(levels[: len(problem.levels)], abs=1e-9), generator.__name__
