"""Labels such as momentum and parity: a Fourier transform along a state's orbit gives each value's weight."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.labels.parts import PURE, Kets, Part, Sample, cut
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Sector, Symmetry, lone_step, period_of
from mpimc.states.space import SiteSpace

MOST_IMAGES = 2**14  # of a state, under the permutations of one label
_MOST_ORBITS, _SITES_EVALUATED = 512, 2**22


class Permutations:
    """One Symmetry, or a list of those that commute, such as the translations along each axis."""

    def __init__(
        self, name: str, given: Symmetry | Sequence[Symmetry], space: SiteSpace, fermions: int
    ) -> None:
        self.name, self._space, self._is_list = name, space, not isinstance(given, Symmetry)
        listed = [given] if isinstance(given, Symmetry) else given
        self.steps = [lone_step(each, f"the label {name!r}", space.sizes, fermions) for each in listed]
        self._periods = tuple(map(period_of, listed))
        if math.prod(self._periods) > MOST_IMAGES:
            raise InputError(f"the label {name!r} has more than {MOST_IMAGES} values")
        if not all(self.commutes_with(step) for step in self.steps):
            raise InputError(
                f"the symmetries of the label {name!r} do not commute; give each a name of its own"
            )

    @functools.cached_property
    def movers(self) -> list[Orbits]:
        return [Orbits(step, self._space) for step in self.steps]

    def commutes_with(self, sector: Sector) -> bool:
        return all(
            np.array_equal(ours[1][theirs[g]], theirs[g][ours[1]])
            for step in self.steps
            for ours, theirs in ((step.sites, sector.sites), (step.states, sector.states))
            for g in sector.generators
        )

    def value(self, numbers: Sequence[Any]) -> Any:
        """For the eigenvalues exp(-2πi number / period). A lone one that is its own inverse has ±1."""
        if self._is_list:
            return [int(number) for number in numbers]
        return int(numbers[0]) if self._periods[0] > 2 else (-1) ** int(numbers[0])

    def fixed_by(self, sector: Sector, signs: Sequence[float]) -> Any:
        """Its value in the whole sector, if it has one. `signs` multiply the eigenvalues of its steps."""
        numbers = []
        for step, period, sign in zip(self.steps, self._periods, signs, strict=True):
            same = (sector.sites == step.sites[1]).all(axis=1) & (sector.states == step.states[1]).all(axis=1)
            if not same.any():
                return None
            turns = np.angle(sign * sector.characters[same.argmax()]) / (2 * np.pi)
            numbers.append(round(-turns * period) % period)
        return self.value(numbers)

    def at_random(self, random: np.random.Generator) -> list[Orbits]:
        """A power of each step."""
        movers = []
        for step, period in zip(self.steps, self._periods, strict=True):
            power = step.power(int(random.integers(period)))
            movers.append(Orbits(power, self._space))
        return movers

    def split(self, parts: list[Part], kets: Kets, sample: Sample) -> list[Part]:
        amplitudes = self._amplitudes(kets, sample, len(parts[0].basis))
        if not np.isfinite(amplitudes).all():  # it leads out of the space, as a flip does at Sᶻ = 1
            return parts
        every = amplitudes.reshape(-1, amplitudes.shape[2])

        def pure(basis: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
            own = amplitudes @ basis
            for number in np.flatnonzero((abs(own) ** 2).sum(axis=(1, 2)) > PURE):
                weights, axes = np.linalg.eigh(own[number].conj().T @ own[number])
                yield self.value(np.unravel_index(number, self._periods)), axes[:, weights > PURE]

        gram = every.conj().T @ every
        return [piece for part in parts for piece in cut(part, gram, self.name, pure)]

    def _amplitudes(self, kets: Kets, sample: Sample, vectors: int) -> np.ndarray:
        """[value, orbit, vector]. Orbits are drawn by weight, so each draw is scaled to a weight of 1."""
        affordable = min(_SITES_EVALUATED // (math.prod(self._periods) * self._space.sites), _MOST_ORBITS)
        # Fewer orbits than vectors would let some mixture look pure by chance.
        states, repeats = sample.drawn(max(affordable, 2 * vectors + 16))
        signs = np.ones(len(states))
        for mover, period in zip(self.movers[::-1], self._periods[::-1], strict=True):
            images = [(states, signs)]
            for _ in range(period - 1):
                moved, reordered = mover.images(1, images[-1][0])
                images.append((moved, reordered * images[-1][1]))
            states, signs = map(np.concatenate, zip(*images, strict=True))
        values, logs = kets(states)
        logs = logs.reshape(*self._periods, -1)
        axes = tuple(range(len(self._periods)))
        table = (values * signs).T.reshape(*logs.shape, -1) * np.exp(logs - logs.max(axes))[..., None]
        table = np.fft.fftn(table, axes=axes).reshape(-1, len(repeats), vectors)
        totals = (abs(table) ** 2).sum(axis=(0, 2))
        return table * np.sqrt(repeats / np.where(totals > 0, totals, 1))[:, None]


def permutations_of(given: Any, space: SiteSpace, fermions: int = 0) -> list[Permutations]:
    """Reads the keyword `labels`."""
    wanted = (
        "labels must map names to a mpimc.Symmetry or a list of them, as in {'flip': Symmetry(states=[1, 0])}"
    )
    if not isinstance({} if given is None else given, Mapping):
        raise InputError(wanted)
    for name, one in (given or {}).items():
        listed = one if isinstance(one, list | tuple) else [one]
        if not (isinstance(name, str) and name and listed and all(isinstance(s, Symmetry) for s in listed)):
            raise InputError(wanted)
    return [Permutations(name, one, space, fermions) for name, one in (given or {}).items()]
