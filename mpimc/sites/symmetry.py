"""Symmetries of sites and their states, and the group that several of them generate."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from mpimc.errors import InputError

MOST_GROUP_ENTRIES = 2**26  # elements × sites: every translation of 4096 sites, with a flip and a reflection
MOST_GROUP_ELEMENTS = 2**17
_TYPED_DIGITS = 1e-3  # how far from a root of unity an eigenvalue such as -0.5+0.866j may be


@dataclass(frozen=True, kw_only=True)
class Symmetry:
    """A permutation that commutes with an operator, and the eigenvalue that picks one of its sectors.

    sites:      what is on site i moves to sites[i]. By default nothing moves.
    states:     on every site, state s turns into states[s]. By default none changes.
    eigenvalue: the permutation multiplies the wanted vectors by this. For momentum k, moving every site
                up by one has the eigenvalue exp(-ik).

    >>> import mpimc, numpy as np
    >>> momentum = mpimc.Symmetry(sites=[1, 2, 3, 0], eigenvalue=np.exp(-2j * np.pi / 4))
    >>> mpimc.Symmetry(states=[1, 0], eigenvalue=-1)
    Symmetry(sites=None, states=(1, 0), eigenvalue=-1.0)
    """

    sites: Sequence[int] | np.ndarray | None = None
    states: Sequence[int] | np.ndarray | None = None
    eigenvalue: complex = 1.0

    def __post_init__(self) -> None:
        if self.sites is None and self.states is None:
            raise InputError("a Symmetry needs a permutation of sites, of states, or both")
        for name in ("sites", "states"):
            object.__setattr__(self, name, _permutation(name, getattr(self, name)))
        if not isinstance(self.eigenvalue, int | float | complex | np.number):
            raise InputError(f"a Symmetry's eigenvalue must be a number, not {self.eigenvalue!r}")
        value = complex(self.eigenvalue)
        object.__setattr__(self, "eigenvalue", value if value.imag else value.real)
        _turns(self)

    def _title(self, number: int) -> str:
        """What messages call it, where it has that number in a list."""
        return f"symmetry {number}"


@dataclass(frozen=True, eq=False)
class Sector:
    """The group that some symmetries generate, with the character that their eigenvalues give it.

    Element g moves site i to sites[g, i], turns state s into states[g, s], and multiplies the sector's
    vectors by characters[g]. Element 0 is the identity. Without symmetries it is the only one.

    generators: the element of each symmetry, in the order given.
    titles:     what messages call each.
    fermions:   a bit for each site that is a fermion's orbital. Moving occupied ones gives a sign.
    """

    sites: np.ndarray
    states: np.ndarray
    characters: np.ndarray  # complex only if one of them is
    generators: tuple[int, ...]
    titles: tuple[str, ...]
    fermions: int = 0

    @property
    def order(self) -> int:
        return len(self.characters)

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.characters)

    @property
    def dtype(self) -> type:
        return float if self.is_real else complex

    def moved(self, element: int, digits: np.ndarray) -> np.ndarray:
        """The images of states that have a site state for each site along their last axis."""
        images = np.empty_like(digits)
        images[..., self.sites[element]] = self.states[element][digits]
        return images

    def power(self, exponent: int) -> "Sector":
        """Of a `lone_step`."""

        def raised(rows: np.ndarray) -> np.ndarray:
            result, square = rows
            for bit in reversed(f"{exponent:b}"):
                result, square = square[result] if bit == "1" else result, square[square]
            return np.array([rows[0], result])

        return replace(self, sites=raised(self.sites), states=raised(self.states))

    def name(self, starts: np.ndarray | None, count: int | None = None) -> str:
        """In words, the space that these symmetries leave of a count, or of what some starts reach."""
        parts = [
            f"{title} = {_written(self.characters[element])}"
            for title, element in zip(self.titles, self.generators, strict=True)
        ]
        if count is not None:
            parts.insert(0, f"count = {count}")
        elif starts is not None:
            parts.insert(
                0, "what the start reaches" if len(starts) == 1 else f"what the {len(starts)} starts reach"
            )
        return ", ".join(parts) or "the whole space"

    def telling_arrays(self) -> list[np.ndarray]:
        """For a fingerprint. None without symmetries."""
        angles = np.angle(self.characters).astype(np.float32)
        return [part[g] for g in self.generators for part in (self.sites, self.states, angles)]


def sector_of(symmetries: Any, sites: int, sizes: int | np.ndarray, fermions: int = 0) -> Sector:
    """Refuses symmetries that do not fit the sites, and eigenvalues that no vector can have together."""
    given, site_states = _listed(symmetries), int(np.max(sizes))
    titles = tuple(symmetry._title(number) for number, symmetry in enumerate(given))
    steps = [_as_step(*named, np.full(sites, sizes), fermions) for named in zip(titles, given, strict=True)]
    turns = [_turns(symmetry) for symmetry in given]
    full_turn = math.lcm(*(turn.denominator for turn in turns))
    # An element is one permutation: of the sites, and after them of the site states.
    elements, angles = [np.arange(sites + site_states, dtype=np.int16)], [0]
    known = {elements[0].tobytes(): 0}
    for element, angle in zip(elements, angles, strict=True):  # both grow until the group is closed
        for step, turn in zip(steps, turns, strict=True):
            product, turned = step[element], (angle + int(turn * full_turn)) % full_turn
            position = known.setdefault(product.tobytes(), len(elements))
            if position == len(elements):
                elements.append(product)
                angles.append(turned)
            elif angles[position] != turned:
                raise InputError(
                    "the symmetries cannot hold together: no state has all their eigenvalues"
                    " (a reflection, for one, turns momentum k into -k)"
                )
        if len(elements) > (most := min(MOST_GROUP_ELEMENTS, MOST_GROUP_ENTRIES // sites)):
            raise InputError(f"the symmetries generate more than {most} permutations; leave one out")
    table = np.array(elements)
    characters = np.exp(2j * np.pi * np.array(angles) / full_turn)
    quarters = 4 * np.array(angles) % full_turn == 0
    characters[quarters] = characters[quarters].round()
    return Sector(
        sites=table[:, :sites].copy(),
        states=table[:, sites:] - sites,
        characters=characters if characters.imag.any() else characters.real.copy(),
        generators=tuple(known[step.tobytes()] for step in steps),
        titles=titles,
        fermions=fermions,
    )


def lone_step(symmetry: Symmetry, title: str, sizes: np.ndarray, fermions: int) -> Sector:
    """The identity and one permutation, to move states with. The rest of its group is not listed."""
    step, sites = _as_step(title, symmetry, sizes, fermions), len(sizes)
    table = np.array([np.arange(len(step), dtype=np.int16), step])
    return Sector(table[:, :sites].copy(), table[:, sites:] - sites, np.ones(2), (1,), (title,), fermions)


def period_of(symmetry: Symmetry) -> int:
    return math.lcm(*_cycle_lengths(symmetry.sites), *_cycle_lengths(symmetry.states))


def _listed(symmetries: Any) -> list[Symmetry]:
    if symmetries is None:
        return []
    given = list(symmetries) if isinstance(symmetries, Iterable) else [symmetries]
    if not all(isinstance(symmetry, Symmetry) for symmetry in given):
        raise InputError("symmetries must be a list of mpimc.Symmetry objects")
    return given


def _as_step(title: str, symmetry: Symmetry, sizes: np.ndarray, fermions: int) -> np.ndarray:
    parts, sites, site_states = [], len(sizes), sizes.max()
    for name, given, count in (("sites", symmetry.sites, sites), ("states", symmetry.states, site_states)):
        if given is not None and len(given) != count:
            raise InputError(f"{title} permutes {len(given)} {name}, but there are {count}")
        parts.append(np.arange(count) if given is None else np.array(given))
    if len(unlike := np.flatnonzero(sizes[parts[0]] != sizes)):
        raise InputError(
            f"{title} moves site {unlike[0]} to site {parts[0][unlike[0]]}, which has another size"
        )
    for size in np.unique(sizes):
        if parts[1][:size].max() >= size:
            raise InputError(f"{title} turns a state of the sites of {size} states into one that they lack")
    if fermions and parts[1][0] != 0:
        raise InputError(f"{title} exchanges particles and holes; for fermions only sites may move")
    if any((fermions >> site ^ fermions >> target) & 1 for site, target in enumerate(parts[0].tolist())):
        raise InputError(f"{title} moves a fermion's orbital to a site that is not one")
    return np.concatenate([parts[0], parts[1] + sites]).astype(np.int16)


def _permutation(name: str, given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    try:
        if isinstance(given, Iterable) and not isinstance(given, dict | set):
            listed = list(given)
            if listed and sorted(listed) == list(range(len(listed))):
                return tuple(int(entry) for entry in listed)
    except (TypeError, ValueError):
        pass
    raise InputError(f"a Symmetry's {name} must list each of 0, 1, 2, ... once, not {given!r:.60}")


def _turns(symmetry: Symmetry) -> Fraction:
    """The eigenvalue's angle, exactly: a permutation that repeats after n steps has the n-th roots of 1."""
    period, value = period_of(symmetry), symmetry.eigenvalue
    if cmath.isfinite(value):
        turns = Fraction(round(Fraction(cmath.phase(value) / math.tau) * period), period)
        if abs(value - cmath.exp(1j * math.tau * turns)) <= min(_TYPED_DIGITS, 1 / period):
            return turns % 1
    raise InputError(
        f"no state has the eigenvalue {_written(value)}: this Symmetry repeats after {period} steps,"
        f" so its eigenvalue must be exp(2πi n/{period})"
    )


def _cycle_lengths(permutation: Any) -> set[int]:
    lengths, unseen = set(), set(permutation or ())
    while unseen:
        place, length = unseen.pop(), 1
        while (place := permutation[place]) in unseen:
            unseen.remove(place)
            length += 1
        lengths.add(length)
    return lengths


def _written(value: complex) -> str:
    return f"{value.real:z.6g}{value.imag:+.6g}i" if value.imag else f"{value.real:.6g}"
