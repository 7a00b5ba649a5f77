"""What `mpimc check` needs of a lattice: its allowed layers."""

import numpy as np

from mpimc.errors import InputError
from mpimc.families.factors.lattice.operator import LatticeOperator


def allowed_layers(operator: LatticeOperator, most: int) -> tuple[np.ndarray, bool]:
    """Grows layers a site at a time, and keeps a random few when they become too many."""
    random, whole = np.random.default_rng(0), True
    layers = np.zeros((1, operator.sites), np.int8)
    for site in range(operator.sites):
        allowed = np.tile(operator._site > 0, (len(layers), 1))
        for earlier in operator._pairs[operator._pairs[:, 1] == site, 0]:
            allowed &= operator._bond[layers[:, earlier]] > 0
        grown = np.argwhere(allowed)
        if len(grown) > most:
            grown, whole = random.choice(grown, most, replace=False), False
        layers = layers[grown[:, 0]]
        layers[:, site] = grown[:, 1]
    if not len(layers):
        raise InputError("the weights forbid every layer" + ("" if whole else " that was tried"))
    return operator._space.pack(layers), whole
