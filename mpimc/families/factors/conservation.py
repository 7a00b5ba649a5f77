"""The sums over sites that no step changes, found from a sample of the allowed steps.

A law may show only in the whole product, as when each layer reverses a count, so no single factor reveals it.
"""

from typing import NamedTuple

import numpy as np

from mpimc.families.factors.sampler import Sampler
from mpimc.families.factors.starts import varied_rows
from mpimc.particles.random import Purpose, Stream
from mpimc.sites.conservation import ParityEquations, totals
from mpimc.sites.terms.pieces import sites_in
from mpimc.states.space import SiteSpace

_SPARE_STEPS = 4096  # beyond the number of unknowns, so that a law does not hold by chance
_MOST_BATCHES = 16
_ROUNDING = 1e-8


class Laws(NamedTuple):
    """Both are [law, site, state], and leave out what is the same for every row that a layer allows."""

    counts: np.ndarray  # real values, whose sum over the sites is conserved
    parities: np.ndarray  # bits, whose sum modulo 2 is

    @classmethod
    def none(cls, space: SiteSpace) -> "Laws":
        return cls(*[np.empty((0, space.sites, space.site_states), int)] * 2)

    def agree(self, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """For each row of site states, whether it has all the counts and parities of one of the starts."""
        own, wanted = (self._values(each) for each in (rows, starts))
        return np.isclose(own[:, None], wanted, rtol=0, atol=_ROUNDING**0.5).all(axis=2).any(axis=1)

    def _values(self, rows: np.ndarray) -> np.ndarray:
        counts = self.counts[:, np.arange(rows.shape[1]), rows].sum(axis=2).T
        return np.hstack([counts, totals(self.parities, rows) % 2])


def laws_of(supports: Sampler) -> Laws:
    """`supports` draws all allowed layers about equally often, so that no step is too rare to be seen."""
    space, steps = supports.space, _sample(supports)
    if not steps.shape[1]:
        return Laws.none(space)
    before, after = (steps[..., None] == np.arange(1, space.site_states)).reshape(*steps.shape[:2], -1)
    counts, parities = (
        np.pad(np.reshape(laws, (-1, space.sites, space.site_states - 1)), ((0, 0), (0, 0), (1, 0)))
        for laws in (_counts(before, after), _parities(before, after))
    )
    return Laws(counts, telling(parities, steps[1]))


def _sample(supports: Sampler) -> np.ndarray:
    """[before or after, step, site]."""
    space, found = supports.space, []
    wanted = space.sites * (space.site_states - 1) + _SPARE_STEPS
    for batch in range(_MOST_BATCHES):
        rows = [varied_rows(space, wanted, Stream(0, batch, 0))]
        for step in range(2):  # The first only leads to rows that the constraints allow.
            drawn = supports.paths(
                rows[-1], Stream(0, batch, step).key(Purpose.JUMP), 0, range(supports.layers)
            )
            rows = [each[np.isfinite(drawn.logs)] for each in (rows[-1], drawn.arrivals)]
        found.append(np.array([space.for_user(each) for each in rows]))
        if sum(steps.shape[1] for steps in found) >= wanted:
            break
    return np.hstack(found)


def _counts(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    changes = after.astype(np.float32) - before  # whole numbers, whose products are exact
    sizes, axes = np.linalg.eigh((changes.T @ changes).astype(float))
    kept = axes[:, sizes < _ROUNDING * len(changes)]
    values = after @ kept
    values -= values.mean(axis=0)
    spreads, axes = np.linalg.eigh(values.T @ values)
    return (kept @ axes[:, spreads > _ROUNDING * len(changes)]).T


def _parities(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    system, unknowns = ParityEquations(), before.shape[1]
    for changed in before ^ after:
        system.add(_mask(changed))
    free = [unknown for unknown in range(1, unknowns + 1) if system.is_free(unknown)]
    laws = np.zeros((len(free), unknowns), int)
    for law, unknown in zip(laws, free, strict=True):
        law[sites_in(system.solution(1 << unknown) >> 1)] = 1
    return laws


def telling(parities: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """As few of the parities as tell these rows of site states apart as well as all do."""
    system, kept, values = ParityEquations(), [], totals(parities, rows) % 2
    for n, differs in enumerate((values != values[0]).T):
        if system.reduced(_mask(differs)):
            system.add(_mask(differs))
            kept.append(n)
    return parities[kept]


def _mask(bits: np.ndarray) -> int:
    """As an equation, whose bit 0 is its right-hand side."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little") << 1
