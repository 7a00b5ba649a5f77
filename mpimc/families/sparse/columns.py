"""The columns of a sparse operator on a core of important states, and test functions that live there."""

from typing import Any

import numpy as np

from mpimc.families.sparse.operator import SparseOperator
from mpimc.families.sparse.propagator import SparsePropagator
from mpimc.functions.lookups import CoreForm, StateTable
from mpimc.interface.propagator import Propagator
from mpimc.states.index import StateIndex


def core_columns(operator: SparseOperator, core: np.ndarray) -> tuple[np.ndarray, Any]:
    """(the core's states followed by their other neighbours, the sparse block A[those, core])."""
    import scipy.sparse

    batches = [(np.diff(b.ends, prepend=0), b.rows.copy(), b.values.copy()) for b in operator._columns(core)]
    lengths, rows, values = (np.concatenate(part) for part in zip(*batches, strict=True))
    index = StateIndex(core, min(len(rows), operator.dimension - len(core)))
    numbers = index.add(rows, fit=True)
    shape = (len(index.states), len(core))
    return index.states, scipy.sparse.csc_array((values, numbers, np.r_[0, np.cumsum(lengths)]), shape)


def core_tests(propagator: SparsePropagator, form: CoreForm, balance: np.ndarray | None) -> StateTable:
    """Where the rows of A are known, AᵀU is tabled too, and Q is free of the jump's noise.

    With a `balance`, the form's values are already those for the guided matrix.
    """
    core, values = form.core, form.values.astype(float)
    transposed = propagator.operator._transposed()
    if form.closed:
        states, rows = core, core_columns(propagator.operator, core)[1].T
    elif transposed is not None:
        states, rows = core_columns(transposed, core)
    else:
        return guided_table(propagator, form)
    if balance is not None:
        from mpimc.deterministic.balancing import similar

        rows = similar(rows, -balance)
    now = np.pad(values, ((0, len(states) - len(core)), (0, 0)))
    table = np.hstack([now, propagator.scale * (rows @ values - propagator.shift * now)])
    if balance is None:
        table *= np.exp(-propagator.log_guide(states))[:, None]
    return StateTable(states, table, knows_next=True)


def guided_table(propagator: Propagator, form: CoreForm) -> StateTable:
    return StateTable(
        form.core, form.values * np.exp(-propagator.log_guide(form.core))[:, None], knows_next=False
    )
