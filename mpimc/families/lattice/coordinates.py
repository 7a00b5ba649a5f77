"""Collective coordinates of a layer, and the bases from which the pilot builds guides and test functions."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mpimc.families.lattice.operator import LatticeOperator
from mpimc.states.graph import FAR
from mpimc.states.polynomials import Count, Monomial, Polynomial

Coordinate = list[Count]
_GUIDE_DISTANCES = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144)
_GUIDE_COUNTS_PER_WORD = 20
_WAVE_BITS = 4


def _masks(operator: LatticeOperator, sites: Iterable[int]) -> Iterator[tuple[int, int]]:
    """(word, the lowest bit of each of these sites in it)."""
    joined = sum(1 << int(site) * operator._space.site_bits for site in sites)
    masks = ((word, joined >> 64 * word & 2**64 - 1) for word in range(operator._space.words))
    return ((word, mask) for word, mask in masks if mask)


def not_in_state(
    operator: LatticeOperator, state: int, sites: Iterable[int], weight: float = 1
) -> Coordinate:
    """weight × how many of the sites are in another state."""
    width = operator._space.site_bits
    pattern = sum(state << shift for shift in range(0, 64, width))
    return [Count(word, mask, 0, pattern, width, weight) for word, mask in _masks(operator, sites)]


def total_of(operator: LatticeOperator, values: np.ndarray) -> Polynomial:
    """The sum over sites of values[state]."""
    counts = [
        count
        for state in range(1, operator._space.site_states)
        for count in not_in_state(operator, state, range(operator.sites), values[0] - values[state])
    ]
    constant = operator.sites * (values[0] + (values[1:] - values[0]).sum())
    return Polynomial.basis(operator._space, "", [counts], [(), (0,)]).combined(np.array([[constant], [1.0]]))


def _unlike_pairs(operator: LatticeOperator, distance: int) -> list[Coordinate]:
    """How many pairs at this distance differ: in any way, and where that matters in each bit."""
    size, width = operator.sites, operator._space.site_bits
    first, second = np.nonzero(operator._graph.distances == distance)
    offsets = (second - first) % size
    places = [
        (word, mask, int(offset) * width, 0.5 if 2 * offset == size else 1.0)
        for offset in np.unique(offsets[2 * offsets <= size])
        for word, mask in _masks(operator, first[offsets == offset])
    ]
    forms = [(0, width)] + [(bit, 1) for bit in range(width) if width > 1 and not _all_states_alike(operator)]
    return [
        [Count(word, mask << bit, offset, 0, span, weight) for word, mask, offset, weight in places]
        for bit, span in forms
    ]


def _all_states_alike(operator: LatticeOperator) -> bool:
    same = np.eye(operator._space.site_states, dtype=bool)
    tables = (operator._bond, operator._layer)
    return not any(np.ptp(part) for part in (operator._site, *(t[m] for t in tables for m in (same, ~same))))


def _wave(operator: LatticeOperator, state: int, amplitudes: np.ndarray) -> Coordinate:
    """A sum over sites with these amplitudes, rounded to a few bits."""
    half = 2 ** (_WAVE_BITS - 1) - 1
    steps = np.rint(amplitudes / abs(amplitudes).max() * half).astype(int)
    return [
        count
        for sign in (1, -1)
        for bit in range(_WAVE_BITS - 1)
        for count in not_in_state(
            operator, state, np.flatnonzero(np.maximum(sign * steps, 0) >> bit & 1), sign << bit
        )
    ]


def _powers(coordinates: Sequence[int], degree: int) -> list[Monomial]:
    return [m for d in range(1, degree + 1) for m in itertools.combinations_with_replacement(coordinates, d)]


class _Basis:
    """Collects coordinates and monomials, starting with the user's values and the layer's composition."""

    def __init__(self, operator: LatticeOperator, user: str, given: int) -> None:
        self.operator, self.user = operator, user if given else ""
        self.coordinates: list[Coordinate] = []
        self.monomials: list[Monomial] = [()]
        self.add([[]] * given, 1)

    def add(self, coordinates: list[Coordinate], degree: int) -> range:
        numbers = range(len(self.coordinates), len(self.coordinates) + len(coordinates))
        self.coordinates += coordinates
        self.monomials += _powers(numbers, degree)
        return numbers

    def add_composition(self, degrees: tuple[int, int, int]) -> range:
        """`degrees` are for two site states, for up to four, and for more."""
        q, sites = self.operator._space.site_states, range(self.operator.sites)
        degree = degrees[(q > 2) + (q > 4)]
        return self.add([not_in_state(self.operator, state, sites) for state in range(q - 1)], degree)

    def built(self) -> Polynomial:
        return Polynomial.basis(self.operator._space, self.user, self.coordinates, self.monomials)


def guide_basis(operator: LatticeOperator) -> Polynomial:
    basis = _Basis(operator, "guide", operator.guide is not None)
    basis.add_composition((4, 2, 1))
    distances, spent = operator._graph.distances, 0
    for distance in _GUIDE_DISTANCES:
        pairs = _unlike_pairs(operator, distance)
        spent += sum(map(len, pairs))
        # Beyond half the diameter the composition says the same.
        too_far = distance > max(3, distances[distances < FAR].max() // 2)
        if (
            too_far
            or not pairs[0]
            or (distance > 1 and spent > _GUIDE_COUNTS_PER_WORD * operator._space.words)
        ):
            break
        basis.add(pairs, 1)
    return basis.built()


def test_bases(operator: LatticeOperator, given: int) -> list[Polynomial]:
    """Ever richer and slower bases for the test functions. `given` is the number of the user's own."""
    graph, basis = operator._graph, _Basis(operator, "tests", given)
    bases = [basis.built()] if given else []
    composition = basis.add_composition((5, 4, 2))
    bases.append(basis.built())

    states = range(min(operator._space.site_states - 1, 3))
    staggered = basis.add(
        [_wave(operator, state, 1.0 - 2 * graph.colours) for state in states], 4 - len(states) // 2
    )
    energies = basis.add(_unlike_pairs(operator, 1), 1)
    basis.monomials += itertools.product([*composition[:3], *staggered], energies)
    bases.append(basis.built())

    waves = basis.add([_wave(operator, state, wave) for wave in graph.waves for state in states], 1)
    envelopes = [*_powers(composition[:3], 2), *_powers(staggered, 1)]
    basis.monomials += [(*envelope, wave) for envelope in envelopes for wave in waves]
    if len(waves) <= 4:
        basis.monomials += itertools.combinations_with_replacement(waves, 2)
    return [*bases, basis.built()]


def ordered_layers(operator: LatticeOperator) -> np.ndarray:
    """Every allowed layer that is uniform on each of the two colours. One is close to each ordered phase."""
    allowed = (operator._bond > 0) & np.outer(operator._site > 0, operator._site > 0)
    pairs = np.argwhere(allowed if allowed.any() and len(operator._pairs) else np.ones_like(allowed))
    return operator._space.pack(pairs[:, operator._graph.colours])
