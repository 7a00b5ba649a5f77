"""The transfer matrix of a lattice model, given by its site states, weights and layer graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.families.factors.factor import Factor
from mpimc.families.factors.operator import LayeredOperator

MAX_SITE_STATES = 16
Table = Sequence[Sequence[float]] | np.ndarray


@dataclass(kw_only=True, eq=False)
class LatticeOperator(LayeredOperator):
    """A[i, j] = Π_x site_weights[i_x] layer_weights[i_x, j_x] × Π_(x, y) bond_weights[i_x, i_y].

    sites:         how many a layer has. Number them so that neighbours are close.
    bonds:         the pairs (x, y) within a layer. A pair listed twice counts twice.
    bond_weights:  a symmetric q × q table of Boltzmann weights, for q site states; 0 forbids a pair.
    layer_weights: the same between a site and itself in the next layer. The default is bond_weights.
    site_weights:  one for each site state. The default is 1.
    site_values:   whole numbers, one for each site state. Their sum is the "magnetisation" histogram.

    It also takes `guide`, `tests`, `groupings` and `histograms`, as mpimc.SparseOperator does, and
    `symmetries`, `labels`, `expectations` and `responses`, as mpimc.FactorOperator does. It is a special case
    of that class.

    >>> import mpimc
    >>> hard_squares = mpimc.LatticeOperator(sites=2, bonds=[(0, 1)], bond_weights=[[1, 1], [1, 0]])
    >>> mpimc.exact(hard_squares).eigenvalues.round(6)
    array([ 2.414214, -1.      ])
    """

    bonds: Sequence[tuple[int, int]] | np.ndarray
    bond_weights: Table
    layer_weights: Table | None = None
    site_weights: Sequence[float] | np.ndarray | None = None
    site_values: Sequence[int] | np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._bond = _weights("bond_weights", self.bond_weights)
        q = len(self._bond)
        if not 2 <= q <= MAX_SITE_STATES:
            raise InputError(f"a site can have 2 to {MAX_SITE_STATES} states, not {q}")
        given = self.layer_weights
        self._layer = self._bond if given is None else _weights("layer_weights", given)
        self._site = np.ones(q) if self.site_weights is None else _weights("site_weights", self.site_weights)
        for name, table in (("bond_weights", self._bond), ("layer_weights", self._layer)):
            if table.shape != (q, q) or not np.allclose(table, table.T, rtol=1e-12, atol=0):
                raise InputError(f"{name} must be a symmetric {q} × {q} table")
        if self._site.shape != (q,):
            raise InputError(f"site_weights must have {q} entries, one for each site state")
        self._values = None if self.site_values is None else _integers("site_values", self.site_values)
        if self._values is not None and (self._values.shape != (q,) or abs(self._values).max() > 100):
            raise InputError(f"site_values must be {q} whole numbers from -100 to 100")

        self._set_space(q)
        pairs = _integers("bonds", self.bonds)
        pairs = pairs if pairs.size else pairs.reshape(0, 2)
        if pairs.shape[1:] != (2,) or ((pairs < 0) | (pairs >= self.sites)).any():
            raise InputError(f"bonds must be pairs of sites from 0 to {self.sites - 1}")
        if (pairs[:, 0] == pairs[:, 1]).any():
            raise InputError("a bond must join two different sites")
        self._pairs = np.sort(pairs, axis=1)

        bond, layer = ((table + table.T) / 2 for table in (self._bond, self._layer))
        factors = [Factor((x,), (x,), layer) for x in range(self.sites)]
        factors += [Factor((x, y), (), bond) for x, y in self._pairs.tolist()]
        factors += [Factor((x,), (), self._site) for x in range(self.sites) if (self._site != 1).any()]
        self._layers = [factors]


def _weights(name: str, given: Any) -> np.ndarray:
    try:
        table = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a table of numbers") from None
    if not (np.isfinite(table).all() and (table >= 0).all() and table.any()):
        raise InputError(f"{name} must be finite, not negative, and not all zero")
    return table


def _integers(name: str, given: Any) -> np.ndarray:
    try:
        table = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold whole numbers") from None
    if not (np.isfinite(table).all() and (table == np.round(table)).all()):
        raise InputError(f"{name} must hold whole numbers")
    return table.astype(np.int64)
