"""Σ rate × (U(arrival) - U(parent)) over each parent's hops, for site functions U on sites of two states.

A hop reverses the features that hold an odd number of its sites, so only those are read.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpimc.compiled import inlined, kernel
from mpimc.functions.guide import TERM_COST
from mpimc.functions.rows import Sums, groups_in, halves_of, sums_of, unpacked_site
from mpimc.functions.site_functions import SiteFunctions, unpadded
from mpimc.particles.lanes import LANES, filled, load, multiply_add, new_rows, store, to_double


class _Program(NamedTuple):
    supports: Sums  # the sites of each feature
    shifts: Sums  # for each move and coordinate: its change, as a sum over the features
    signs: np.ndarray  # [move, coordinate]: -1 where it reverses one that alternates
    products: np.ndarray  # as in Polynomials
    functions: Sums  # over the terms


class _Work(NamedTuple):
    spins: np.ndarray
    features: np.ndarray
    words: np.ndarray
    terms: np.ndarray  # 1, the coordinates, and their products
    values: np.ndarray  # of the functions at the parents


class HopChanges:
    """flips[move, site] is 1 where a move flips a site. A user's tests must play no part."""

    def __init__(self, functions: SiteFunctions, flips: sparse.csr_array) -> None:
        form, self._functions = functions.form, functions
        assert functions.space.site_states == 2 and not len(form.user_weights)
        supports, (products, *matrix, _) = sums_of(unpadded(form.supports)), functions.polynomials.program
        shape = len(form.supports), functions.space.sites
        reversals = (
            flips @ sparse.csr_array((np.ones(len(supports.rows)), supports.rows, supports.ends), shape).T
        )
        reversals.data %= 2
        weights = -2 * form.weights * ~form.alternates
        signs = 1 - 2 * (np.rint(reversals @ (2 * form.weights * form.alternates)) % 2)
        shifts = sparse.kron(reversals, np.ones((weights.shape[1], 1)), "csr")
        shifts.data *= weights[
            shifts.indices, np.repeat(np.arange(shifts.shape[0]), np.diff(shifts.indptr)) % weights.shape[1]
        ]
        shifts.eliminate_zeros()
        self._program = _Program(
            supports, _sums(shifts.indptr, shifts.indices, shifts.data), signs, products, _sums(*matrix)
        )
        self._work = _Work(
            new_rows(shape[1]),
            new_rows(shape[0]),
            new_rows(1, dtype=np.uint32),
            new_rows(1 + weights.shape[1] + len(products), dtype=float),
            new_rows(functions.polynomials.count, dtype=float),
        )
        each_move = (
            2 * weights.shape[1] + 2 * len(products) + len(matrix[1]) + 3 * functions.polynomials.count
        )
        # Roughly, in nanoseconds for one parent. Double precision takes twice as long.
        self.cost = TERM_COST * (len(supports.rows) + 2 * (shifts.nnz + flips.shape[0] * each_move))

    def __call__(self, rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """From rates[group of 64 parents, move, lane] to a row for each function."""
        groups, dimension = groups_in(len(rows)), len(self._functions.form.offsets)
        coordinates = np.zeros((groups * LANES, dimension))
        coordinates[: len(rows)] = self._functions.coordinates(rows)[:, :dimension]
        by_group = np.ascontiguousarray(coordinates.reshape(groups, LANES, dimension).transpose(0, 2, 1))
        changes = np.zeros((groups, len(self._work.values), LANES))
        _sum_changes(self._program, self._work, halves_of(rows), by_group, rates, changes)
        return changes.transpose(1, 0, 2).reshape(changes.shape[1], -1)[:, : len(rows)]


def _sums(ends: np.ndarray, rows: np.ndarray, coefficients: np.ndarray) -> Sums:
    return Sums(ends.astype(np.uint32), rows.astype(np.uint32), coefficients.astype(float))


@inlined
def _multiply_out(program: _Program, terms: np.ndarray) -> None:
    for n in range(len(program.products)):
        product = load(terms, program.products[n, 0]) * load(terms, program.products[n, 1])
        store(terms, len(terms) - len(program.products) + n, product)


@kernel
def _sum_changes(
    program: _Program,
    work: _Work,
    halves: np.ndarray,
    coordinates: np.ndarray,
    rates: np.ndarray,
    changes: np.ndarray,
) -> None:
    (supports, shifts, signs, _, functions), dimension = program, coordinates.shape[1]
    store(work.terms, 0, 1.0)
    for group in range(len(rates)):
        for site in range(len(work.spins)):
            store(work.spins, site, 1.0 - 2.0 * unpacked_site(halves, group * LANES, site, 1, work.words))
        for feature in range(len(work.features)):
            product = filled(np.float32(1))
            for n in range(supports.ends[feature], supports.ends[feature + 1]):
                product = product * load(work.spins, supports.rows[n])
            store(work.features, feature, product)
        for move in range(-1, rates.shape[1]):  # first the parents themselves
            for axis in range(dimension):
                value, own = load(coordinates[group], axis), max(move, 0) * dimension + axis
                value = value * (signs[move, axis] if move >= 0 else 1.0)
                for n in range(shifts.ends[own], shifts.ends[own + (move >= 0)]):
                    value = multiply_add(
                        to_double(load(work.features, shifts.rows[n])), shifts.coefficients[n], value
                    )
                store(work.terms, 1 + axis, value)
            _multiply_out(program, work.terms)
            for function in range(len(work.values)):
                value = filled(0.0)
                for n in range(functions.ends[function], functions.ends[function + 1]):
                    value = multiply_add(
                        load(work.terms, functions.rows[n]), functions.coefficients[n], value
                    )
                if move < 0:
                    store(work.values, function, value)
                else:
                    rate, change = to_double(load(rates[group], move)), value - load(work.values, function)
                    store(
                        changes[group], function, multiply_add(rate, change, load(changes[group], function))
                    )
