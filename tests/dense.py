"""Small operators as dense matrices, straight from their definitions."""

import numpy as np

from mpimc import LatticeOperator


def dense(operator):
    """(states, matrix), with states as rows of uint64 words in ascending order.

    A lattice has every layer, forbidden ones too. A sparse operator has the states that its start reaches.
    """
    return _lattice(operator) if isinstance(operator, LatticeOperator) else _sparse(operator)


def _lattice(operator):
    layers = np.indices([operator._space.site_states] * operator.sites).reshape(operator.sites, -1).T[:, ::-1]
    matrix = np.ones((len(layers), len(layers)))
    for site in layers.T:
        matrix *= operator._site[site, None] * operator._layer[np.ix_(site, site)]
    for x, y in operator._pairs:
        matrix *= operator._bond[layers[:, x], layers[:, y], None]
    return operator._space.pack(layers), matrix


def _sparse(operator):
    columns, waiting = {}, list(operator.start)
    while waiting:
        state = waiting.pop()
        if state not in columns:
            batch = next(operator._columns(operator._space.pack([state])))
            columns[state] = [operator._space.number(row) for row in batch.rows], batch.values.copy()
            waiting += columns[state][0]
    index = {state: n for n, state in enumerate(sorted(columns))}
    matrix = np.zeros((len(index), len(index)), operator.dtype)
    for state, (rows, values) in columns.items():
        np.add.at(matrix[:, index[state]], np.array([index[row] for row in rows], int), values)
    return operator._space.pack(index), matrix
