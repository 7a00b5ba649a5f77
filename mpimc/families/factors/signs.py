"""A sign for each site state that makes every element of the product positive, or every one negative."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.families.factors.factor import Layer
from mpimc.sites.conservation import ParityEquations
from mpimc.states.space import SiteSpace


class Rotation(NamedTuple):
    """A = overall × S |A| S, where the diagonal matrix S is the product of signs[site, state]."""

    overall: float
    signs: np.ndarray


def rotation_of(layers: Sequence[Layer], space: SiteSpace) -> Rotation | None:
    """Each factor's signs must be a constant times a sign for each of its sites, and where two layers meet
    the signs of a site must cancel. That is a linear system modulo 2, with a bit for each unknown."""
    signs = np.ones((space.sites, space.site_states), np.int8)
    signed = [
        (depth, factor) for depth, layer in enumerate(layers) for factor in layer if factor.table.min() <= 0
    ]
    if all(factor.table.min() == 0 for _, factor in signed):
        return Rotation(1.0, signs)
    system, unknowns, constants = ParityEquations(), (1 << n for n in itertools.count(1)), 0
    shares: dict[tuple[int, int, int], int] = defaultdict(int)  # (layer, variable, state) -> its unknowns
    for depth, factor in signed:
        constants |= (constant := next(unknowns))
        own = [[0, *itertools.islice(unknowns, space.site_states - 1)] for _ in factor.variables]
        for entry in np.argwhere(factor.table).tolist():
            equation = constant + sum(masks[state] for masks, state in zip(own, entry, strict=True))
            if not system.add(equation + int(factor.table[tuple(entry)] < 0)):
                return None
        for variable, masks in zip(factor.variables, own, strict=True):
            for state, mask in enumerate(masks):
                shares[depth, variable, state] |= mask
    for depth, (site, state) in itertools.product(range(len(layers)), np.ndindex(signs.shape)):
        following = (depth + 1) % len(layers)
        if not system.add(shares[depth, 2 * site + 1, state] | shares[following, 2 * site, state]):
            return None
    solution = system.solution()
    for site, state in np.ndindex(signs.shape):
        signs[site, state] = (-1) ** (shares[0, 2 * site, state] & solution).bit_count()
    return Rotation((-1.0) ** (constants & solution).bit_count(), signs)
