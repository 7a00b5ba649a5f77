"""The quantum numbers that an operator has, and the combinations of some vectors that have definite ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpimc.sites.labels.parts import Kets, Labels, Part, Sample
from mpimc.sites.labels.permutations import Permutations
from mpimc.sites.labels.spin import TotalSpin
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Sector
from mpimc.states.space import SiteSpace

_IMAGES, _STATES = 24, 1024  # random ones, from which to span a level that the vectors hold only a part of
_PARTNER = 1e-4  # the weight of a direction among those images, over the largest, that is no mere error
# Of a member in the vectors. Less could be their error, from a level that is a few residuals away.
_LEAST_WEIGHT = 0.02


@dataclass(frozen=True)
class Labelling:
    """A model's terms may be written with the sites in `rotated` turned about z. Its labels are not."""

    space: SiteSpace
    sector: Sector
    permutations: Sequence[Permutations] = ()
    spin: TotalSpin | None = None
    rotated: np.ndarray | None = None

    def fixed(self, state: np.ndarray) -> Labels:
        """Those that the sector chooses. `state` is one row, which holds any state of the space."""
        values = {}
        for one in self.permutations if self.sector.order > 1 else ():
            signs = [self._signs(np.r_[state, mover.images(1, state)[0]]).prod() for mover in one.movers]
            values[one.name] = one.fixed_by(self.sector, signs)
        return {name: value for name, value in values.items() if value is not None}

    def varies(self, fixed: Labels) -> bool:
        return self.spin is not None or len(fixed) < len(self.permutations)

    def parts(
        self, kets: Kets, count: int, sample: Sample, fixed: Labels, is_mixed: bool = False
    ) -> list[Part]:
        """Of the span of `count` vectors, ordered by their labels. See TotalSpin.split for `is_mixed`."""
        kets = self._unrotated(kets)
        return self._with_spin(self._by_permutations(kets, count, sample, fixed), kets, sample, is_mixed)

    def members(self, kets: Kets, count: int, sample: Sample, fixed: Labels) -> list[Labels]:
        """For `count` eigenvectors of one level, the labels of as many of its members."""
        kets = self._unrotated(kets)
        parts = self._by_permutations(kets, count, sample, fixed)
        closing = [one for one in self.permutations if one.commutes_with(self.sector)]
        lacking = {one.name for one in closing for part in parts if one.name not in part.labels}
        if lacking and (
            whole := self._with_partners(kets, sample, [p for p in closing if p.name in lacking])
        ):
            kets, own = whole
            parts = self._with_spin(self._by_permutations(kets, len(own), sample, fixed), kets, sample, False)
            ends = np.cumsum([part.basis.shape[1] for part in parts])[:-1]
            within = np.split(np.linalg.lstsq(np.hstack([part.basis for part in parts]), own, None)[0], ends)
            members = [
                part.labels
                for part, mixture in zip(parts, within, strict=True)
                for size in np.linalg.svd(part.basis @ mixture, compute_uv=False)
                if size**2 > _LEAST_WEIGHT
            ]
            return [*members, *[fixed] * count][:count]
        parts = self._with_spin(parts, kets, sample, False)
        return [part.labels for part in parts for _ in part.basis.T]

    def _by_permutations(self, kets: Kets, count: int, sample: Sample, fixed: Labels) -> list[Part]:
        parts = [Part(np.eye(count), fixed)]
        for one in self.permutations:
            parts = parts if one.name in fixed else one.split(parts, kets, sample)
        return parts

    def _with_spin(self, parts: list[Part], kets: Kets, sample: Sample, is_mixed: bool) -> list[Part]:
        """A user's own label of that name comes first."""
        names = [one.name for one in self.permutations]
        if self.spin is not None and "spin" not in names:
            parts, names = self.spin.split(parts, kets, sample, is_mixed), ["spin", *names]
        return [Part(basis, {name: own[name] for name in names if name in own}) for basis, own in parts]

    def _with_partners(
        self, kets: Kets, sample: Sample, permutations: list[Permutations]
    ) -> tuple[Kets, np.ndarray] | None:
        """An orthonormal basis for the vectors and their images, and as columns the vectors in it.

        A symmetry takes an eigenvector to one of the same level, so this finds -k from a mixture with k.
        """
        states, repeats = sample.drawn(_STATES)
        inside = [
            one
            for one in permutations
            if all(np.isfinite(kets(m.images(1, states)[0])[0]).all() for m in one.movers)
        ]
        if not inside:
            return None
        random = np.random.default_rng(0)
        elements = [[], *([m for one in inside for m in one.at_random(random)] for _ in range(_IMAGES))]

        def moved(movers: list[Orbits], rows: np.ndarray) -> np.ndarray:
            signs = np.ones(len(rows))
            for mover in movers:
                rows, reordered = mover.images(1, rows)
                signs *= reordered
            values, logs = kets(rows)
            return values * signs * np.exp(logs)

        table = np.concatenate([moved(movers, states) for movers in elements]).T
        table *= np.sqrt(repeats / (abs(table) ** 2).sum(axis=1))[:, None]
        _, sizes, axes = np.linalg.svd(table, full_matrices=False)
        kept = sizes**2 > _PARTNER * sizes[0] ** 2
        own = (sizes[:, None] * axes)[kept, : table.shape[1] // len(elements)]
        mixing = axes[kept].conj() / sizes[kept, None]

        def whole(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            blocks = zip(np.split(mixing, len(elements), axis=1), elements, strict=True)
            return np.asarray(sum(block @ moved(movers, rows) for block, movers in blocks)), np.zeros(
                len(rows)
            )

        return whole, own / np.linalg.norm(own, axis=0)

    def _signs(self, states: np.ndarray) -> np.ndarray:
        if self.rotated is None or not self.rotated.any():
            return np.ones(len(states))
        mask = self.space.pack(self.rotated[None])
        return 1.0 - 2 * (np.bitwise_count(states & mask).sum(axis=1) & 1)

    def _unrotated(self, kets: Kets) -> Kets:
        def unrotated(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, logs = kets(states)
            return values * self._signs(states), logs

        return unrotated
