"""The basis of a sector, in which whole vectors hold one number for each orbit."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mpimc.deterministic import compact
from mpimc.interface.family import Basis, Locate, Measure
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.commutation import nonempty
from mpimc.sites.terms.folding import FoldedSum
from mpimc.sites.terms.perturbations import Perturbation
from mpimc.sites.terms.tables import TermTables
from mpimc.states.index import StateIndex
from mpimc.states.space import SiteSpace


class SectorBasis:
    """`states` are the representatives that have a vector, in ascending order."""

    def __init__(self, orbits: Orbits, states: np.ndarray) -> None:
        self.orbits, self.states = orbits, nonempty(states)

    @property
    def places(self) -> Basis:
        def locator() -> Locate:
            index = StateIndex(self.states)

            def locate(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                least, amplitudes = self.orbits.fold(states)
                return index.add(least, fit=True), amplitudes.conj()

            return locate

        return Basis(self.states.__getitem__, locator)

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
            multiply_by_blocks(compact.add_product, self.blocks(folded), vectors, out)
            return out

        return {
            name: functools.partial(measure, FoldedSum(each, self.orbits))
            for name, each in expectations.items()
        }

    def orders(self, responses: Mapping[str, Perturbation]) -> dict[str, Any]:
        """The same for the two orders of each perturbation."""
        return {name: tuple(self.measures(one._asdict()).values()) for name, one in responses.items()}


def multiply_by_blocks(
    accumulate: Callable[..., None], blocks: Iterator[compact.Block], vectors: np.ndarray, out: np.ndarray
) -> None:
    out[:] = 0
    for block in blocks:
        for vector, image in zip(vectors, out, strict=True):
            accumulate(*block, vector, image)


def numbered(space: SiteSpace, numbers: np.ndarray) -> np.ndarray:
    """The states whose site x is digit x of these numbers."""
    if space.site_states == 2**space.site_bits and not space.is_mixed:
        return numbers.astype(np.uint64)[:, None]
    return space.pack(numbers[:, None] // np.cumprod([1, *space.sizes[:-1]]) % space.sizes)
