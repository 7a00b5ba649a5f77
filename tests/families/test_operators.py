"""The three kinds of operator: what users' functions see, and what a slip in them gives."""

import numpy as np
import pytest

import mpimc
from mpimc.interface.family import family_of
from mpimc.particles.random import Stream

PAIR = {"sites": 2, "bonds": [(0, 1)], "bond_weights": [[2, 1], [1, 2]]}
STATES = np.arange(4, dtype=np.uint64)[:, None]


def listed(column, states=STATES):
    operator = mpimc.SparseOperator(dimension=4, column=column, max_entries=2)
    return list(operator._columns(states))


def plain_python(state):
    return state


@pytest.mark.parametrize(("q", "sites"), [(2, 64), (2, 65), (3, 33), (16, 17)])
def test_layers_survive_packing(q, sites):
    operator = mpimc.LatticeOperator(sites=sites, bonds=[], bond_weights=np.ones((q, q)))
    layers = np.random.default_rng(1).integers(q, size=(20, sites))
    assert np.array_equal(operator._space.for_user(operator._space.pack(layers)), layers)
    assert operator._space.for_user(operator._space.pack(layers[:0])).shape == (0, sites)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bonds": [(0, 2)]}, "from 0 to 1"),
        ({"bonds": [(1, 1)]}, "different sites"),
        ({"bonds": 3}, "pairs of sites"),
        ({"bond_weights": [[1, 2], [3, 1]]}, "symmetric"),
        ({"bond_weights": [[1, -1], [-1, 1]]}, "not negative"),
        ({"layer_weights": [[1, np.nan], [np.nan, 1]]}, "finite"),
        ({"site_weights": [1, 2, 3]}, "2 entries"),
        ({"site_values": [0.5, 1]}, "whole numbers"),
        ({"guide": 3}, "must be a function"),
        ({"histograms": {"m": plain_python}}, "Histogram"),
        ({"histograms": [plain_python]}, "Histogram"),
    ],
)
def test_a_bad_lattice_is_refused(change, message):
    with pytest.raises(mpimc.InputError, match=message):
        mpimc.LatticeOperator(**PAIR | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dimension": 0}, "dimension"),
        ({"start": 4}, "start"),
        ({"start": []}, "start"),
        ({"max_entries": 0}, "max_entries"),
        ({"which": "smallest"}, "which"),
        ({"symmetric": "no"}, "symmetric"),
    ],
)
def test_a_bad_sparse_operator_is_refused(change, message):
    with pytest.raises(mpimc.InputError, match=message):
        mpimc.SparseOperator(**{"dimension": 4, "column": plain_python, "max_entries": 1} | change)


def test_columns_of_any_length_span_batches_and_may_allocate():
    def column(state, rows, values):
        rows[: state % 3], values[: state % 3] = state, np.ones(state % 3)
        return state % 3

    operator = mpimc.SparseOperator(dimension=50_000, column=column, max_entries=2)
    states = np.arange(50_000, dtype=np.uint64)[:, None]
    batches = [(np.diff(b.ends, prepend=0), b.rows[:, 0].copy()) for b in operator._columns(states)]
    lengths, rows = map(np.concatenate, zip(*batches, strict=True))
    assert len(batches) > 1
    assert np.array_equal(lengths, states[:, 0] % 3)
    assert np.array_equal(rows, np.repeat(states[:, 0], lengths))


def test_slips_in_a_column_name_the_state():
    def column(state, rows, values):
        rows[0] = -1 if state == 1 else state
        values[0] = np.inf if state == 2 else 1.0
        return 3 if state == 3 else 1

    operator = mpimc.SparseOperator(dimension=4, column=column, max_entries=2)
    for state, message in ((1, "row -1 for state 1"), (2, "inf for state 2"), (3, "max_entries")):
        with pytest.raises(mpimc.InputError, match=message):
            list(operator._columns(STATES[[0, state]]))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda state, rows, values: plain_python(state), r"test_operators.py, line \d+.*@numba.njit"),
        (lambda state, rows, values: None, "must return .*count"),
        (lambda state: 0, "column must take 3 arguments"),
        (print, "plain functions"),
    ],
)
def test_code_that_cannot_be_compiled_gets_one_line(column, message):
    with pytest.raises(mpimc.InputError, match=message) as raised:
        listed(column)
    assert "\n" not in str(raised.value)


def test_slips_in_a_sampler_name_the_state():
    def sample(state, random):
        return state + 1, np.nan if state == 1 else 1.0

    operator = mpimc.SampledOperator(dimension=4, sample=sample)
    for state, message in ((1, "factor nan for state 1"), (3, "from state 3 to 4")):
        with pytest.raises(mpimc.InputError, match=message):
            operator._draw(STATES[[0, state]], 0, Stream(1, 0, 0))


def test_an_arrival_that_is_not_a_whole_number_is_refused():
    operator = mpimc.SampledOperator(dimension=4, sample=lambda state, random: (0.5, 1))
    with pytest.raises(mpimc.InputError, match=r"must return \(arrival, factor\)"):
        operator._draw(STATES, 0, Stream(1, 0, 0))


def test_a_particles_draws_depend_only_on_its_global_index():
    def sample(state, random):
        return int(4 * mpimc.uniform(random)), mpimc.uniform(random) + mpimc.uniform(random)

    operator, states = mpimc.SampledOperator(dimension=4, sample=sample), np.zeros((100, 1), np.uint64)
    whole, part = operator._draw(states, 0, Stream(1, 0, 0)), operator._draw(states[37:], 37, Stream(1, 0, 0))
    assert np.array_equal(whole[0][37:], part[0]) and np.array_equal(whole[1][37:], part[1])
    assert len(set(whole[1])) == 100


def test_functions_of_the_state_give_a_row_for_each_value_even_on_an_empty_rank():
    def tests(layer):
        return layer[0], layer[1] / 2, layer[0] == layer[1]

    operator = mpimc.LatticeOperator(**PAIR)
    assert operator._space.evaluate("tests", STATES[:0], tests).shape == (3, 0)
    assert operator._space.evaluate("tests", STATES, tests).tolist() == [
        [0, 1, 0, 1],
        [0, 0, 0.5, 0.5],
        [1, 0, 0, 1],
    ]


@pytest.mark.parametrize(
    ("name", "options", "change"),
    [
        ("ising2d", {"size": 8}, {"field": 0.01}),
        ("hubbard", {"size": 4}, {"interaction": 5}),
        ("slab", {"width": 3}, {"scattering": 0.2}),
    ],
)
def test_a_fingerprint_changes_only_with_the_matrix(name, options, change):
    first, again, other = (
        family_of(mpimc.model(name, **options | more)).fingerprint() for more in ({}, {}, change)
    )
    assert first == again != other


@pytest.mark.parametrize("call", [mpimc.solve, mpimc.exact, mpimc.check])
def test_what_is_no_operator_is_told_how_to_become_one(call):
    with pytest.raises(mpimc.InputError, match=r"mpimc.model\("):
        call("ising2d")


def test_progress_must_be_a_function():
    with pytest.raises(mpimc.InputError, match="progress must be a function"):
        mpimc.solve(mpimc.model("ising2d", size=4), progress=True)


def test_results_print_as_their_eigenvalues():
    operator = mpimc.model("ising2d", size=4)
    for result in (mpimc.exact(operator), mpimc.solve(operator, particles=100, iterations=50, seed=1)):
        assert str(result.eigenvalues[0]) in repr(result) and len(repr(result)) < 600
