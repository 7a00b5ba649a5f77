"""Which terms the guide has, and which of their coefficients are symmetry-tied or alike.

It knows no model by name, but only the strengths of the operator's couplings and its symmetries.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimc import csgraph
from mpimc.functions.guide import GuideForm, layout_of
from mpimc.functions.site_functions import padded
from mpimc.pilot.guide.modes import Modes, soft_modes
from mpimc.pilot.guide.ties import Ties, on_features, ties_of, window_images
from mpimc.sites.couplings import Couplings, Table
from mpimc.sites.graph import Relabelling
from mpimc.sites.signed_orbits import signed_orbits
from mpimc.states.space import SiteSpace

MOST_LABELS = 8  # Beyond so many indicators on a site, only those of one state are paired.
_WEAKER_BY = 4.0  # a bond that is so much weaker is one step longer
_NEGLIGIBLE = 1e-4  # the share of Σ strength² that the bonds without a pair may have
# A feature's partners. If all the others cost no more than near ones and modes would, it takes them all.
_NEAR_PARTNERS, _ALL_PARTNERS = 24, 80
_MOST_PAIRS = 2**18
_FEATURES_A_MODE, _FEWEST_MODES, _MOST_MODES = 12, 24, 48
_LARGEST_WINDOW, _MOST_ENTRIES = 4096, 2**20  # entries of one table, and of all
_BINS_PER_DOUBLING, _FIELD_BINS = 4, 8  # within which distances, and fields of each sign, count as alike
_POWERS = ((0, -1), (0, 0), (1, 0), (1, 1), (2, 1), (2, 2))  # y to y⁶, as pairs of y, y², y³ and 1 (-1)

Window = tuple[tuple[int, ...], tuple[int, ...]]  # its sites, and each one's steps from its centre


class Richness(NamedTuple):
    far: bool  # whether all sites are coupled, or only those that the operator couples
    windows: int  # how many sizes of window have tables


class Ansatz(NamedTuple):
    form: GuideForm  # with every coefficient 0
    ties: Ties


class _Pairs(NamedTuple):
    rows: np.ndarray  # [pair, 2]
    orbits: np.ndarray
    signs: np.ndarray
    kinds: np.ndarray  # [pair, 4]: what like pairs have in common


class Ansaetze:
    """An operator's forms of guide. A richer one holds all the terms of a poorer one.

    With `powers`, those that couple far sites also have the powers of the order parameter.
    The first windows are those of the `potential`'s tables that no sum over pairs of sites can express.
    """

    def __init__(
        self,
        space: SiteSpace,
        channels: int,
        couplings: Couplings,
        symmetries: Sequence[Relabelling],
        powers: bool = False,
        potential: Sequence[Table] = (),
    ) -> None:
        self._wide = _beyond_pairs(potential, space.sites)
        self._space, self._channels, self._couplings, self._powers = space, channels, couplings, powers
        self._symmetries, self._features = symmetries, space.sites * channels
        self._on_features = [*filter(None, (on_features(each, space, channels) for each in symmetries))]
        self._layout = layout_of(space, channels, np.empty((self._features, 0)))
        self._made: dict[Richness, Ansatz] = {}

    @property
    def poorest(self) -> Richness:
        return Richness(False, bool(self._wide) + (self._space.site_states > 2))

    def richest(self, entries: int = _LARGEST_WINDOW) -> Richness:
        """With tables of at most so many entries."""
        widths = [max(len(sites) for sites, _ in windows) for windows in self._windows]
        return Richness(True, sum(self._space.site_states**width <= entries for width in widths))

    def __getitem__(self, richness: Richness) -> Ansatz:
        if richness not in self._made:
            self._made[richness] = self._make(richness)
        return self._made[richness]

    def _make(self, richness: Richness) -> Ansatz:
        modes = self._modes if richness.far else Modes.none(self._features)
        vectors = np.hstack([modes.directions, modes.waves]).astype(np.float32)
        near, far = self._site_pairs(richness.far), self._mode_pairs(modes, vectors.shape[1])
        far = far._replace(orbits=far.orbits + near.orbits.max(initial=-1) + 1)
        rows, orbits, signs, kinds = map(np.concatenate, zip(near, far, strict=True))
        rows = -np.sort(-rows, axis=1)
        order = np.lexsort(rows.T[::-1])
        parts = [
            (orbits[order], signs[order], np.unique(kinds, axis=0, return_inverse=True)[1].ravel()[order])
        ]
        tiers = self._windows[: richness.windows]
        parts += [self._entries(windows) for windows in tiers]
        if self._wide and tiers:  # Their like entries are those that the potential favours alike.
            values = np.concatenate([(table - table.mean()).ravel() for _, table in self._wide])
            parts[1] = *parts[1][:2], np.round(_FIELD_BINS * values / abs(values).max()).astype(int)
        ties = ties_of(parts)
        form = GuideForm(
            channels=self._channels,
            modes=vectors,
            powered=modes.directions.shape[1],
            pairs=rows[order].astype(np.int32),
            windows=padded([sites for windows in tiers for sites, _ in windows]),
            coefficients=np.zeros(len(ties.orbits), np.float32),
        )
        return Ansatz(form, ties)

    @functools.cached_property
    def _distances(self) -> np.ndarray:
        """[site, site], in steps along the strongest bonds; inf where no path leads."""
        lengths = self._couplings.strengths.copy()
        lengths.data = 1 + np.log(lengths.data.max(initial=0) / lengths.data) / np.log(_WEAKER_BY)
        return csgraph.dijkstra(lengths).astype(np.float32).round(4)

    @property
    def _paired_channels(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(np.eye(self._channels) + (self._channels <= MOST_LABELS))

    def _coupled(self, far: bool) -> np.ndarray:
        """[site, site]. Equal bonds and distances are taken all together or not at all, to favour no site."""
        sites, strengths = self._space.sites, self._couplings.strengths
        sizes = np.sort(strengths.data)[::-1]
        wanted = int(np.searchsorted(np.cumsum(sizes**2), (1 - _NEGLIGIBLE) * (sizes**2).sum()))
        each = len(self._paired_channels[0])
        most = 2 * _MOST_PAIRS // each
        weakest = (1 + 1e-9) * sizes[most] if most <= wanted else (1 - 1e-9) * sizes[wanted:].max(initial=0)
        coupled = (strengths > weakest).toarray()
        partners = (
            max(_NEAR_PARTNERS * self._channels // each, 4) if self._features > _ALL_PARTNERS else sites
        )
        if far:
            nearest = np.sort(self._distances, axis=None)[(partners + 1) * sites :][:1]
            coupled |= self._distances < nearest.min(initial=np.inf)
        np.fill_diagonal(coupled, self._channels == 1 and self._space.site_states > 2)
        return coupled

    def _site_pairs(self, far: bool) -> _Pairs:
        channels, alone = self._channels, np.arange(self._features)
        first, second = (sites[:, None] for sites in np.nonzero(np.triu(self._coupled(far))))
        mine, theirs = self._paired_channels
        left = np.append(alone, first * channels + mine)
        right = np.append(np.full_like(alone, -1), second * channels + theirs)
        orbits, signs = signed_orbits(left, right, self._features, self._on_features)
        left, right, orbits, signs = (each[signs != 0] for each in (left, right, orbits, signs))
        # Like pairs are about as far apart, and the potential leans alike to them.
        leanings, single = self._couplings.leanings[left, right] if len(left) else np.empty(0), right < 0
        scale = abs(leanings[single]).max(initial=0) or 1.0
        distances = np.where(single, 0, self._distances[left // channels, right // channels])
        kinds = [
            np.floor(_BINS_PER_DOUBLING * np.log2(distances + 1)),
            np.where(single, np.round(_FIELD_BINS * leanings / scale), np.sign(leanings)),
            left % channels,
            np.where(single, -1, right % channels),
        ]
        first_feature = self._layout.first_feature
        rows = np.c_[first_feature + left, np.where(single, self._space.sites, first_feature + right)]
        return _Pairs(rows, orbits, signs, np.transpose(kinds))

    @functools.cached_property
    def _modes(self) -> Modes:
        count = int(np.clip(self._features // _FEATURES_A_MODE, _FEWEST_MODES, _MOST_MODES))
        modes = soft_modes(self._couplings, self._channels, count * (self._features > _ALL_PARTNERS))
        return modes if self._powers else modes._replace(directions=modes.directions[:, :0])

    def _mode_pairs(self, modes: Modes, count: int) -> _Pairs:
        """The square of each wave, and the powers of each direction, each set with one coefficient."""
        first, powered = self._layout.first_mode, modes.directions.shape[1]
        found = [(first + powered + n, first + powered + n, label) for n, label in enumerate(modes.partners)]
        is_even = not all(_permutes(modes.directions, *each) for each in self._on_features)
        for n, (power, (a, b)) in itertools.product(range(powered), enumerate(_POWERS, 1)):
            rows = first + n, first + count + 2 * n, first + count + 2 * n + 1, self._space.sites
            found += [(rows[a], rows[b], count + power)] * (power % 2 == 0 or not is_even)
        table = np.array(found, int).reshape(-1, 3)
        kinds = np.c_[np.full((len(table), 3), -1), table[:, 2]]
        return _Pairs(table[:, :2], table[:, 2], np.ones(len(table), int), kinds)

    @functools.cached_property
    def _windows(self) -> list[list[Window]]:
        """By size. Tables on few sites of two states would add nothing to pairs."""
        states, entries, known = self._space.site_states, 0, {frozenset(sites) for sites, _ in self._wide}
        tiers = [[(sites, (0,) * len(sites)) for sites, _ in self._wide]] * bool(self._wide)
        for windows in self._neighbourhoods():
            fresh = {frozenset(sites): (sites, steps) for sites, steps in windows[::-1]}
            fewest = 1 if states > 2 else 4
            kept = [
                window
                for key, window in fresh.items()
                if key not in known and len(key) >= fewest and states ** len(key) <= _LARGEST_WINDOW
            ][::-1]
            known |= fresh.keys()
            if (entries := entries + sum(states ** len(sites) for sites, _ in kept)) > _MOST_ENTRIES:
                break
            tiers += [kept] * bool(kept)
        return tiers

    def _neighbourhoods(self) -> Iterator[list[Window]]:
        """Each site, each strong bond, and then all within one step of those, and within two."""
        strengths = self._couplings.strengths.toarray()
        strongest = strengths.max(axis=1)
        strong = _WEAKER_BY * strengths > (1 + 1e-9) * np.minimum.outer(strongest, strongest)
        neighbours = [set(np.flatnonzero(row).tolist()) for row in strong]
        most = int(np.log(_LARGEST_WINDOW + 0.5) / np.log(self._space.site_states))
        sites: list[tuple[int, ...]] = [
            (site,) for site in range(len(strong)) if len(neighbours[site]) < _NEAR_PARTNERS
        ]
        bonds: list[tuple[int, ...]] = [(a, b) for (a,) in sites for b in sorted(neighbours[a]) if a < b]
        for radius, centres in itertools.product(range(3), (sites, bonds)):
            windows = []
            for centre in centres:
                steps = dict.fromkeys(centre, 0)
                for step in range(1, radius + 1):
                    if len(steps) <= most:
                        outer = set().union(*(neighbours[site] for site in steps)) - steps.keys()
                        steps |= dict.fromkeys(sorted(outer), step)
                windows.append((tuple(steps), tuple(steps.values())))
            yield windows

    def _entries(self, windows: list[Window]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(orbits, signs, kinds). Like entries have the same states at each number of steps."""
        states, kinds, count = self._space.site_states, {}, 0
        for steps in dict.fromkeys(steps for _, steps in windows):
            digits = np.indices((states,) * len(steps)).reshape(len(steps), -1).T
            labels = np.unique(np.sort(digits + states * np.array(steps)), axis=0, return_inverse=True)[1]
            kinds[steps], count = count + labels.ravel(), count + labels.max() + 1
        labels = np.concatenate([kinds[steps] for _, steps in windows])
        images = (window_images([sites for sites, _ in windows], states, each) for each in self._symmetries)
        entries = np.arange(len(labels))
        return *signed_orbits(entries, np.full_like(entries, -1), len(entries), images), labels


def _beyond_pairs(potential: Sequence[Table], sites: int) -> list[Table]:
    """Those that couple three sites at once, unless they are too many to look up."""

    def couples(table: np.ndarray, axes: tuple[int, ...]) -> bool:
        differences = functools.reduce(lambda rest, axis: np.diff(rest, axis=axis), axes, table)
        return abs(differences).max() > 1e-9 * abs(table).max()

    wide = [
        (support, table) for support, table in potential if len(support) > 2 and table.size <= _LARGEST_WINDOW
    ]
    if len(wide) > _NEAR_PARTNERS * sites:
        return []
    return [
        each
        for each in wide
        if any(couples(each[1], axes) for axes in itertools.combinations(range(each[1].ndim), 3))
    ]


def _permutes(directions: np.ndarray, images: np.ndarray, signs: np.ndarray) -> bool:
    """Whether a symmetry takes each direction to another, and so lets odd powers stay."""
    moved = np.zeros_like(directions)
    moved[images[:-1]] = signs[:-1, None] * directions
    differences = abs(moved[:, :, None] - directions[:, None]).sum(axis=0)
    return bool((differences.min(axis=1, initial=np.inf) < 1e-5).all())
