"""Random lists of particles, and what sorting and combing them must give."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from mpimc.parallel.global_comb import mix_and_comb
from mpimc.parallel.population import Population
from mpimc.parallel.sample_sort import sample_sort
from mpimc.parallel.team import Team
from mpimc.particles.rows import Particles

# One word, two words, and the general layout. Any other layout would have to be compiled as well.
WIDTHS = (1, 7, 48, 64, 65, 128, 150)
SHAPES = ("uniform", "few", "crowded", "nearly ordered", "ascending")


class Recipe(NamedTuple):
    """A list in a few numbers, which Hypothesis can shrink and print."""

    bits: int
    count: int
    shape: str
    seed: int

    def states(self):
        random, words = np.random.default_rng(self.seed), -(-self.bits // 64)
        states = random.integers(2**64, size=(self.count, words), dtype=np.uint64)
        if self.shape == "few":
            states = states[random.integers(min(self.count, 5) or 1, size=self.count)]
        elif self.shape == "crowded":
            states[random.random(self.count) < 0.8] = states[:1]
        elif self.shape == "nearly ordered":  # many states agree in all their leading bits
            states[:] = 0
            for place in random.integers(self.bits, size=(2, self.count)):
                states[np.arange(self.count), place // 64] ^= np.uint64(1) << (place % 64).astype(np.uint64)
            states[:, 0] ^= random.integers(64, size=self.count, dtype=np.uint64)
            states[::2] = ~states[::2]
        states[:, -1] &= np.uint64(2**64 - 1 >> -self.bits % 64)
        return states[np.lexsort(states.T)] if self.shape == "ascending" else states

    def weights(self):
        """Two vectors, the first of them positive."""
        weights = np.random.default_rng([self.seed, 1]).normal(size=(self.count, 2))
        weights[:, 0] = abs(weights[:, 0])
        return weights


def recipes(most):
    counts = st.integers(0, 200) | st.integers(0, most)
    return st.builds(Recipe, st.sampled_from(WIDTHS), counts, st.sampled_from(SHAPES), st.integers(0, 2**32))


def merged(states, weights):
    """Each state once, in ascending order, with the sum of its weights."""
    distinct, places = np.unique(states[:, ::-1], axis=0, return_inverse=True)
    totals = np.zeros((len(distinct), weights.shape[1]), weights.dtype)
    np.add.at(totals, places.reshape(-1), weights)
    return distinct[:, ::-1], totals


def population_of(states, weights, bits, team=None):
    population = Population(team or Team(), bits, weights.shape[1])
    population.particles.swap(Particles.of(states, weights))
    population.total = len(states)
    return population


def sort_and_comb(population, norms, mixing, teeth, offset, whole):
    sample_sort(population, norms)
    mix_and_comb(population, norms, mixing, teeth, offset, whole)
    return population


def norms_of(weights):
    return np.maximum(abs(weights).sum(axis=0), 1e-280)
