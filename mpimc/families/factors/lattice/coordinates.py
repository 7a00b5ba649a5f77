"""Sums over a layer's sites, as counts of bits."""

from collections.abc import Iterable, Iterator

import numpy as np

from mpimc.families.factors.lattice.operator import LatticeOperator
from mpimc.functions.polynomials import Count, Polynomial


def _masks(operator: LatticeOperator, sites: Iterable[int]) -> Iterator[tuple[int, int]]:
    """(word, the lowest bit of each of these sites in it)."""
    joined = sum(1 << int(site) * operator._space.site_bits for site in sites)
    masks = ((word, joined >> 64 * word & 2**64 - 1) for word in range(operator._space.words))
    return ((word, mask) for word, mask in masks if mask)


def not_in_state(
    operator: LatticeOperator, state: int, sites: Iterable[int], weight: float = 1
) -> list[Count]:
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
