"""Small operators as dense matrices, straight from their definitions."""

import numpy as np

from mpimc import LatticeOperator, SparseOperator
from mpimc.interface.family import family_of
from mpimc.states.space import IndexSpace


def dense(operator):
    """(states, matrix), with states as rows of uint64 words in ascending order.

    A lattice has every layer, forbidden ones too. Any other has the states that its start reaches.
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
    lister = operator._columns if isinstance(operator, SparseOperator) else operator._tables.columns
    numbers = IndexSpace(2**operator._space.bits, {})
    if isinstance(operator, SparseOperator):
        waiting = list(operator.start)
    else:
        waiting = list(map(numbers.number, operator._space.pack(family_of(operator).start_digits())))
    columns = {}
    while waiting:
        state = waiting.pop()
        if state not in columns:
            batch = next(lister(numbers.pack([state])))
            columns[state] = [numbers.number(row) for row in batch.rows], batch.values.copy()
            waiting += columns[state][0]
    index = {state: n for n, state in enumerate(sorted(columns))}
    matrix = np.zeros((len(index), len(index)), family_of(operator).dtype)
    for state, (rows, values) in columns.items():
        np.add.at(matrix[:, index[state]], np.array([index[row] for row in rows], int), values)
    return numbers.pack(index), matrix
