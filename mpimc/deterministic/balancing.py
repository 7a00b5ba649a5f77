"""Diagonal similarities that bring a matrix closer to normal. They leave its eigenvalues as they are.

With `logs`, element [i, j] is multiplied by exp(logs[i] - logs[j]). The logs of a chain with a drift grow
along it without limit, so their exponentials are never formed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from mpimc import csgraph

_NEWTON_STEPS = 24
_SETTLED = 0.05  # a change in the logs that no longer matters
_GRADIENT_STEPS = 200  # for a Newton step, where the matrix cannot be factorised
_GRADIENT_WORK = (
    20 * _GRADIENT_STEPS
)  # for each element; generous, since they converge poorly on a long chain


def similar(matrix: Any, logs: np.ndarray) -> Any:
    entries = scipy.sparse.coo_array(matrix)
    with np.errstate(over="ignore"):
        data = entries.data * np.exp(logs[entries.row] - logs[entries.col])
    return scipy.sparse.csr_array((data, (entries.row, entries.col)), matrix.shape)


def symmetrising_logs(matrix: Any) -> np.ndarray | None:
    """Those that make the matrix Hermitian, if there are any: that is, if it has detailed balance."""
    forward, backward = scipy.sparse.csr_array(matrix, copy=True), scipy.sparse.csr_array(matrix.T, copy=True)
    for each in (forward, backward):
        each.eliminate_zeros()
        each.sort_indices()
    if not (
        np.array_equal(forward.indptr, backward.indptr) and np.array_equal(forward.indices, backward.indices)
    ):
        return None
    pattern = scipy.sparse.csr_array((np.ones(forward.nnz), forward.indices, forward.indptr), matrix.shape)
    steps = pattern.copy()
    steps.data = (np.log(abs(backward.data)) - np.log(abs(forward.data))) / 2
    ancestors = _spanning_forest(pattern)
    logs = steps[np.arange(len(ancestors)), ancestors]
    while (ancestors != ancestors[ancestors]).any():  # sums along each path to a root, by doubling
        logs, ancestors = logs + logs[ancestors], ancestors[ancestors]
    balanced = similar(forward, logs)
    rounding = 64 * np.finfo(float).eps * (1 + abs(logs).max())
    with np.errstate(invalid="ignore"):
        excess = (abs(balanced - balanced.conj().T) - rounding * abs(balanced)).data
    return logs if (excess <= 0).all() else None


def _spanning_forest(pattern: Any) -> np.ndarray:
    """Each state's parent. A root is its own."""
    roots = np.unique(csgraph.connected_components(pattern, directed=False)[1], return_index=True)[1]
    parents = csgraph.dijkstra(
        pattern, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    parents[roots] = roots
    return parents


def balancing_logs(matrix: Any, factor_work: float, spend: Callable[[float], None]) -> np.ndarray:
    """Those that make the sum of the elements' sizes least, which is a convex problem, by Newton's method.

    LAPACK's balancing works on one row at a time, and so sees nothing to do inside a uniform chain.
    """
    sizes = abs(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    sizes.eliminate_zeros()
    iterative_work = _GRADIENT_WORK * sizes.nnz
    logs, flows = np.zeros(matrix.shape[0]), sizes
    for _ in range(_NEWTON_STEPS if sizes.nnz else 0):
        into, out_of = flows.sum(axis=1), flows.sum(axis=0)
        degrees = (into + out_of) * (1 + 1e-13) + 1e-300  # so that it is not singular
        hessian = scipy.sparse.csc_array(scipy.sparse.diags_array(degrees) - flows - flows.T)
        spend(min(factor_work, iterative_work))
        if factor_work <= iterative_work:
            step = linalg.spsolve(hessian, out_of - into, permc_spec="MMD_AT_PLUS_A")
        else:
            jacobi = scipy.sparse.diags_array(1 / degrees)
            step = linalg.cg(hessian, out_of - into, rtol=1e-8, maxiter=_GRADIENT_STEPS, M=jacobi)[0]
        step -= step.mean()
        while np.ptp(step) > _SETTLED and not similar(sizes, logs + step).sum() < flows.sum():
            step /= 2
        if not np.ptp(step) > _SETTLED:
            break
        logs += step
        flows = similar(sizes, logs)
    return logs


def unbalanced(vectors: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Rows of length 1: right eigenvectors of the original matrix, from those of the similar one."""
    with np.errstate(divide="ignore"):
        sizes = np.log(abs(vectors)) - logs
    restored = np.sign(vectors) * np.exp(sizes - sizes.max(axis=1, keepdims=True))
    return restored / np.linalg.norm(restored, axis=1, keepdims=True)
