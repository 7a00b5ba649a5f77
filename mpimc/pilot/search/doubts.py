"""When the search cannot vouch that a wanted level is the next one."""

from collections.abc import Iterator

import numpy as np

from mpimc.interface.tuning import Doubt
from mpimc.pilot.search.chain import Chain
from mpimc.pilot.search.group import Group
from mpimc.pilot.search.levels import Level, may_pass
from mpimc.pilot.search.tuning import Progress

_REMEDY = "fewer eigenpairs, a sector, or tests of your own"
_CROWDED = "more levels lie close to this one than a run can carry"
_TOO_MANY_SITES = "there are too many sites for the pilot to try them all"
_LEFT_OUT = "the first vector may lie in a part of the space that the pilot could not take in"
_RUGGED = "there are too many wells for the pilot to be sure of the deepest"
LASTING_CAUSES = (_CROWDED, _TOO_MANY_SITES, _LEFT_OUT, _RUGGED)  # which another round would not take away
_HEAVY_TAILS = 50.0  # a kurtosis; that of a Gaussian's square is 15
_NEAR = 0.5  # the share by which a first walk may overstate the rate of a level on rare states


def doubts_about(
    levels: list[Level], count: int, wanted: int, group: Group, progress: Progress, chain: Chain
) -> list[Doubt]:
    """The first, if there is one. A run tracks `count` levels, for the sake of `wanted` functions."""
    if progress.well_rate <= 0:
        return [Doubt(0, _LEFT_OUT, "a start")]
    if progress.rugged:
        return [Doubt(0, _RUGGED, "a start in the deepest well that you know")]
    if wanted and chain.site_stride > 1:
        return [Doubt(1, _TOO_MANY_SITES, "one eigenpair")]
    for function, cause in _causes(levels, count, wanted, progress.well_rate, progress.rates):
        return [Doubt(group.holds_constant + function // group.functions_per_level, cause, _REMEDY)]
    return []


def _causes(
    levels: list[Level], count: int, wanted: int, well_rate: float, earlier_rates: np.ndarray | None
) -> Iterator[tuple[int, str]]:
    """(function, cause). `earlier_rates` are those that the round before gave the functions."""
    first = 0
    for n, level in enumerate(levels):
        if first >= wanted:
            return
        if not level.seen:
            yield first, "this level decays too fast for the pilot to tell it from others"
        if well_rate < level.most_rate:
            yield first, "the pilot met a long-lived part of the space that it could not take in"
        rivals = {m: other for m, other in enumerate(levels) if other.seen and may_pass(other, level, 0)}
        if max(rivals, default=0) >= count:
            yield first, _CROWDED
        # A guard whose functions are poor starts from too high a rate, and may not be seen to overtake.
        if any(
            m > n and o.late_rate < level.least_rate < level.most_rate < o.least_rate
            for m, o in rivals.items()
        ):
            yield first, "the pilot saw a slower level for which it found no good test function"
        rare = any(o.seen and o.kurtosis > _HEAVY_TAILS and may_pass(o, level, _NEAR) for o in levels)
        last = first + level.size - 1
        if rare and (earlier_rates is None or _improved(level, earlier_rates[last : last + 1])):
            yield first, "the levels lie on rare states, and the pilot was still finding new ones"
        first += level.size


def _improved(level: Level, earlier: np.ndarray) -> bool:
    """By more than the noise of both rounds."""
    return not len(earlier) or earlier[0] > level.most_rate + 2 * (level.most_rate - level.rate)
