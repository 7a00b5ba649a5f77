"""The guide g of importance sampling, for any operator on sites. It is a Jastrow function:

    ln g = Σ c[a, b] z[a] z[b] + Σ table[the states of a window of sites] + strength × the user's own.

A z is a feature of one site, the constant 1, a mode or a power of one. A mode is a smooth sum over all sites,
through which far sites are coupled at little cost.
"""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpimc.functions import guide_kernel
from mpimc.functions.guide_kernel import GuideTerms, RowLayout, Scratch
from mpimc.functions.rows import Sums, Tables, groups_in, halves_of, indices_of
from mpimc.functions.site_functions import unpadded
from mpimc.particles.lanes import LANES, new_rows
from mpimc.states.space import SiteSpace

# Measured nanoseconds for one state: to add a multiple of a row, and to look up a table.
TERM_COST, LOOK_UP_COST = 0.015, 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class GuideForm:
    """Each coefficient is named by what it couples: a pair of guide_kernel's rows, or a window's states."""

    channels: int
    modes: np.ndarray  # [feature, mode]
    powered: int = 0
    pairs: np.ndarray  # [pair, 2], with the higher row first, in rising order
    windows: np.ndarray  # their sites, padded
    coefficients: np.ndarray  # of the pairs, and then each window's table
    strength: float = 0.0
    typical: float = 0.0  # of ln g, which is taken off so that g stays in the range of a float

    @classmethod
    def flat(cls, space: SiteSpace) -> "GuideForm":
        pairs, windows = np.empty((0, 2), np.int32), np.empty((0, 1), np.int64)
        modes = np.empty((space.sites, 0), np.float32)
        return cls(
            channels=1, modes=modes, pairs=pairs, windows=windows, coefficients=np.empty(0, np.float32)
        )

    def on(self, space: SiteSpace) -> "Guide":
        return Guide(space, self)

    def within(self, other: "GuideForm", space: SiteSpace) -> "GuideForm":
        """The other form, with this one's coefficient for each term that both have, and 0 for the rest."""
        coefficients = np.zeros_like(other.coefficients)
        if self.channels == other.channels:
            own, theirs = (form.pairs.astype(np.int64) @ [2**32, 1] for form in (self, other))
            _, mine, places = np.intersect1d(own, theirs, return_indices=True)
            is_of_sites = self.pairs[mine, 0] < layout_of(space, self.channels, self.modes).first_mode
            coefficients[places] = self.coefficients[mine] * (is_of_sites | self._has_modes_of(other))
        tables = self._tables(self.coefficients, space)
        for sites, table in other._tables(coefficients, space).items():
            table[:] = tables.get(sites, 0)
        return dataclasses.replace(other, coefficients=coefficients, strength=self.strength)

    def _has_modes_of(self, other: "GuideForm") -> bool:
        """Symmetry partners have one coefficient, so it is enough that they span the same space."""
        if (self.modes.shape, self.powered) != (other.modes.shape, other.powered):
            return False
        own, crossed = (np.square(self.modes.T @ modes).sum() for modes in (self.modes, other.modes))
        return bool(abs(crossed - own) <= 0.01 * own)

    def _tables(self, coefficients: np.ndarray, space: SiteSpace) -> dict[tuple[int, ...], np.ndarray]:
        """Views of the coefficients, by their windows' sites."""
        windows = unpadded(self.windows)
        ends = len(self.pairs) + np.cumsum([0, *(space.site_states ** len(sites) for sites in windows)])
        return {tuple(sites): coefficients[ends[n] : ends[n + 1]] for n, sites in enumerate(windows)}


def layout_of(space: SiteSpace, channels: int, modes: np.ndarray, powered: int = 0) -> RowLayout:
    first_feature = (space.sites + 1) * (space.site_states > 2)
    return RowLayout(
        space.site_states,
        space.site_bits,
        int(channels),
        first_feature,
        space.sites + 1 + len(modes) * bool(first_feature),
        int(powered),
        ((space.sizes - 1) / 2).astype(np.float32),
        np.ascontiguousarray(modes, np.float32),
    )


class Guide:
    """Called on rows that begin with states, it gives ln g."""

    def __init__(self, space: SiteSpace, form: GuideForm) -> None:
        self.space, self.form, self.windows = space, form, unpadded(form.windows)
        self.layout = layout_of(space, form.channels, form.modes, form.powered)
        count = self.layout.first_mode + form.modes.shape[1] + 2 * form.powered
        self.scratch = Scratch(new_rows(count), new_rows(1), new_rows(4, dtype=np.uint32))
        self._ends = np.searchsorted(form.pairs[:, 0], np.arange(count + 1)).astype(np.uint32)
        self._partners = form.pairs[:, 1].astype(np.uint32)
        self._indices = indices_of(self.windows, space.sites, space.site_states)
        self._firsts = np.cumsum([0, *(space.site_states ** len(sites) for sites in self.windows)])[:-1]

    @property
    def terms(self) -> GuideTerms:
        coefficients, count = self.form.coefficients, len(self._partners)
        pairs = Sums(self._ends, self._partners, coefficients[:count])
        return GuideTerms(pairs, Tables(self._indices, self._firsts, coefficients[count:]))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        logs = np.empty(groups_in(len(rows)) * LANES, np.float32)
        guide_kernel.evaluate(self.layout, self.terms, halves_of(rows), self.scratch, logs)
        return logs[None, : len(rows)].astype(float) + self.users_part(rows) - self.form.typical

    def users_part(self, rows: np.ndarray) -> np.ndarray:
        strength = self.form.strength
        return strength * self.space.evaluate("guide", rows)[0] if strength else np.zeros(len(rows))

    @property
    def cost(self) -> float:
        """Roughly, in nanoseconds for one state."""
        terms = 2 * self.space.sites + len(self._partners) + self.form.modes.size
        return TERM_COST * terms + LOOK_UP_COST * len(self.windows)

    def with_coefficients(self, coefficients: np.ndarray, strength: float = 0.0) -> Self:
        other, single = copy.copy(self), coefficients.astype(np.float32)
        other.form = dataclasses.replace(
            self.form, coefficients=single, strength=float(strength), typical=0.0
        )
        return other

    def gradient(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weight × ∂ ln g / ∂ coefficients in SCORE_UNITs, over whole groups of states."""
        sums, weights = np.zeros(len(self.form.coefficients), np.int64), weights.astype(np.float32)
        guide_kernel.add_gradient(self.layout, self.terms, halves_of(states), self.scratch, weights, sums)
        return sums

    def parts(self, states: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """[label, state]: the sum of the terms of ln g whose coefficients have each of so many labels."""
        sums = np.zeros((groups_in(len(states)), count, LANES), np.float32)
        guide_kernel.add_derivatives(self.layout, self.terms, halves_of(states), self.scratch, labels, sums)
        return sums.transpose(1, 0, 2).reshape(count, len(sums) * LANES)[:, : len(states)]
