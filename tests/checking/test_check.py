import sys
import types

import numba
import numpy as np
import pytest

import mpimc
from mpimc.checking import jumps
from mpimc.checking.jumps import mean_jump


def failures(operator):
    report = mpimc.check(operator)
    assert report.passed == ("FAILED" not in str(report))
    return {finding.name: finding.detail for finding in report.findings if not finding.passed}


def walk(rightward=0.3, scale=1.0, dimension=12, **changes):
    """A[j + 1, j] = 0.6 and A[j - 1, j] = -1.4 on a ring, if the defaults are kept."""

    def sample(state, random):
        if mpimc.uniform(random) < rightward:
            return (state + 1) % dimension, scale * 0.6 / rightward
        return (state - 1) % dimension, scale * -1.4 / (1 - rightward)

    def probability(arrival, state):
        return 0.3 * (arrival == (state + 1) % dimension) + 0.7 * (arrival == (state - 1) % dimension)

    def element(arrival, state):
        return 0.6 * (arrival == (state + 1) % dimension) - 1.4 * (arrival == (state - 1) % dimension)

    functions = {"sample": sample, "probability": probability, "element": element}
    return mpimc.SampledOperator(dimension=dimension, **functions | changes)


def hop(state, rows, values):
    rows[0], values[0] = (state + 1) % 6, 1.0
    rows[1], values[1] = (state - 1) % 6, 1.0 if state != 4 else 1.5
    return 2


def test_a_correct_sampler_passes():
    assert failures(walk()) == {}


def test_a_sampler_that_ends_particles_and_has_rare_arrivals_passes():
    def sample(state, random):
        arrival = int(-np.log2(mpimc.uniform(random)))
        return (arrival, 1.0) if 0 < arrival < 40 else (0, 0.0)

    def chance(arrival, state):
        return 0.5 ** (arrival + 1) * (arrival > 0)

    assert (
        failures(mpimc.SampledOperator(dimension=40, sample=sample, probability=chance, element=chance)) == {}
    )


def test_a_wrong_probability_is_told_from_a_wrong_factor():
    assert set(failures(walk(rightward=0.32))) == {"probability"}
    found = failures(walk(scale=1.05))
    assert set(found) == {"element"}
    assert "it is -1.4, but sample sends -1.4" in found["element"]


def test_an_element_that_is_never_sampled_is_found():
    found = failures(walk(probability=None, element=lambda arrival, state: 0.1))
    assert set(found) == {"element"}


def test_numpy_random_numbers_are_found():
    operator = mpimc.SampledOperator(dimension=9, sample=lambda state, random: (np.random.randint(9), 1.0))
    assert "mpimc.uniform" in failures(operator)["repeatable"]


def test_a_false_claim_of_symmetry_is_shown_by_an_element():
    found = failures(mpimc.SparseOperator(dimension=6, column=hop, max_entries=2, symmetric=True))
    assert set(found) == {"symmetric"}
    assert "A[3, 4] is 1.5" in found["symmetric"]


def test_too_small_a_max_entries_is_named():
    assert (
        "max_entries (1)" in failures(mpimc.SparseOperator(dimension=6, column=hop, max_entries=1))["column"]
    )


def test_a_random_column_is_found():
    def column(state, rows, values):
        rows[0], values[0] = state, np.random.random()
        return 1

    assert "repeatable" in failures(mpimc.SparseOperator(dimension=2, column=column, max_entries=1))


def test_each_faulty_function_of_the_state_is_reported():
    operator = mpimc.LatticeOperator(
        sites=4,
        bonds=[(0, 1), (1, 2), (2, 3)],
        bond_weights=[[1, 1], [1, 0]],
        guide=lambda layer: np.log(layer[0]),
        tests=lambda layer: (1 / (1 - layer[0] * layer[1]), layer[2]),  # finite on every allowed layer
        groupings=lambda layer: layer[0] + layer[2],
        histograms={"last": mpimc.Histogram(lambda layer: layer[4], [0, 1])},
    )
    found = failures(operator)
    assert set(found) == {"guide", "groupings", "histogram 'last'"}
    assert "-inf" in found["guide"]
    assert "gives 2 for state [1, 0, 1, 0]" in found["groupings"]
    assert "IndexError" in found["histogram 'last'"]


def test_a_biased_jump_of_mpimcs_own_is_found(monkeypatch):
    def biased(*arguments):
        arrivals, factors = mean_jump(*arguments)
        return arrivals, 1.05 * factors

    operator = mpimc.model("potts", size=4)
    assert failures(operator) == {}
    monkeypatch.setattr(jumps, "mean_jump", biased)
    assert set(failures(operator)) == {"jump"}


def test_a_lattice_with_no_allowed_layer_fails():
    triangle = mpimc.LatticeOperator(sites=3, bonds=[(0, 1), (1, 2), (2, 0)], bond_weights=[[0, 1], [1, 0]])
    assert "forbid every layer" in failures(triangle)["weights"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hard-squares", {"size": 71}),
        ("tfim", {"size": 64}),
        ("heisenberg", {"size": 67}),
        ("hubbard", {"size": 32, "up": 4, "down": 3}),
        ("slab", {"width": 5}),
    ],
)
def test_built_in_models_pass(name, options):
    assert failures(mpimc.model(name, **options)) == {}


TABLE = np.ones(4)
COUPLINGS = [1.0] * 6


@numba.njit
def looked_up(state):
    return TABLE[state]


@numba.njit("float64(int64)")
def declared(state):
    return TABLE[state]


@numba.njit
def recursive(state, depth):
    if depth == 0:
        return looked_up(state)
    return recursive(state, depth - 1)


helpers = types.ModuleType("helpers")
helpers.looked_up = looked_up


def enclosing(helper):
    return lambda state: helper(state)


def ring(**keywords):
    return mpimc.SparseOperator(**{"dimension": 6, "column": hop, "max_entries": 2} | keywords)


@pytest.mark.parametrize(
    "guide",
    [
        lambda state: looked_up(state),
        lambda state: declared(state + 0.5),
        lambda state: recursive(state, 2),
        lambda state: helpers.looked_up(state),
        enclosing(looked_up),
    ],
    ids=["global", "with declared types", "recursive", "in a module", "in a closure"],
)
def test_helpers_have_bounds_checks_too(guide):
    assert looked_up(0) == 1  # already compiled, without them
    assert "IndexError" in failures(ring(guide=guide))["guide"]


def test_a_cached_helper_leaves_nothing_that_python_cannot_load(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "mpimc_operator_file", None)
    (tmp_path / "mine.py").write_text(
        "import mpimc, numba\n"
        "half = numba.njit(cache=True)(lambda: 0.5)\n"
        "operator = mpimc.SampledOperator(dimension=2, sample=lambda state, random: (state, half()))\n"
    )
    assert failures(mpimc.model("operator", file=tmp_path / "mine.py")) == {}
    assert list(tmp_path.rglob("*.nbi")) == []


def test_further_parameters_keep_their_defaults():
    report = mpimc.check(ring(guide=lambda state, slope=0.5, table=TABLE: slope * state + table[0]))
    assert "guide: finite, from 1 to 3.5" in str(report)


def complex_hop(state, rows, values):
    rows[0], values[0] = state, 1j
    return 1


@pytest.mark.parametrize(
    ("operator", "advice"),
    [
        (ring(column=complex_hop), "dtype=complex"),
        (ring(guide=lambda state: COUPLINGS[state]), "a NumPy array or a tuple"),
        (ring(guide=lambda state: bin(state).count("1")), "count bits in a loop"),
        (ring(guide=lambda state: state.bit_count()), "count bits in a loop"),
        (walk(sample=lambda state, random: (state, random.random())), "mpimc.uniform(random)"),
        (walk(sample=lambda state, random: (state, mpimc.uniform())), "mpimc.uniform(random)"),
    ],
)
def test_python_that_numba_lacks_gets_a_remedy(operator, advice):
    (detail,) = failures(operator).values()
    assert advice in detail
