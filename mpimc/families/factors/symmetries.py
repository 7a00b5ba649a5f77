"""Tests that permutations commute with a product of layers."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mpimc.families.factors.factor import Factor, Layer
from mpimc.sites.symmetry import Sector

_PAIRS = 256  # of an old and a new row, on which a layer's elements are compared
_SWEEPS = 40  # in which pairs that some factor forbids are mended
_TEMPERATURE = 0.15  # of that mending, in forbidding factors
_ROUNDING = 1e-10  # of an element's logarithm, for each factor


def commutes_with_each(layers: Sequence[Layer], sector: Sector, element: int) -> bool:
    """Whether A[g new, g old] = A[new, old] in every layer."""
    return all(_commutes(layer, sector, element) for layer in layers)


def _commutes(layer: Layer, sector: Sector, element: int) -> bool:
    sites, site_states = sector.sites.shape[1], sector.states.shape[1]
    random = np.random.default_rng(0)
    pairs = random.integers(site_states, size=(_PAIRS, 2 * sites))  # in the order of Factor.variables

    def compared() -> tuple[np.ndarray, np.ndarray]:
        """For each pair: whether its image has the same factors in all, and whether both elements are 0."""
        rows = pairs.reshape(_PAIRS, sites, 2).swapaxes(1, 2)
        ours, moved = (_element(layer, p) for p in (pairs, sector.moved(element, rows).swapaxes(1, 2)))
        return (abs(ours - moved) <= _ROUNDING * len(layer)).all(axis=0), (ours[0] > 0) & (moved[0] > 0)

    if compared()[0].all():
        return True
    # Nearly every random pair is forbidden, and the factors of an element that is 0 need not agree.
    for _ in range(_SWEEPS if any(not factor.table.all() for factor in layer) else 0):
        _mend(layer, pairs, site_states, random)
        same, forbidden = compared()
        if not (same | forbidden).all():
            return False
        if forbidden.mean() < 0.5:
            return True
    return False


def _element(layer: Layer, pairs: np.ndarray) -> np.ndarray:
    """For each pair: how many factors are 0, and the sign and ln|product| of the others."""
    pairs, parts = pairs.reshape(_PAIRS, -1), np.zeros((3, _PAIRS))
    for factor in layer:
        values = _values(factor, pairs)
        parts += values == 0, values < 0, np.log(abs(values) + (values == 0))
    parts[1] %= 2
    return parts


def _values(factor: Factor, pairs: np.ndarray) -> np.ndarray:
    return np.broadcast_to(factor.table[tuple(pairs[:, factor.variables].T)], len(pairs))


def _mend(layer: Layer, pairs: np.ndarray, site_states: int, random: np.random.Generator) -> None:
    """Draws each site afresh, strongly preferring the states that the fewest factors forbid."""
    constraints = defaultdict(list)
    for factor in layer:
        for variable in factor.variables if not factor.table.all() else ():
            constraints[variable].append(factor)
    for variable, factors in sorted(constraints.items()):
        costs = -_TEMPERATURE * random.gumbel(size=(site_states, len(pairs)))
        for state in range(site_states):
            pairs[:, variable] = state
            costs[state] += sum(_values(factor, pairs) == 0 for factor in factors)
        pairs[:, variable] = costs.argmin(axis=0)
