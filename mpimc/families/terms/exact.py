"""The product of a sum of terms with whole vectors, which hold one number for each orbit of a sector."""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from mpimc.deterministic import compact
from mpimc.deterministic.listed import reachable
from mpimc.deterministic.sector_basis import SectorBasis, multiply_by_blocks, numbered
from mpimc.families.terms.fillings import Shares
from mpimc.families.terms.sparse import TermColumns
from mpimc.interface.budget import Budget
from mpimc.interface.family import VectorSpace
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.folding import FoldedSum
from mpimc.sites.terms.perturbations import Perturbation
from mpimc.sites.terms.tables import TermTables

_STATES_AT_ONCE = 2**16
_INDEX_BYTES = 32  # for each word of each state: itself, its copy in the index, and the index's slots
_LISTING_WORK = 100  # in multiply-adds, for each entry or state
_MOST_STORED_ENTRIES = 2**21  # of a SciPy matrix, which lets the solver balance and invert


def term_space(
    folded: FoldedSum,
    representatives: np.ndarray,
    budget: Budget,
    expectations: Mapping[str, TermTables],
    responses: Mapping[str, Perturbation],
    shown: Callable[[np.ndarray], np.ndarray],
) -> VectorSpace:
    """Columns are kept as far as memory is ample."""
    basis = SectorBasis(folded.orbits, representatives)
    hermitian, dimension = folded.symmetric, len(basis.states)
    spare, kept = budget.free - budget.needed(dimension, _INDEX_BYTES * folded.space.words), []
    for block in basis.blocks(folded, half=hermitian):
        budget.spend(_LISTING_WORK * len(block.rows))
        if (spare := spare - block.nbytes) < 0:
            break
        kept.append(block)
    listed = sum(len(block.ends) for block in kept)

    def multiply(accumulate: Callable[..., None], vectors: np.ndarray, out: np.ndarray) -> None:
        rest = basis.blocks(folded, listed, half=hermitian) if listed < dimension else ()
        multiply_by_blocks(accumulate, itertools.chain(kept, rest), vectors, out)

    def describe(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, unfolded = folded.orbits.unfold(basis.states, vectors)
        return shown(states), unfolded

    entries = sum(len(block.rows) for block in kept)
    is_small = listed == dimension and entries <= _MOST_STORED_ENTRIES
    return VectorSpace(
        dimension,
        functools.partial(multiply, compact.add_hermitian_product if hermitian else compact.add_product),
        None if hermitian else functools.partial(multiply, compact.add_transposed_product),
        describe,
        work=entries * (1 + hermitian) * dimension / max(listed, 1),
        matrix=compact.as_scipy(kept, hermitian) if is_small else None,
        basis=basis.places,
        dtype=folded.dtype,
        expectations=basis.measures(expectations),
        responses=basis.orders(responses),
    )


def reached_representatives(
    folded: FoldedSum, starts: np.ndarray, known_size: int | None, budget: Budget
) -> np.ndarray:
    orbits = folded.orbits
    columns = TermColumns(folded, orbits.fold(starts)[0], "magnitude")
    states = reachable(columns, known_size and known_size // orbits.sector.order, budget).states
    return states[orbits.fold(states)[1] != 0]


def all_representatives(orbits: Orbits, count: int | None, budget: Budget) -> np.ndarray:
    """Of the states with that count, or of the whole space."""
    space = orbits.space
    shares = None if count is None else Shares(count, space.sizes - 1)
    size = space.dimension if shares is None else shares.size
    budget.require(size // orbits.sector.order, _INDEX_BYTES * space.words, at_least=size == Shares.MOST)
    budget.spend(_LISTING_WORK * size)
    found, step = [], _STATES_AT_ONCE // space.words
    for first in range(0, size, step):
        numbers = np.arange(first, min(first + step, size))
        states = numbered(space, numbers) if shares is None else space.pack(shares.numbered(numbers))
        least, amplitudes = orbits.fold(states)
        found.append(states[(least == states).all(axis=1) & (amplitudes != 0)])
    return np.concatenate(found)
