"""How much each stage samples. Costs are nanoseconds by formula, since a plan may not read the clock."""

from dataclasses import dataclass
from typing import NamedTuple

from mpimc.pilot.search.chain import BLOCK, Chain

MOST_WALKERS = 8 * BLOCK
SHORTEST_LAG = 1 / 64
MOST_FEEDS = 3  # whatever they cost, since a well that is left out would put the whole run in doubt
_PAIRS = 2**15  # of a walker and its ancestor, in a first round that can afford them
_GROWTH = 3  # from one round to the next
_STAGE_COST = 1e9  # for each share
_WHOLE_COST = 9e9
_MOST_ROUNDS = 3
_FEWEST_SNAPSHOTS = 12
_SETTLING = 0.25  # snapshots that are passed over, for each that is used


class Size(NamedTuple):
    walkers: int
    settling: int
    snapshots: int
    cost: float


def feature_cost(features: int) -> float:
    """Of one pair's part in their moments, which are taken in single precision."""
    return 6 * features + features**2 / 40


def eigenproblem_cost(features: int) -> float:
    return 2.0 * features**3


def monomial_cost(monomials: int) -> float:
    return 12 * monomials + monomials**2 / 20


@dataclass(frozen=True)
class Effort:
    """`wanted` counts the functions beside the constant. With none, the search only has to find rates."""

    chain: Chain
    wanted: int
    round: int

    @property
    def most_features(self) -> int:
        """Enough for the sites and bonds of a square of 400 sites, and fewer where that covers far more."""
        sites = self.chain.graph.sites * (self.chain.graph.space.site_states - 1)
        return (
            min(max(3 * sites, 320), 1200) * (1 + bool(self.round and sites < 200))
            if self.wanted
            else min(3 * sites, 320)
        )

    @property
    def most_monomials(self) -> int:
        return 60 if not self.wanted else min(120 + 40 * self.wanted + 80 * self.round, 400)

    def affordable_lag(self, lag: float) -> float:
        if lag < 1:
            return max(lag, SHORTEST_LAG) if self.chain.shorter else 1.0
        longest = self._budget(2) / (2 * BLOCK * _FEWEST_SNAPSHOTS * (1 + _SETTLING) * self.chain.jump_cost)
        return float(max(1, round(min(lag, longest, 256))))

    def size(self, lag: float, fitting_cost: float, share: float) -> Size:
        each = max(lag, 0.25) * self.chain.jump_cost * (1 + _SETTLING) + fitting_cost
        pairs = min(
            share * _PAIRS * _GROWTH**self.round / (1 if self.wanted else 4), self._budget(share) / each
        )
        walkers = min(max(2, int(pairs / (2 * _FEWEST_SNAPSHOTS * BLOCK))) * BLOCK, MOST_WALKERS)
        snapshots = max(_FEWEST_SNAPSHOTS, int(pairs / walkers))
        return Size(walkers, round(_SETTLING * snapshots), snapshots, walkers * snapshots * each)

    def allows_another(self, spent: float) -> bool:
        return self.round + 1 < _MOST_ROUNDS and spent + 3 * _STAGE_COST <= _WHOLE_COST

    def _budget(self, share: float) -> float:
        return share * _STAGE_COST / (1 if self.wanted else 4)
