"""A list of particles spread over the ranks, in equal contiguous slices."""

import numpy as np

from mpimc.parallel.team import Team
from mpimc.particles.rows import ALIGNMENT, Particles


def slice_edges(total: int, ranks: int) -> np.ndarray:
    """Rank r holds the global indices from edges[r] to edges[r + 1]."""
    chunks = -(-total // ALIGNMENT)
    return np.minimum(-(-chunks * np.arange(ranks + 1) // ranks) * ALIGNMENT, total)


class Population:
    """particles: this rank's slice, which starts at global index `first` of `total`.
    spare:     a second buffer, for steps that cannot work in place.
    tooth_densities: the last comb's teeth per unit of |weight|, for each vector.
    """

    def __init__(self, team: Team, bits: int, vectors: int) -> None:
        self.team, self.bits = team, bits
        self.particles, self.spare = (Particles(-(-bits // 64), vectors) for _ in range(2))
        self.tooth_densities = np.zeros(vectors)
        self.first = self.total = 0

    def allot(self, total: int) -> np.ndarray:
        """Makes room for this rank's slice of a list of `total`, and returns all the slices' edges."""
        edges = slice_edges(total, self.team.size)
        self.first, self.total = int(edges[self.team.rank]), total
        self.particles.resize(int(edges[self.team.rank + 1]) - self.first)
        return edges

    def chunk_ends(self) -> np.ndarray:
        count = len(self.particles)
        return np.minimum(np.arange(ALIGNMENT, count + ALIGNMENT, ALIGNMENT), count)
