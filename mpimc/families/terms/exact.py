"""The product of a sum of terms with whole vectors, which hold one number for each orbit of a sector."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from mpimc.deterministic import compact
from mpimc.families.sparse.product import reachable
from mpimc.families.terms.folding import FoldedSum
from mpimc.families.terms.sparse import as_sparse
from mpimc.families.terms.symmetries import nonempty
from mpimc.families.terms.tables import TermTables
from mpimc.interface.budget import Budget
from mpimc.interface.family import Measure, VectorSpace
from mpimc.states.index import StateIndex
from mpimc.states.orbits import Orbits
from mpimc.states.space import SiteSpace

_STATES_AT_ONCE = 2**16
_INDEX_BYTES = 32  # for each word of each state: itself, its copy in the index, and the index's slots
_LISTING_WORK = 100  # in multiply-adds, for each entry or state
_MOST_STORED_ENTRIES = 2**21  # of a SciPy matrix, which lets the solver balance and invert


class SectorBasis:
    """`states` are the representatives that have a vector, in ascending order."""

    def __init__(self, orbits: Orbits, states: np.ndarray) -> None:
        self.orbits, self.states = orbits, nonempty(states)

    def blocks(self, folded: FoldedSum, first: int = 0, half: bool = False) -> Iterator[compact.Block]:
        """The columns from `first` on, without rows outside. `half` is a triangle and half the diagonal."""
        index = StateIndex(self.states)
        for offset, ends, rows, values in folded.columns(self.states[first:]):
            places = index.add(rows, fit=True)
            kept = (places >= 0) & (values != 0)
            if half:
                above = first + offset + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)) - places
                kept &= above >= 0
                values[above == 0] /= 2
            yield compact.block_of(first + offset, np.cumsum(kept)[ends - 1], places[kept], values[kept])

    def measures(self, expectations: Mapping[str, TermTables]) -> dict[str, Measure]:
        """The product with each sum, projected on this basis."""

        def measure(folded: FoldedSum, vectors: np.ndarray) -> np.ndarray:
            out = np.empty(vectors.shape, np.result_type(vectors, folded.dtype))
            _multiply(compact.add_product, self.blocks(folded), vectors, out)
            return out

        return {
            name: functools.partial(measure, FoldedSum(each, self.orbits))
            for name, each in expectations.items()
        }


def term_space(
    folded: FoldedSum,
    starts: np.ndarray | None,
    known_size: int | None,
    budget: Budget,
    expectations: Mapping[str, TermTables],
    shown: Callable[[np.ndarray], np.ndarray],
) -> VectorSpace:
    """Over the states that the starts reach, or else all. Columns are kept as far as memory is ample."""
    budget.allow_for(dtype=folded.dtype)
    basis = SectorBasis(folded.orbits, _representatives(folded, starts, known_size, budget))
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
        _multiply(accumulate, itertools.chain(kept, rest), vectors, out)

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
        dtype=folded.dtype,
        expectations=basis.measures(expectations),
    )


def _multiply(
    accumulate: Callable[..., None], blocks: Iterator[compact.Block], vectors: np.ndarray, out: np.ndarray
) -> None:
    out[:] = 0
    for block in blocks:
        for vector, image in zip(vectors, out, strict=True):
            accumulate(*block, vector, image)


def _representatives(
    folded: FoldedSum, starts: np.ndarray | None, known_size: int | None, budget: Budget
) -> np.ndarray:
    space, orbits, order = folded.space, folded.orbits, folded.orbits.sector.order
    if starts is not None:
        columns = as_sparse(folded, orbits.fold(starts)[0], "magnitude")
        states = reachable(columns, known_size and known_size // order, budget).states
        return states[orbits.fold(states)[1] != 0]
    budget.require(space.dimension // order, _INDEX_BYTES)
    budget.spend(_LISTING_WORK * space.dimension)
    found = []
    for first in range(0, space.dimension, _STATES_AT_ONCE):
        states = numbered(space, np.arange(first, min(first + _STATES_AT_ONCE, space.dimension)))
        least, amplitudes = orbits.fold(states)
        found.append(states[(least == states).all(axis=1) & (amplitudes != 0)])
    return np.concatenate(found)


def numbered(space: SiteSpace, numbers: np.ndarray) -> np.ndarray:
    """The states whose site x is digit x of these numbers."""
    if space.site_states == 2**space.site_bits:
        return numbers.astype(np.uint64)[:, None]
    return space.pack(numbers[:, None] // space.site_states ** np.arange(space.sites) % space.site_states)
