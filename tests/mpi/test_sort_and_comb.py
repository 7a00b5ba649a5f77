"""However a list is dealt out to the ranks, the sample sort and the comb give what one rank gives."""

import numpy as np
import pytest
from hypothesis import strategies as st
from particle_lists import Recipe, norms_of, population_of, recipes, sort_and_comb

from mpimc.parallel import sample_sort as sort_module
from mpimc.parallel import team as team_module
from mpimc.parallel.population import slice_edges
from mpimc.parallel.sample_sort import sample_sort

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(240)]

MIXING = np.array([[1.0, 0.3], [-0.2, 1.0]])
# Each rank's part of the list, in proportion. Zeros leave ranks empty.
DEALS = st.lists(st.sampled_from([1, 0, 10]), min_size=1, max_size=4).filter(lambda deal: any(deal[:2]))


@pytest.fixture(params=["pooled samples", "two levels"])
def either_way_to_split(request, monkeypatch):
    if request.param == "two levels":
        monkeypatch.setattr(sort_module, "MOST_POOLING_RANKS", 1)


def dealt(states, weights, bits, deal, team):
    parts = np.resize(deal, team.size)
    edges = np.r_[0, np.cumsum(parts)] * len(states) // parts.sum()
    own = slice(*edges[team.rank : team.rank + 2])
    return population_of(states[own], weights[own], bits, team)


def check_comb(team, states, weights, bits, deal, *comb):
    arguments = (norms_of(weights), MIXING, *comb)
    together = sort_and_comb(dealt(states, weights, bits, deal, team), *arguments)
    alone = sort_and_comb(population_of(states, weights, bits), *arguments)
    first, end = slice_edges(alone.total, team.size)[team.rank : team.rank + 2]
    assert (together.first, together.total) == (first, alone.total)
    assert np.array_equal(together.particles.rows, alone.particles.rows[first:end])
    assert np.array_equal(together.tooth_densities, alone.tooth_densities)


def test_sample_sort_equals_the_serial_sort(team, for_all, either_way_to_split):
    @for_all(40, recipe=recipes(20_000), deal=DEALS)
    def _(recipe, deal):
        states, weights = recipe.states(), recipe.weights()
        together = dealt(states, weights, recipe.bits, deal, team)
        alone = population_of(states, weights, recipe.bits)
        for population in (together, alone):
            sample_sort(population, norms_of(weights))
        assert np.array_equal(np.concatenate(team.gather_all(together.particles.rows)), alone.particles.rows)


def test_comb_equals_the_serial_comb(team, for_all):
    offsets = st.floats(0, 1, exclude_min=True, exclude_max=True)

    @for_all(
        60, recipe=recipes(3000), deal=DEALS, teeth=st.integers(1, 3001), offset=offsets, whole=st.booleans()
    )
    def _(recipe, deal, teeth, offset, whole):
        check_comb(team, recipe.states(), recipe.weights(), recipe.bits, deal, teeth, offset, whole)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("heavy", [0, 500, -1])
def test_one_state_holds_most_of_the_weight(team, heavy, whole):
    recipe = Recipe(48, 1001, "ascending", 1)
    weights = recipe.weights()
    weights[heavy] = 1e5
    check_comb(team, recipe.states(), weights, 48, [1], 4097, 0.5, whole)


def test_a_heavy_state_travels_as_one_row(team):
    states, weights = np.full((10_000, 1), 7, np.uint64), np.ones((10_000, 2))
    population = population_of(states, weights, 48, team)
    sort_and_comb(population, norms_of(weights) * team.size, np.eye(2), 100_000, 0.5, False)
    assert population.total == 100_000
    assert team.profile.phases["exchange"]["particles"] <= team.size
    assert team.profile.phases["rebalance"]["bytes"] <= 64 * team.size


@pytest.mark.parametrize("deal", [[1], [1, 0, 0, 0], [1, 10]])
@pytest.mark.parametrize("shape", ["uniform", "ascending", "crowded"])
def test_ranks_get_like_shares_of_the_states(team, shape, deal, either_way_to_split):
    recipe = Recipe(48, 20_000, shape, 2)
    weights = recipe.weights()
    population = dealt(recipe.states(), weights, 48, deal, team)
    sample_sort(population, norms_of(weights))
    counts = team.gather_all(len(population.particles))
    assert max(counts) < 1.1 * np.mean(counts)


def test_long_messages_go_in_pieces_and_rounds(team, monkeypatch):
    monkeypatch.setattr(team_module, "MESSAGE_WORDS", 100)
    monkeypatch.setattr(team_module, "PEERS_PER_ROUND", 2)
    recipe = Recipe(65, 2001, "uniform", 3)
    check_comb(team, recipe.states(), recipe.weights() ** 5, 65, [1, 10], 2001, 0.25, False)
