"""The sort and the comb on more ranks than a test can launch, each played by a thread."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from particle_lists import Recipe, norms_of, population_of, sort_and_comb

from mpimc.interface.propagator import Jump, Propagator
from mpimc.parallel.sample_sort import sample_sort
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.sampling.loop import Scheme, iterate, normalise


class ThreadTeam(Team):
    """Counts the words that it is handed in collective calls, and its messages to single ranks."""

    def __init__(self, rank, board, barrier):
        super().__init__()
        self.rank, self.size, self._board, self._barrier = rank, len(board), board, barrier
        self.words = self.messages = 0

    def _collect(self, offer, read):
        self._board[self.rank] = offer
        self._barrier.wait()
        result = read(self._board)
        self._barrier.wait()
        self.words += np.size(result)
        return result

    def sum(self, integers):
        return self._collect(integers, sum)

    def sum_below(self, integers):
        return self._collect(integers, lambda board: sum(board[: self.rank], np.zeros_like(integers)))

    def stack(self, array):
        return self._collect(array, np.array)

    def transpose(self, counts):
        return self._collect(counts, lambda board: np.array([offer[self.rank] for offer in board]))

    def exchange(self, outgoing, incoming):
        def fill(board):
            for peer, array in incoming.items():
                array[:] = board[peer][self.rank]

        self.messages += len(outgoing)
        self._collect(outgoing, fill)


def on_ranks(ranks, states, weights, bits, work):
    """Each rank's population, after `work` on its equal part of the list."""
    board, barrier = [None] * ranks, threading.Barrier(ranks, timeout=200)

    def play(rank):
        own = slice(len(states) * rank // ranks, len(states) * (rank + 1) // ranks)
        population = population_of(states[own], weights[own], bits, ThreadTeam(rank, board, barrier))
        try:
            work(population)
        except BaseException:
            barrier.abort()
            raise
        return population

    with ThreadPoolExecutor(ranks) as pool:
        return list(pool.map(play, range(ranks)))


@pytest.mark.parametrize(
    "recipe",
    [Recipe(48, 20_001, "crowded", 1), Recipe(128, 9000, "nearly ordered", 2), Recipe(7, 11, "few", 3)],
    ids=lambda recipe: recipe.shape,
)
def test_same_bits_as_on_one_rank(recipe):
    states, weights = recipe.states(), recipe.weights()

    def work(population):
        return sort_and_comb(population, norms_of(weights), np.eye(2), 10_001, 0.3, False)

    alone = work(population_of(states, weights, recipe.bits))
    together = on_ranks(37, states, weights, recipe.bits, work)
    assert np.array_equal(np.concatenate([part.particles.rows for part in together]), alone.particles.rows)


@pytest.mark.parametrize("shape", ["uniform", "ascending", "nearly ordered"])
def test_no_rank_gets_much_more_than_its_share_of_rows_or_of_samples(shape):
    ranks, share = 64, 2000
    recipe = Recipe(48, ranks * share, shape, 4)
    weights = recipe.weights()
    norms = norms_of(weights)
    for part in on_ranks(ranks, recipe.states(), weights, 48, lambda part: sample_sort(part, norms)):
        assert part.team.profile.phases["exchange"]["particles"] < 1.25 * share
        assert part.team.words < 5 * ranks


def test_a_list_that_is_nearly_in_place_moves_only_between_neighbours():
    recipe = Recipe(48, 64_000, "ascending", 5)
    weights = np.ones((recipe.count, 2))
    arguments = norms_of(weights), np.eye(2), recipe.count, 0.3, False
    for part in on_ranks(64, recipe.states(), weights, 48, lambda part: sort_and_comb(part, *arguments)):
        assert part.team.messages <= 4 * 3  # samples, particles, survivors and their copies


class Standing(Propagator):
    """The identity matrix."""

    needs_order = False

    def jump(self, population, stream, log_scale):
        return Jump(0.0, population.chunk_ends())

    def transitions(self, states, stream):
        raise NotImplementedError


class Ones:
    knows_next = False

    def __call__(self, rows):
        return np.ones((2, len(rows)))


def iterated(population, teeth, sorts):
    return iterate(population, Scheme(Standing(), Ones(), normalise, teeth), Stream(1, 0, 0), 0.0, sorts)


@pytest.mark.parametrize(("shape", "sorts_next"), [("uniform", 16), ("crowded", 1)])
def test_sorts_are_left_out_only_where_they_merge_nothing(shape, sorts_next):
    recipe = Recipe(48, 6400, shape, 6)
    population = population_of(recipe.states(), np.ones((recipe.count, 2)), 48)
    assert iterated(population, recipe.count, sorts=True).sorts_next == sorts_next


def test_an_iteration_without_a_sort_keeps_the_weights_and_the_bits_and_talks_only_to_neighbours():
    recipe = Recipe(48, 32 * 640, "uniform", 7)
    states, weights = recipe.states(), np.random.default_rng(7).uniform(0.5, 1, (recipe.count, 2))
    alone = population_of(states, weights, 48)
    iterated(alone, recipe.count, sorts=False)
    assert alone.particles.weights.sum(axis=0) == pytest.approx([1, 1], rel=3e-3)
    together = on_ranks(32, states, weights, 48, lambda part: iterated(part, recipe.count, sorts=False))
    assert np.array_equal(np.concatenate([part.particles.rows for part in together]), alone.particles.rows)
    assert max(part.team.messages for part in together) <= 2 * 3  # survivors and their copies
