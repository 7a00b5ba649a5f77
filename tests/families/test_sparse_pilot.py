"""Leading vectors that a core around the start would miss."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from interrupting import bits, stop_at

import mpimc
from mpimc.families.sparse.family import MatrixFamily, SparseFamily

pytestmark = pytest.mark.usefixtures("never_direct")
CASES = Path(__file__).parents[1] / "data" / "cases"


@pytest.fixture
def never_whole(monkeypatch):
    """The pilot has to search, as it does in a huge space."""
    for family in (SparseFamily, MatrixFamily):
        monkeypatch.setattr(family, "_whole_states", lambda *_: 100)


def solved(operator, eigenpairs, particles=2000, iterations=600, **more):
    return mpimc.solve(
        operator, eigenpairs=eigenpairs, particles=particles, iterations=iterations, seed=1, **more
    )


def assert_right(result, exact, precision):
    assert result.reliable.all(), result.warnings
    assert (abs(result.eigenvalues - exact) < 4.5 * result.errors).all(), (result.eigenvalues, result.errors)
    assert result.errors.max() < precision * abs(np.array(exact)).max(), "too noisy to show a fault"


def symmetric_bits(size, energies, hop, **options):
    """Bits that flip with one amplitude, under a diagonal that depends on their count. Also its levels in the
    sector of full permutation symmetry."""

    def column(state, rows, values):
        ones = 0
        for bit in range(size):
            rows[bit], values[bit], ones = state ^ 1 << bit, hop, ones + (state >> bit & 1)
        rows[size], values[size] = state, energies[ones]
        return size + 1

    ladder = hop * np.sqrt(np.arange(1, size + 1) * np.arange(size, 0, -1))
    operator = mpimc.SparseOperator(
        dimension=2**size, column=column, max_entries=size + 1, symmetric=True, **options
    )
    return operator, np.linalg.eigvalsh(np.diag(energies) + np.diag(ladder, -1))


def two_wells(scale=1.0, **options):
    order = np.linspace(-1, 1, 31)
    return symmetric_bits(30, scale * (-60 * order**2 - order), -0.5 * scale, which="lowest", **options)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_deeper_well_is_found_at_any_scale(scale):
    operator, levels = two_wells(scale)
    assert_right(solved(operator, 2), levels[:2], 1e-4)


def test_the_users_tests_do_not_hide_a_well():
    operator, levels = two_wells(tests=lambda state: state & 1)
    assert_right(solved(operator, 2), levels[:2], 1e-4)


def test_a_wide_well_beats_the_narrow_one_of_the_start():
    operator, levels = symmetric_bits(30, -25 * np.linspace(1, -1, 31) ** 5, -1.0, which="lowest")
    assert_right(solved(operator, 1, iterations=None), levels[:1], 1e-3)


def test_the_negative_of_a_spread_out_eigenvalue():
    operator, _ = symmetric_bits(24, np.zeros(25), 1.0)
    assert_right(solved(operator, 2, 2000, 800), [24, -24], 1e-2)


def test_the_search_resumes_from_each_stage_with_the_same_bits(tmp_path):
    operator, _ = symmetric_bits(20, -0.1 * np.arange(21.0), -1.0, which="lowest")
    path, reports = tmp_path / "run.h5", []
    whole = solved(operator, 1, 500, 10, progress=reports.append)
    stages = sorted({now.iteration for now in reports if now.stage == "pilot"})
    result = solved(operator, 1, 500, 10, output=path, progress=stop_at("pilot", stages[0]))
    for stage in stages[1:]:
        assert result.status == "stopped"
        result = mpimc.resume(path, operator, progress=stop_at("pilot", stage))
    assert result.status == "stopped" and bits(mpimc.resume(path, operator)) == bits(whole)


def communities(size=15_000, count=3):
    random, sources = np.random.default_rng(1), np.repeat(np.arange(size), 4)
    near = sources - sources % (size // count) + random.integers(size // count, size=len(sources))
    targets = np.where(random.random(len(sources)) < 0.05, random.integers(size, size=len(sources)), near)
    labels = random.permutation(size)
    edges = scipy.sparse.csr_array((np.ones(len(sources)), (labels[targets], labels[sources])), (size, size))
    return edges + edges.T


def test_communities_whose_vectors_are_spread_over_many_more_states_than_particles():
    matrix = communities()
    assert_right(solved(matrix, 3), mpimc.exact(matrix, 3).eigenvalues, 1e-4)


@pytest.mark.usefixtures("never_whole")
def test_a_level_that_no_test_function_resembles_is_not_confidently_wrong():
    matrix = communities()
    result = solved(matrix, 2, iterations=300)
    right = abs(result.eigenvalues - mpimc.exact(matrix).eigenvalues) < 4.5 * result.errors
    assert result.reliable[0] and right[0] and (right[1] or not result.reliable[1])


def test_a_drift_is_balanced_before_it_is_sampled():
    matrix = scipy.sparse.diags_array([-1.5, 2, -0.5], offsets=[-1, 0, 1], shape=(9000, 9000))
    assert_right(
        solved(matrix, 3, iterations=100), 2 + 3**0.5 * np.cos(np.arange(1, 4) * np.pi / 9001), 1e-10
    )


def test_an_extinction_that_is_never_seen_is_not_impossible():
    result = solved(mpimc.model("operator", file=CASES / "extinction.py"), 1)
    assert result.reliable[0] and abs(result.eigenvalues[0] + 2.43324e-8) < 4 * result.errors[0]
    assert result.errors[0] < 1e-3, "the chain's other rates are about 1"


def test_a_helix_whose_choices_pay_a_turn_later_is_flagged():
    weights = np.exp(np.outer([-1, 1], [-1.99, 0.01, 0.01, 2.01]).reshape(2, 2, 2) / 2.2)

    def column(state, rows, values):
        for new in range(2):
            rows[new], values[new] = (state << 1 | new) % 2**36, weights[state >> 35, state >> 34 & 1, new]
        return 2

    operator = mpimc.SparseOperator(dimension=2**36, start=2**36 - 1, column=column, max_entries=2)
    result = mpimc.solve(operator, eigenpairs=1, particles=20_000, iterations=1000, seed=3)
    assert not result.reliable[0] and any("too few ancestors" in warning for warning in result.warnings)


def test_a_start_that_a_sampler_seldom_leaves_is_not_the_whole_space():
    leaving, births = np.array([1e-3, 0.3, 0.3]), np.array([1.0, 1.1, 1.2])

    def sample(state, random):
        return (state + (mpimc.uniform(random) < leaving[state])) % 3, births[state]

    matrix = (np.diag(1 - leaving) + np.roll(np.diag(leaving), 1, axis=0)) * births
    result = solved(mpimc.SampledOperator(dimension=3, sample=sample), 2)
    assert_right(result, mpimc.exact(matrix).eigenvalues, 1e-2)


def test_a_sampler_of_tiny_factors_finds_a_fertile_patch_far_from_its_start():
    births = 1e-200 * (1 + 0.5 * (np.arange(300) < 6) + 0.7 * (abs(np.arange(300) - 200) < 4))

    def sample(state, random):
        return (state + int(3 * mpimc.uniform(random)) - 1) % 300, births[state]

    matrix = sum(np.roll(np.diag(births), step, axis=0) for step in (-1, 0, 1)) / 3
    result = solved(mpimc.SampledOperator(dimension=300, sample=sample), 2, 4000)
    assert_right(result, mpimc.exact(matrix).eigenvalues, 1e-3)
