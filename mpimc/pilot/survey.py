"""What an operator's tables show of its wells, before any walk. The fit and the search both start from it."""

import functools
from collections.abc import Sequence

import numpy as np

from mpimc.pilot.cuts import Cuts, cuts_of, spin_products
from mpimc.pilot.product_states import Hop, MeanField, Relaxed
from mpimc.sites.couplings import Table
from mpimc.states.space import SiteSpace

_MOST_GIVEN = 8  # starts that are relaxed
_MOST_PHASES = 6  # that one guide could still serve
_SAME_PHASE = 0.1  # an overlap; states with more are joined within a few hops


class Survey:
    """The `potential` is highest on the states that the operator favours. `starts` are the user's.

    It `is_variational` if the operator is symmetric and acts on the whole space, so that a product state's
    mean bounds the first level.
    """

    def __init__(
        self,
        space: SiteSpace,
        potential: Sequence[Table] = (),
        hops: Sequence[Hop] = (),
        starts: np.ndarray | None = None,
        is_variational: bool = False,
    ) -> None:
        self._space, self._potential, self._hops = space, potential, hops
        self.is_variational = is_variational
        self._starts = space.for_user(
            np.empty((0, space.words), np.uint64) if starts is None else starts[:_MOST_GIVEN]
        )

    @functools.cached_property
    def flips(self) -> Cuts:
        """Of the diagonal. There are none unless the sites have two states."""
        return cuts_of(
            self._space.sites, *spin_products(self._potential if self._space.site_states == 2 else ())
        )

    @functools.cached_property
    def relaxed(self) -> Relaxed:
        digits = np.vstack([self._starts, self.flips.pattern]).astype(int)
        return MeanField(self._space, self._potential, self._hops).relaxed(digits)

    @property
    def has_metastable_phases(self) -> bool:
        return len(self._hopeful) > 1 and np.ptp(self.relaxed.means[self._hopeful]) > self.relaxed.resolution

    @property
    def phases(self) -> np.ndarray:
        """[phase, site, state]: the amplitudes of the relaxed states that could hold a low level."""
        return self.relaxed.amplitudes[self._hopeful]

    @functools.cached_property
    def _hopeful(self) -> list[int]:
        """None unless every hop changes one site, for only then are their ratios right to first order.

        A state is given up if twice its hopping would still leave it below the best one's softest excitation.
        """
        means, hopping, amplitudes, fields, *_ = self.relaxed
        if not (self.is_variational and len(means) and all(len(shifts) == 1 for _, shifts in self._hops)):
            return []
        softest = np.diff(np.sort(fields[0])[:, -2:]).min()
        kept: list[int] = []
        for n in np.flatnonzero(means + hopping >= means[0] - softest).tolist():
            if ((amplitudes[n] * amplitudes[kept]).sum(axis=2).prod(axis=1) < _SAME_PHASE).all():
                kept.append(n)
        return kept[:_MOST_PHASES]

    @functools.cached_property
    def bottoms(self) -> np.ndarray:
        """The likeliest state of each relaxed product, the best first, and then those with a start's count.

        These have the start's site states, with the highest on the sites whose mean field favours them most.
        """
        amplitudes, fields = self.relaxed.amplitudes, self.relaxed.fields
        found = [amplitudes.argmax(axis=2)]
        if len(self._starts) and not self._space.is_mixed:
            places = np.argsort(np.argsort(fields[:, :, 1] - fields[:, :, 0], kind="stable"))
            found.append(np.sort(self._starts[0])[places])
        states = self._space.pack(np.concatenate(found).astype(np.int8))
        return states[np.sort(np.unique(states, axis=0, return_index=True)[1])]
