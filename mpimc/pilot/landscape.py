"""What a family tells the pilot of its operator on sites."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpimc.pilot.survey import Survey
from mpimc.sites.graph import SiteGraph
from mpimc.sites.symmetry import Sector


@dataclass(frozen=True, eq=False, kw_only=True)
class Landscape:
    """All of it is known before any walk.

    reversible: whether a diagonal similarity makes the operator symmetric.
    heights:    states -> a number that grows with their diagonal elements.
    inside:     states -> whether each has the conserved counts of a start. None lets all pass.
    sector:     in the user's basis.
    signs:      [site, state]: the signs by which the walk's basis differs from the user's.
    starts:     the user's, if there are any.
    mobile:     whether they surely reach every state that is inside, since no constraint blocks a move.
    parities:   [law, site, state]: bits whose sum modulo 2 no jump changes.
    """

    graph: SiteGraph
    reversible: bool
    heights: Callable[[np.ndarray], np.ndarray]
    survey: Survey
    inside: Callable[[np.ndarray], np.ndarray] | None = None
    sector: Sector | None = None
    signs: np.ndarray | None = None
    starts: np.ndarray | None = None
    mobile: bool = False
    parities: np.ndarray | None = None

    @property
    def reaches_all_inside(self) -> bool:
        return self.mobile or (self.starts is None and self.inside is None)

    @functools.cached_property
    def parting(self) -> np.ndarray:
        """The parities that part the space: all of them, or enough to tell the starts apart."""
        space = self.graph.space
        laws = np.empty((0, space.sites, space.site_states), int) if self.parities is None else self.parities
        if self.starts is None:
            return laws
        values = self._parities_of(laws, self.starts)
        parts = [len(np.unique(values[:, :count], axis=0)) for count in range(1, len(laws) + 1)]
        return laws[np.diff([1, *parts]) > 0]

    def parts_of(self, states: np.ndarray) -> np.ndarray:
        """A number for each state, which is the same within a part."""
        laws = self.parting[:62]
        return self._parities_of(laws, states) @ 2 ** np.arange(len(laws))

    def _parities_of(self, laws: np.ndarray, states: np.ndarray) -> np.ndarray:
        digits = self.graph.space.for_user(states)
        return (
            np.array([law[np.arange(len(law)), digits].sum(axis=1) % 2 for law in laws], int)
            .reshape(-1, len(states))
            .T
        )
