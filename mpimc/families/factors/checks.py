"""What `mpimc check` needs of a product of factors."""

import numpy as np

from mpimc.errors import InputError
from mpimc.families.factors.contraction import Contraction, rows_of
from mpimc.families.factors.stack import Stack
from mpimc.families.factors.starts import varied_rows
from mpimc.interface.budget import Budget
from mpimc.particles.random import Purpose, Stream

_STEPS = 8


def allowed_rows(stack: Stack, starts: np.ndarray | None, most: int) -> np.ndarray:
    """Different rows that the layers lead to: from the starts, or else from rows of all kinds."""
    space, sampler = stack.space, stack.plain_sampler
    rows = varied_rows(space, most, Stream(0, 0, 0)) if starts is None else space.pack(starts)
    found = []
    for step in range(_STEPS):
        key = Stream(0, 0, step).key(Purpose.JUMP)
        drawn = sampler.paths(np.resize(rows, (most, space.words)), key, 0, range(sampler.layers))
        rows = drawn.arrivals[np.isfinite(drawn.logs)]
        if not len(rows):
            raise InputError("the weights forbid every layer that was tried")
        found.append(rows)
    distinct = np.unique(np.concatenate(found), axis=0)
    return distinct[:: -(-len(distinct) // most)].copy()


def column(stack: Stack, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rows, elements) of the matrix that a jump samples without a pilot, by contracting the factors."""
    space, contraction = stack.space, Contraction(stack.layers, stack.space, Budget(1, 8, True))
    rows, image = space.pack(rows_of(np.arange(space.dimension), space)), np.empty(space.dimension)
    contraction.forward(is_state := (rows == state).all(axis=1), image)
    if stack.rotation is not None:  # the jump leaves out the signs that this says the product has
        signs = stack.signs_of(rows)
        image *= stack.rotation.overall * signs * signs[is_state]
    with np.errstate(over="ignore", invalid="ignore"):
        guides = stack.log_old_weights(rows)
        return rows, image * np.exp(contraction.log_scale + guides - guides[is_state])
