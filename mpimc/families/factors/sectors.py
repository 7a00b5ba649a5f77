"""A product of layers in a sector: the test of its symmetries, and vectors that hold only the sector."""

import functools
from collections.abc import Mapping

import numpy as np

from mpimc.deterministic.sector_basis import SectorBasis, numbered
from mpimc.errors import InputError
from mpimc.families.factors.contraction import contracted_space, reached_from
from mpimc.families.factors.stack import Stack
from mpimc.families.factors.symmetries import commutes_with_each
from mpimc.interface.budget import Budget
from mpimc.interface.family import Basis, Product, VectorSpace
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Sector
from mpimc.sites.terms.perturbations import Perturbation
from mpimc.sites.terms.tables import TermTables
from mpimc.states.index import StateIndex
from mpimc.states.space import SiteSpace

SMALL_SPACE = 2**18  # rows of sites, for which a product with a whole vector takes no time
_ROUNDING = 1e-10
_MAP_BYTES = 40  # for each row of sites: where it lies in the sector's vectors, and its part in them


def require_symmetries(stack: Stack, space: SiteSpace, sector: Sector, starts: np.ndarray | None) -> None:
    for title, element in zip(sector.titles, sector.generators, strict=True):
        is_small = space.dimension <= SMALL_SPACE
        if not commutes_with_each(stack.layers, sector, element) and not (
            is_small and _commutes_with_product(stack, space, sector, element)
        ):
            tried = "the matrix" if is_small or len(stack.layers) == 1 else "each layer"
            raise InputError(f"{title} is not a symmetry of the operator: it does not commute with {tried}")
        if starts is not None and not stack.laws.agree(sector.moved(element, starts), starts).any():
            raise InputError(f"the sector is empty: {title} changes a conserved count of the start")


def _commutes_with_product(stack: Stack, space: SiteSpace, sector: Sector, element: int) -> bool:
    product = contracted_space(stack.layers, space, None, Budget(1, 8, False), symmetrised=False).product
    rows = space.for_user(numbered(space, np.arange(space.dimension)))
    images = sector.moved(element, rows) @ space.site_states ** np.arange(space.sites)
    vector, results = np.random.default_rng(0).random(space.dimension), np.empty((2, space.dimension))
    product(np.array([vector, vector[images]]), results)
    return bool(abs(results[0, images] - results[1]).max() <= _ROUNDING * abs(results).max())


def sector_space(
    stack: Stack,
    orbits: Orbits,
    starts: np.ndarray | None,
    expectations: Mapping[str, TermTables],
    responses: Mapping[str, Perturbation],
    budget: Budget,
) -> VectorSpace:
    """Over all rows of sites, or those that the starts reach. Only the contraction holds a whole vector."""
    space, sector = orbits.space, orbits.sector
    budget.require(space.dimension, _MAP_BYTES * (sector.order > 1))
    reached = None
    if starts is not None:
        images = np.concatenate([sector.moved(element, starts) for element in range(sector.order)])
        reached = reached_from(images, stack.layers, space, budget)
    # A diagonal similarity would change every sum of terms that is not diagonal itself.
    measured = [*expectations.values(), *(tables for orders in responses.values() for tables in orders)]
    symmetrised = all(tables.max_entries == 1 for tables in measured)
    whole = contracted_space(stack.layers, space, reached, budget, symmetrised)
    if sector.order == 1 and not measured:
        return whole
    states = numbered(space, np.arange(space.dimension) if reached is None else reached)
    if sector.order == 1:
        basis = SectorBasis(orbits, states)
        return whole._replace(
            expectations=basis.measures(expectations), responses=basis.orders(responses), in_layers=True
        )
    budget.allow_for(dtype=sector.dtype)
    budget.spend(sector.order * len(states))
    embedding = _Embedding(orbits, states)
    return VectorSpace(
        len(embedding.basis.states),
        functools.partial(embedding.multiply, whole.product),
        whole.transposed and functools.partial(embedding.multiply_transposed, whole.transposed),
        lambda vectors: whole.describe(embedding.spread(vectors)),
        whole.log_scale,
        work=Budget.product_work(whole.dimension, 0),
        basis=whole.basis and embedding.within(whole.basis),
        dtype=sector.dtype,
        expectations=embedding.basis.measures(expectations),
        responses=embedding.basis.orders(responses),
        in_layers=True,
    )


class _Embedding:
    """Between vectors over all these states, and those over their orbits."""

    def __init__(self, orbits: Orbits, states: np.ndarray) -> None:
        least, amplitudes = orbits.fold(states)
        self._own = np.flatnonzero((least == states).all(axis=1) & (amplitudes != 0))
        self.basis = SectorBasis(orbits, states[self._own])
        self._places = StateIndex(self.basis.states).add(least, fit=True).astype(np.int32)
        self._parts = amplitudes.conj() / np.sqrt(orbits.sector.order)

    def within(self, whole: Basis) -> Basis:
        def locate(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places, factors = whole.locator()(states)
            inside = places >= 0
            return np.where(inside, self._places[places], -1), np.where(
                inside, factors * self._parts[places], 1
            )

        return Basis(self.basis.states.__getitem__, lambda: locate)

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[:, self._places] * self._parts

    def multiply(self, product: Product, vectors: np.ndarray, out: np.ndarray) -> None:
        """The image lies in the sector, so the representatives tell all of it."""
        for vector, image in zip(vectors, out, strict=True):
            spread = self.spread(vector[None])
            parts = np.r_[spread.real, spread.imag] if np.iscomplexobj(spread) else spread
            images = np.empty_like(parts)
            product(parts, images)
            image[:] = [1, 1j][: len(parts)] @ images[:, self._own] / self._parts[self._own]

    def multiply_transposed(self, transposed: Product, vectors: np.ndarray, out: np.ndarray) -> None:
        self.multiply(transposed, vectors.conj(), out)
        np.conjugate(out, out=out)
