"""Total spin: whether terms are isotropic, and what S² = S⁻S⁺ + Sᶻ(Sᶻ + 1) makes of some vectors."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimc.sites.labels.parts import Kets, Part, Sample, cut
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Symmetry, lone_step
from mpimc.sites.terms.algebra import Product, named_factor
from mpimc.sites.terms.commutation import applied, is_ladder_of
from mpimc.sites.terms.pieces import sites_in
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import SiteSpace

# A state has about sites² / 4 neighbours under S². Work is counted in the sites of all those evaluated.
_USUAL_WORK, _MOST_WORK, _WORK_AT_ONCE = 2**25, 2**29, 2**22
_FEWEST_STATES, _MOST_STATES = 48, 512
_SURE = 4.0  # standard errors
_LEEWAY = (
    0.2  # of the step to the next S(S + 1), for the other levels that a pilot's vectors hold a little of
)
_MOST_RESIDUAL = 0.3  # of that step; other spins then have at most its square of a vector's weight
_EVEN = 0.8  # the least size of the mean of a reversal of all spins that counts as a parity


class _Readings(NamedTuple):
    """Each is [state, vector], weighted so that sums over the states are inner products."""

    values: np.ndarray
    squared: np.ndarray  # of S² × the vectors
    turned: np.ndarray | None  # of the vectors after half a turn about x, where Sᶻ is 0


class TotalSpin:
    """Of the sites that are `spins`, whose state 0 has the highest Sᶻ, and of `pairs` of orbitals (↑, ↓)."""

    def __init__(
        self, space: SiteSpace, spins: Sequence[int] = (), pairs: Sequence[tuple[int, int]] = ()
    ) -> None:
        self._space, self._spins, self._pairs = space, list(spins), np.array(pairs, int).reshape(-1, 2)
        self._fermions = sum(1 << site for site in self._pairs.ravel().tolist())

    @classmethod
    def conserved_by(cls, tables: TermTables) -> "TotalSpin | None":
        """Orbitals pair as neighbours, or one half with the other. Other sites may be bosons."""
        space, orbitals = tables.space, sites_in(tables.fermions)
        others, half = sorted({*range(space.sites)} - {*orbitals}), len(orbitals) // 2
        if len(orbitals) % 2:
            return None
        pairings = {
            tuple(zip(ups, downs, strict=True))
            for ups, downs in ((orbitals[::2], orbitals[1::2]), (orbitals[:half], orbitals[half:]))
        }
        for spins in [others, []] if others and orbitals else [others]:
            candidates = (cls(space, spins, pairs) for pairs in pairings)
            found = [one for one in candidates if all(is_ladder_of(tables, step) for step in one._ladders)]
            if found:
                return found[0] if len(found) == 1 else None
        return None

    @functools.cached_property
    def _ladders(self) -> tuple[TermTables, TermTables]:
        """S⁺ and S⁻."""

        def ladder(name: str, pairs: np.ndarray) -> TermTables:
            create, remove, sizes = named_factor("c+"), named_factor("c"), self._space.sizes.tolist()
            terms = [Product(1, ((site, named_factor(name, sizes[site])),)) for site in self._spins]
            terms += [Product(1, ((new, create), (old, remove))) for new, old in pairs.tolist()]
            return TermTables.of_terms(terms, self._space, self._fermions)

        return ladder("s+", self._pairs), ladder("s-", self._pairs[:, ::-1])

    def _doubled_sz(self, states: np.ndarray) -> np.ndarray:
        digits = self._space.for_user(states).astype(int)
        of_spins = (self._space.sizes - 1 - 2 * digits)[:, self._spins].sum(axis=1)
        return of_spins + (digits[:, self._pairs] @ [1, -1]).sum(axis=1)

    def _turned(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """exp(-iπSˣ) on states with Sᶻ = 0, as images and signs. Its eigenvalue is (-1)^S."""
        space, swapped = self._space, np.arange(self._space.sites)
        digits = space.for_user(states)
        halves = (space.sizes[self._spins] - 1).sum() + digits[:, self._pairs].sum(axis=(1, 2))
        digits[:, self._spins] = (space.sizes - 1 - digits)[:, self._spins]
        swapped[self._pairs] = self._pairs[:, ::-1]
        swap = lone_step(Symmetry(sites=swapped), "the reversal of spins", space.sizes, self._fermions)
        images, signs = Orbits(swap, space).images(1, space.pack(digits))
        return images, signs * (-1) ** (halves // 2)

    def _neighbours(self, states: np.ndarray, lowers_first: bool) -> tuple[np.ndarray, ...]:
        """The entries of S⁻S⁺ or S⁺S⁻ in their columns."""
        first, second = self._ladders[:: -1 if lowers_first else 1]
        columns, rows, values = applied(first, states)
        middles, rows, factors = applied(second, rows)
        return columns[middles], rows, values[middles] * factors

    def _read(self, kets: Kets, sample: Sample) -> tuple[_Readings, np.ndarray] | None:
        """With twice each state's Sᶻ. None if that is too dear."""
        typical = sample.drawn(1)[0]
        lowers_first = bool(self._doubled_sz(typical)[0] < 0)
        ladder = self._ladders[lowers_first]
        work = (len(applied(ladder, typical)[1]) + 1) * ladder.max_entries * self._space.sites // 2 + 1
        if work * _FEWEST_STATES > _MOST_WORK:
            return None
        states, repeats = sample.drawn(int(np.clip(_USUAL_WORK // work, _FEWEST_STATES, _MOST_STATES)))
        values, logs = kets(states)
        doubled = self._doubled_sz(states)
        squared = values * (doubled / 2 * (doubled / 2 + (-1 if lowers_first else 1))) + 0j
        for first in range(0, len(states), step := _WORK_AT_ONCE // work + 1):
            columns, rows, elements = self._neighbours(states[first : first + step], lowers_first)
            if len(rows):
                theirs, their_logs = kets(rows)
                terms = theirs * (elements * np.exp(their_logs - logs[first + columns]))
                for total, own in zip(squared, terms, strict=True):
                    np.add.at(total, first + columns, own.astype(complex))
        totals = (abs(values) ** 2).sum(axis=0)
        scales, turned = np.sqrt(repeats / np.where(totals > 0, totals, 1)), None
        if not doubled.any():
            images, signs = self._turned(states)
            theirs, their_logs = kets(images)
            turned = (theirs * signs * np.exp(their_logs - logs) * scales).T
        return _Readings((values * scales).T, (squared * scales).T, turned), doubled

    def split(self, parts: list[Part], kets: Kets, sample: Sample, is_mixed: bool) -> list[Part]:
        """If `is_mixed`, the sample is of the true eigenvectors times the kets, so only its noise counts.

        Otherwise the kets themselves must be close to eigenvectors of S².
        """
        if (read := self._read(kets, sample)) is None or not np.isfinite(read[0].squared).all():
            return parts
        (values, squared, turned), doubled = read
        # Fermions that are made one at a time can have both whole and half-odd spins.
        step = 1 if np.ptp(doubled % 2) else 2
        spins = np.arange(abs(doubled).min(), self._space.sizes.sum() + 2 * step, step) / 2

        def spin_of(axis: np.ndarray) -> float | None:
            own, image, allowed = values @ axis, squared @ axis, spins
            if turned is not None and abs(parity := np.vdot(own, turned @ axis).real) > _EVEN:
                allowed = spins[int(parity < 0) :: 2]
            mean = np.vdot(own, image).real
            nearest, second = np.argsort(abs(allowed * (allowed + 1) - mean))[:2]
            square, rival = allowed[[nearest, second]] * (allowed[[nearest, second]] + 1)
            if is_mixed:
                error = np.linalg.norm((own.conj() * (image - mean * own)).real)
                reach = _SURE * error + _LEEWAY * abs(rival - square)
                return allowed[nearest] if abs(mean - square) <= reach < abs(mean - rival) else None
            closest = np.sort(abs(allowed * (allowed + 1) - square))[1]
            return (
                allowed[nearest] if np.linalg.norm(image - square * own) < _MOST_RESIDUAL * closest else None
            )

        def pure(basis: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
            matrix = (values @ basis).conj().T @ squared @ basis
            axes = np.linalg.eigh(matrix + matrix.conj().T)[1]
            found = [spin_of(basis @ axis) for axis in axes.T]
            for spin in sorted({spin for spin in found if spin is not None}):
                yield float(spin) if spin % 1 else int(spin), axes[:, [spin == each for each in found]]

        gram = values.conj().T @ values
        return [piece for part in parts for piece in cut(part, gram, "spin", pure)]
