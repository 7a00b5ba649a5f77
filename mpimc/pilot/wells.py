"""Wells: parts of the space that hold a walk for long, such as a metastable phase.

The fit keeps a few subpopulations in each well that it suspects, so that the guide serves there too.
"""

from dataclasses import dataclass

import numpy as np

from mpimc.particles.lanes import LANES
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot.landscape import Landscape
from mpimc.pilot.subpopulations import Confinement, Trajectories, comb
from mpimc.states.space import SiteSpace

_A_WELL = 2  # subpopulations
_MOST_LEAK = 0.1  # of their weight in a step; more shows that there is no well, or that it is the leading one
_MOST_WELLS, _MOST_STARTS, _MOST_RELAXED = 3, 2, 6
_LEAST_RATIO = 1e-3  # of two amplitudes; the relaxation does not resolve smaller ones


def candidates(landscape: Landscape) -> np.ndarray:
    """States that may lie at the bottom of a well: those of the survey, and then the ordered ones."""
    relaxed = landscape.survey.bottoms
    if landscape.inside is not None:
        relaxed = relaxed[landscape.inside(relaxed)]
    # States of equal height are taken for images of each other.
    relaxed = relaxed[np.sort(np.unique(landscape.heights(relaxed).astype(np.float32), return_index=True)[1])]
    phases = landscape.graph.space.pack(landscape.survey.phases.argmax(axis=2))
    states = np.concatenate([phases, relaxed[:_MOST_RELAXED], _ordered_states(landscape)])
    return states[np.sort(np.unique(states, axis=0, return_index=True)[1])]


def _ordered_states(landscape: Landscape) -> np.ndarray:
    """Those that have the start's conserved sums, with the simplest first. One speaks for its images."""
    graph, inside = landscape.graph, landscape.inside
    layers = graph.ordered_layers()
    if inside is not None:
        layers = layers[inside(graph.space.pack(layers))]
    if landscape.reaches_all_inside:
        places = {layer.tobytes(): n for n, layer in enumerate(layers)}
        images = [
            [places.get(image.tobytes(), n) for n, image in enumerate(each.apply(layers))]
            for each in graph.symmetries
        ]
        layers = layers[np.min([range(len(layers)), *images], axis=0) == np.arange(len(layers))]
    return graph.space.pack(layers[np.argsort([len(set(layer)) for layer in layers.tolist()], kind="stable")])


def suspected_wells(landscape: Landscape) -> np.ndarray:
    """A state at the bottom of each: the user's best starts, and the best others that those surely reach."""

    def best(states: np.ndarray, count: int) -> np.ndarray:
        heights = landscape.heights(states).astype(np.float32)
        chosen = np.unique(-heights, return_index=True)[1][:count]
        return states[chosen[np.isfinite(heights[chosen])]]

    if len(phases := landscape.survey.phases):
        found = [landscape.graph.space.pack(phases.argmax(axis=2))[: len(phases) * (len(phases) > 1)]]
    else:
        found = [best(candidates(landscape), _MOST_WELLS * landscape.reaches_all_inside)]
    if landscape.starts is not None:
        found.append(best(landscape.starts, _MOST_STARTS))
    return np.unique(np.concatenate(found), axis=0)


def drawn_from(phases: np.ndarray, space: SiteSpace, count: int, stream: Stream) -> np.ndarray:
    """So many walkers. Each subpopulation is drawn from the square of one product state."""
    running = np.cumsum(phases**2, axis=2)[np.arange(count) // LANES % len(phases)]
    variates = stream.uniforms(Purpose.START, 0, count * space.sites).reshape(count, -1, 1)
    return space.pack(np.minimum((running < variates).sum(axis=2), space.sizes - 1))


def ratios_in(phases: np.ndarray, space: SiteSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(bottoms, their neighbours, ln of the amplitudes' ratio), for each change of a site in each phase."""
    bottoms, largest = phases.argmax(axis=2), phases.max(axis=2)
    is_other = np.arange(space.site_states) != bottoms[:, :, None]
    phase, site, state = np.nonzero(is_other & (phases > _LEAST_RATIO * largest[:, :, None]))
    neighbours = bottoms[phase]
    neighbours[np.arange(len(site)), site] = state
    return (
        space.pack(bottoms[phase]),
        space.pack(neighbours),
        np.log(phases[phase, site, state] / largest[phase, site]),
    )


@dataclass(frozen=True, eq=False)
class Settlement:
    """The fit's walkers: the free subpopulations, and then those that are confined to each well."""

    walkers: np.ndarray
    bottoms: np.ndarray  # of the wells
    leader: int = 0  # the free subpopulation that grew most

    @classmethod
    def founded(cls, free: np.ndarray, bottoms: np.ndarray) -> "Settlement":
        return cls(np.concatenate([free, np.repeat(bottoms, _A_WELL * LANES, axis=0)]), bottoms)

    def joined_by(self, walkers: np.ndarray, bottoms: np.ndarray, landscape: Landscape) -> "Settlement":
        """A like operator's walkers take over half the free subpopulations, and its phases join the wells."""
        if not landscape.reaches_all_inside:  # they may lie in another fragment of the space
            return self
        if landscape.inside is not None:
            walkers, bottoms = (states[landscape.inside(states)] for states in (walkers, bottoms))
        free, half = self.walkers[: self._free * LANES].copy(), self._free // 2 * LANES
        if len(walkers):
            free[:half] = walkers[comb(np.ones(len(walkers)), half, 0.5)]
            bottoms = np.concatenate([bottoms, walkers[[landscape.heights(walkers).argmax()]]])
        return Settlement.founded(free, np.unique(np.concatenate([self.bottoms, bottoms]), axis=0))

    @property
    def _free(self) -> int:
        return len(self.walkers) // LANES - _A_WELL * len(self.bottoms)

    def _within(self, states: np.ndarray, space: SiteSpace) -> np.ndarray:
        """[well, state]: whether it is closer to the well's bottom than any leader, or a random state, is."""
        leaders = self.walkers[self.leader * LANES :][:LANES]
        digits, bottoms = space.for_user(np.concatenate([leaders, states])), space.for_user(self.bottoms)
        agreements = np.reshape(
            [np.count_nonzero(digits == each, axis=1) for each in bottoms], (-1, len(digits))
        )
        return agreements[:, LANES:] > agreements[:, :LANES].max(axis=1, keepdims=True).clip(
            (1 / space.sizes).sum()
        )

    def confinement(self, space: SiteSpace) -> Confinement:
        def stays(arrivals: np.ndarray, owners: np.ndarray) -> np.ndarray:
            kept, confined = np.ones(len(arrivals), bool), owners >= self._free
            wells = (owners[confined] - self._free) // _A_WELL
            kept[confined] = self._within(arrivals[confined], space)[wells, np.arange(len(wells))]
            return kept

        return stays

    def labels(self, trajectories: Trajectories, space: SiteSpace) -> np.ndarray:
        """[step, walker]: a number for each subpopulation and set of wells that hold the parent."""
        holding, shape = self._holding(trajectories), trajectories.logs.shape
        wells = np.zeros(shape, int)
        if holding.any():
            within = self._within(np.concatenate(trajectories.parents), space)[holding]
            wells = (2 ** np.arange(len(within)) @ within).reshape(shape)
        return wells * shape[1] + np.arange(shape[1]) // LANES

    def _by_well(self, values: np.ndarray) -> np.ndarray:
        return values[self._free :].reshape(len(self.bottoms), _A_WELL)

    def _by_walker(self, of_wells: np.ndarray) -> np.ndarray:
        return np.repeat(np.r_[np.ones(self._free, bool), np.repeat(of_wells, _A_WELL)], LANES)

    def _holding(self, trajectories: Trajectories) -> np.ndarray:
        return self._by_well(trajectories.leaks).mean(axis=1) < _MOST_LEAK

    def used(self, trajectories: Trajectories) -> np.ndarray:
        """Whether each walker counts in the fit."""
        return self._by_walker(self._holding(trajectories)) & np.repeat(trajectories.living, LANES)

    def moved_on(self, trajectories: Trajectories) -> "Settlement":
        """A poor guide makes any well leak, so one that does starts again from its bottom."""
        again = Settlement.founded(self.walkers[: self._free * LANES], self.bottoms).walkers
        walkers = np.where(self.used(trajectories)[:, None], trajectories.walkers, again)
        return Settlement(walkers, self.bottoms, int(_growths(trajectories)[: self._free].argmax()))

    def cleared(self, trajectories: Trajectories, local_rate: float) -> "Settlement":
        """Once the guide is fair, a well that still leaks is given up.

        So is whatever falls behind the best faster than a local excitation would, since it holds no wanted
        level. A free subpopulation that does gives way to a copy of another, which may be a well's.
        """
        growths, holding = _growths(trajectories), self._holding(trajectories)
        growths[~self._by_walker(holding)[::LANES]] = -np.inf
        hopeful = growths >= growths.max() - local_rate
        sources, lost = np.arange(len(growths)), np.flatnonzero(~hopeful[: self._free])
        sources[lost] = np.resize(np.flatnonzero(hopeful), len(lost))
        walkers = self.walkers.reshape(len(growths), LANES, -1)[sources].reshape(self.walkers.shape)
        kept = self._by_well(hopeful).sum(axis=1) > 0
        return Settlement(
            walkers[self._by_walker(kept)], self.bottoms[kept], int(growths[sources[: self._free]].argmax())
        )

    def survivors(self, trajectories: Trajectories) -> np.ndarray:
        """As many as there are free walkers, as if all subpopulations had competed."""
        used = self.used(trajectories)
        logs = np.where(used, np.repeat(_growths(trajectories), LANES) * len(trajectories.logs) / 2, -np.inf)
        weights = np.exp(logs - logs.max()) if np.isfinite(logs.max()) else 1.0 * used
        return trajectories.walkers[comb(weights, self._free * LANES, 0.5)]


def _growths(trajectories: Trajectories) -> np.ndarray:
    """Of each subpopulation, in a step of the second half."""
    return trajectories.growths()[len(trajectories.logs) // 2 :].mean(axis=0)
