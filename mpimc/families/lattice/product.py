"""The product of a lattice's transfer matrix with whole vectors."""

import functools
import math

import numpy as np

from mpimc.errors import InputError
from mpimc.families.lattice.operator import LatticeOperator
from mpimc.interface.budget import Budget
from mpimc.interface.family import VectorSpace

_FACTOR_ROWS = 16  # of a Kronecker factor: enough arithmetic to hide a pass through memory


def lattice_space(operator: LatticeOperator, budget: Budget) -> VectorSpace:
    """A = D L is similar to the symmetric √D L √D, with D diagonal and L a Kronecker product over sites."""
    q, sites = operator._space.site_states, operator.sites
    budget.require(q**sites)
    roots = _layer_log_weights(operator)
    top = roots.max()
    if top == -np.inf:
        raise InputError("the weights forbid every layer")
    roots -= top
    np.exp(roots / 2, out=roots)

    layer = operator._layer / operator._layer.max()
    group = int(math.log(_FACTOR_ROWS + 0.5, q))
    sizes = [min(group, sites - first) for first in range(0, sites, group)]
    factors = [functools.reduce(np.kron, [layer] * size) for size in sizes]
    buffers = np.empty((2, len(roots)))

    def product(vectors: np.ndarray, out: np.ndarray) -> None:
        for vector, image in zip(vectors, out, strict=True):
            source, target = buffers
            np.multiply(vector, roots, out=source)
            for factor in factors:  # acts on the lowest digits of the index, and makes them the highest
                np.matmul(factor, source.reshape(-1, len(factor)).T, out=target.reshape(len(factor), -1))
                source, target = target, source
            np.multiply(source, roots, out=image)

    def describe(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        allowed = np.flatnonzero(roots)
        layers = np.empty((len(allowed), sites), np.int8)
        for site in range(sites):
            layers[:, site] = allowed // q**site % q
        return layers, vectors[:, allowed] * roots[allowed]

    return VectorSpace(len(roots), product, None, describe, top + sites * math.log(operator._layer.max()))


def _layer_log_weights(operator: LatticeOperator) -> np.ndarray:
    """ln D, built up a site at a time. Site x is digit x of the index."""
    q = operator._space.site_states
    with np.errstate(divide="ignore"):
        site_logs, bond_logs = np.log(operator._site), np.log(operator._bond)
    logs = np.zeros(1)
    for site in range(operator.sites):
        logs = np.add.outer(site_logs, logs).reshape(-1)
        for earlier in operator._pairs[operator._pairs[:, 1] == site, 0]:
            logs.reshape(q, -1, q, q**earlier)[...] += bond_logs[:, None, :, None]
    return logs
