"""Test functions that live on a core of important states."""

import numpy as np

from mpimc.deterministic.listed import core_columns
from mpimc.functions.lookups import CoreForm, StateTable
from mpimc.interface.propagator import Propagator
from mpimc.signed.propagator import SignedPropagator


def core_tests(propagator: SignedPropagator, form: CoreForm, balance: np.ndarray | None) -> StateTable:
    """Where the rows of A are known, AᵀU is tabled too, and Q is free of the jump's noise.

    With a `balance`, the form's values are already those for the guided matrix.
    """
    core, values = form.core, form.values.astype(np.result_type(form.values, float))
    transposed = propagator.source.transposed()
    if form.closed:
        states, rows = core, core_columns(propagator.source, core)[1].conj().T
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
