"""The product of a molecule's Hamiltonian with whole vectors, as matrices over each spin's strings.

H is the part of each spin alone, plus Σ (ap|bq) a†p ⊗ b†q between the two, as in Knowles and Handy (1984).
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mpimc.deterministic.listed import core_columns
from mpimc.deterministic.stored import row_by_row
from mpimc.families.molecules.columns import MolecularColumns
from mpimc.families.molecules.determinants import packed, raising, unpacked
from mpimc.interface.budget import Budget
from mpimc.interface.family import VectorSpace
from mpimc.states.index import StateIndex

_DENSE_SPEED = 8  # multiply-adds of a matrix product, in the time of a sparse one
_STIFFNESS = 4  # times the usual products: the spectrum reaches up to the excitations of the inner shells
_MORE_PENALTY = 4  # beside sampling, where it adds noise


class _Strings(NamedTuple):
    """All ways to place one spin's electrons. ⟨string|a†p|source⟩ is the sign, for the pair of a and p."""

    states: np.ndarray
    pairs: np.ndarray  # [string, link]
    sources: np.ndarray
    signs: np.ndarray
    alone: Any  # this spin's own Hamiltonian


def molecular_space(columns: MolecularColumns, budget: Budget) -> VectorSpace:
    molecule, integrals = columns.molecule, columns.molecule.integrals
    n, whole, between = integrals.orbitals, molecule.determinants, integrals.two_body[1]
    links = [count * (n - count + 1) for count in molecule.electrons]
    alone = [
        math.comb(count, 2) * math.comb(n - count, 2) + count * (n - count) + 1
        for count in molecule.electrons
    ]
    stored = sum(
        24 * math.comb(n, count) * size for count, size in zip(molecule.electrons, alone, strict=True)
    )
    budget.require(whole, 16 * columns.space.words + 4 * n + 24 + stored // whole)
    work = _STIFFNESS * whole * (links[0] * len(between) / _DENSE_SPEED + sum(links) + sum(alone) / 2)
    budget.require_products(whole, work)

    up, down = (_strings(columns, spin) for spin in range(2))
    width = len(down.states)
    states = (up.states[:, None] | down.states).reshape(whole, -1)
    kept = np.flatnonzero(molecule.allows(unpacked(states, n))) if molecule.irrep is not None else slice(None)
    states = states[kept]
    places = (down.pairs * width + down.sources).reshape(-1)
    gather = scipy.sparse.csr_array(
        (down.signs.reshape(-1), places, np.arange(width + 1) * links[1]), (width, len(between) * width)
    )
    lift = raising(states, n)[1] if columns.penalty else None
    # Both spins' columns have the constant, and that of the penalty.
    surplus = integrals.constant + 2 * columns.penalty * molecule.electrons[1]

    def multiply(vector: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(up.states), width))
        matrix.reshape(-1)[kept] = vector
        image = up.alone @ matrix + (down.alone @ matrix.T).T - surplus * matrix
        for row, pairs, sources, signs in zip(image, up.pairs, up.sources, up.signs, strict=True):
            row += gather @ ((between[pairs].T * signs) @ matrix[sources]).reshape(-1)
        image = image.reshape(-1)[kept]
        return image if lift is None else image + _MORE_PENALTY * columns.penalty * (lift.T @ (lift @ vector))

    return VectorSpace(
        len(states),
        row_by_row(multiply),
        None,
        lambda vectors: (columns.space.for_user(states), vectors),
        work=work,
        labels=lambda vectors: columns.labels(states, vectors, len(vectors)),
    )


def _strings(columns: MolecularColumns, spin: int) -> _Strings:
    integrals, count = columns.molecule.integrals, columns.molecule.electrons[spin]
    n = integrals.orbitals
    full = np.array(list(itertools.combinations(range(n), count)), int).reshape(math.comb(n, count), count)
    occupations = np.zeros((len(full), 2, n), bool)
    np.put_along_axis(occupations[:, spin], full, True, axis=1)
    states, own = packed(occupations.reshape(len(full), -1)), occupations[:, spin]
    string, electron, p = np.nonzero(~own[:, None] | (full[:, :, None] == np.arange(n)))
    a, bits, below = full[string, electron], packed(np.eye(2 * n))[spin * n :], np.cumsum(own, axis=1) - own
    sources = StateIndex(states).add(states[string] ^ bits[a] ^ bits[p], fit=True)
    signs = 1.0 - 2 * ((below[string, a] + below[string, p] + (a < p)) % 2)
    links = (
        each.reshape(len(full), count * (n - count + 1)) for each in (integrals.pairs[a, p], sources, signs)
    )
    return _Strings(states, *links, core_columns(columns, states)[1].tocsr())  # type: ignore[call-arg]
