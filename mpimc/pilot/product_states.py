"""Relaxes product states, Π a[site, state], to find the wells of an operator whatever their pattern.

The mean of a sum of local terms is a polynomial in the products a[site, new] a[site, old]. Its gradient gives
each site a matrix, its mean field, and a step moves the site's amplitudes towards its leading eigenvector.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpimc.pilot.grafts import grafted
from mpimc.sites.couplings import Table
from mpimc.states.space import SiteSpace

Hop = tuple[Table, dict[int, int]]  # its sizes for each old state, and the shift of each site that it changes

_STEPS, _MOST_STARTS, _FEWEST_STARTS = 96, 64, 8
_WORK = 1e8  # products of a coefficient and an amplitude, in all the steps; about a quarter of a second
_MOST_ENTRIES = 2**21
_MOST_GRAFTS = 8  # that are relaxed again
_SAME_MEAN = 0.01  # of a site's usual field
_FAINTEST = 1e-3  # amplitude, so that no state is lost for good; and the weakest pattern of a start


class Relaxed(NamedTuple):
    """Arrays begin with an axis for the starts, whose means fall along it."""

    means: np.ndarray
    hopping: np.ndarray  # the hops' part of those
    amplitudes: np.ndarray  # [start, site, state]
    fields: np.ndarray  # [start, site, state]: the diagonal of the mean field
    resolution: float = 0.0  # means that are closer may differ only in how far they have relaxed
    is_complete: bool = True  # two halves of the starts each led to the best mean


class MeanField:
    """Of a matrix with the diagonal Σ `potential`, whose other elements are not negative."""

    def __init__(self, space: SiteSpace, potential: Iterable[Table], hops: Iterable[Hop]) -> None:
        self._space, q = space, space.site_states
        tables = [*((each, {}) for each in potential), *hops]
        factors, values, self._constant = _monomials(tables, q)
        self._entries = factors.size
        if not 0 < self._entries <= _MOST_ENTRIES:
            return
        supports = [np.array(sites, int) for (sites, _), _ in tables]
        ends = np.cumsum([0, *map(len, supports)])
        touches = sparse.csr_array(
            (np.ones(ends[-1]), np.concatenate(supports), ends), (len(supports), space.sites)
        )
        self._adjacency = sparse.csr_array(touches.T @ touches)
        # A variable is one site's product, and the last stands for 1.
        variables, factors = np.unique(
            np.append(factors, -1) % (space.sites * q * q + 1), return_inverse=True
        )
        one, factors = factors[-1], factors[:-1].reshape(len(values), -1)
        sites, new, old = np.unravel_index(variables[:-1], (space.sites, q, q))
        self._new, self._old = sites * q + new, sites * q + old
        rows, places = np.nonzero(factors != one)
        others = factors[rows]
        others[np.arange(len(rows)), places] = one
        self._others, columns = _distinct_rows(np.sort(others)[:, : max(others.shape[1] - 1, 1)])
        where, shape = (factors[rows, places], columns), (one, len(self._others))
        self._gradient = sparse.csr_array((values[rows], where), shape)
        self._mean = sparse.csr_array(((values / (factors != one).sum(axis=1))[rows], where), shape)
        diagonal, count = self._new == self._old, space.sites * q
        self._to_diagonal, self._to_new, self._to_old = (
            sparse.csr_array((weights, (ends, np.arange(one))), (count, one))
            for ends, weights in (
                (self._new, 1.0 * diagonal),
                (self._new, ~diagonal / 2),
                (self._old, ~diagonal / 2),
            )
        )

    def relaxed(self, digits: np.ndarray) -> Relaxed:
        """From these states, and from random patterns of every strength on the uniform superposition.

        Half of those begin without the field that the superposition exerts. The couplings alone then choose
        the pattern, so that an order is found even if hardly any state leads to it.
        """
        space, random = self._space, np.random.default_rng(0)
        exists = (np.arange(space.site_states) < space.sizes[:, None])[..., None]
        if not 0 < self._entries <= _MOST_ENTRIES:
            none = np.empty((0, *exists.shape[:2]))
            return Relaxed(np.empty(0), np.empty(0), none, none)
        work = self._gradient.nnz / 4 + self._others.size + 8 * exists.size
        count = int(np.clip(_WORK / _STEPS / work, _FEWEST_STARTS, _MOST_STARTS))
        patterns = random.normal(size=(*exists.shape[:2], count)) * np.geomspace(_FAINTEST, 3, count)
        given = np.eye(space.site_states)[digits].transpose(1, 2, 0) + _FAINTEST
        amplitudes = _normalised(np.concatenate([given, np.exp(patterns)], axis=2) * exists)
        unbiased = np.r_[np.zeros(len(digits)), np.arange(count) % 2]
        bias = self._fields(_normalised(1.0 * exists))[0]
        # The usual size of a site's field damps its steps.
        diagonal, rest = self._fields(amplitudes[..., -_FEWEST_STARTS:])
        damping = (2 * (diagonal - bias).std(axis=1) + rest.max(axis=1)).mean(axis=1)[:, None, None]
        amplitudes = self._descended(amplitudes, unbiased * bias, 1 - unbiased, damping, exists)

        def bred(states: np.ndarray) -> np.ndarray:
            return grafted(states, self._adjacency, lambda trials: self._means(trials, count))

        half, is_given = (
            np.r_[np.zeros(len(digits)), np.arange(count) // 2 % 2],
            np.arange(len(unbiased)) < len(digits),
        )
        bests = np.dstack([bred(amplitudes[..., is_given | (half == n)])[..., 0] for n in range(2)])
        grafts = np.dstack([bests, bred(np.dstack([bests, amplitudes]))[..., :_MOST_GRAFTS]])
        amplitudes = np.dstack([self._descended(grafts, 0.0, 1.0, damping, exists), amplitudes])
        means, (diagonal, rest) = self._means(amplitudes, count), self._fields(amplitudes)
        order, hopping = np.argsort(-means, kind="stable"), (rest * amplitudes).sum(axis=(0, 1))
        return Relaxed(
            means[order],
            hopping[order],
            amplitudes.transpose(2, 0, 1)[order],
            diagonal.transpose(2, 0, 1)[order],
            resolution := _SAME_MEAN * float(np.median(damping)),
            bool(means.max() - means[:2].min() <= resolution),
        )

    def _descended(
        self, amplitudes: np.ndarray, bias: Any, hopping: Any, damping: np.ndarray, exists: np.ndarray
    ) -> np.ndarray:
        """The first steps take the `bias` off the mean field, and have only that share of the `hopping`."""
        for step in range(_STEPS):
            held_back = np.clip(2 - 4 * step / _STEPS, 0, 1)
            diagonal, rest = self._fields(amplitudes)
            diagonal = np.where(exists, diagonal - held_back * bias, -np.inf)
            rest = rest * (1 - held_back * (1 - hopping))
            level = (np.where(exists, diagonal, 0) * amplitudes**2 + rest * amplitudes).sum(
                axis=1, keepdims=True
            )
            below = np.maximum(level, diagonal.max(axis=1, keepdims=True)) - diagonal
            amplitudes = _normalised((rest + damping * amplitudes + 1e-100) / (below + damping + 1e-100))
            if step < _STEPS * 3 // 4:
                amplitudes = _normalised(np.maximum(amplitudes, _FAINTEST * exists))
        return amplitudes

    def _means(self, amplitudes: np.ndarray, batch: int) -> np.ndarray:
        parts = (self._products(amplitudes[..., n : n + batch]) for n in range(0, amplitudes.shape[2], batch))
        sums = [(variables * (self._mean @ products)).sum(axis=0) for variables, products in parts]
        return self._constant + np.concatenate(sums)

    def _products(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables, and what multiplies them in the monomials."""
        flat = amplitudes.reshape(-1, amplitudes.shape[2])
        variables = np.vstack([flat[self._new] * flat[self._old], np.ones(flat.shape[1])])
        return variables[:-1], variables[self._others].prod(axis=1)

    def _fields(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[site, state, start]: the mean field's diagonal, and the rest of it times the amplitudes."""
        flat, fields = (
            amplitudes.reshape(-1, amplitudes.shape[2]),
            self._gradient @ self._products(amplitudes)[1],
        )
        rest = self._to_new @ (fields * flat[self._old]) + self._to_old @ (fields * flat[self._new])
        return (self._to_diagonal @ fields).reshape(amplitudes.shape), rest.reshape(amplitudes.shape)


def _normalised(amplitudes: np.ndarray) -> np.ndarray:
    return amplitudes / np.sqrt((amplitudes**2).sum(axis=1, keepdims=True))


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And each row's number among them. NumPy's own sorts whole rows, which is slow."""
    numbers = np.zeros(len(rows), np.int64)
    for column in rows.T:
        _, firsts, numbers = np.unique(
            numbers * (rows.max() + 1) + column, return_index=True, return_inverse=True
        )
    return rows[firsts], numbers


def _monomials(hops: list[Hop], q: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Their factors (site × q + new) × q + old, padded with -1, their coefficients, and the constant."""
    by_width = defaultdict(list)
    for (sites, table), shifts in hops:
        by_width[len(sites)].append((sites, [shifts.get(site, 0) for site in sites], table))
    constant = float(sum(table for _, _, table in by_width.pop(0, [])))
    widest = max(by_width, default=1)
    factors, values = [np.empty((0, widest), np.int64)], [np.empty(0)]
    for width, alike in by_width.items():
        supports, steps, tables = map(np.array, zip(*alike, strict=True))
        entries = np.argwhere(tables)
        number, old = entries[:, 0], entries[:, 1:]
        variables = (supports[number] * q + (old + steps[number]) % q) * q + old
        factors.append(np.pad(variables, ((0, 0), (0, widest - width)), constant_values=-1))
        values.append(tables[tuple(entries.T)])
    return np.concatenate(factors), np.concatenate(values), constant
