"""An operator's stack of layers, with all that follows from its factors alone."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from mpimc.families.factors import initial_proposal
from mpimc.families.factors.blocks import closeness_of
from mpimc.families.factors.conservation import Laws, laws_of
from mpimc.families.factors.draw_kernel import Draw, Elements
from mpimc.families.factors.elements import elements_of, looking_ahead
from mpimc.families.factors.factor import Layer, is_symmetric
from mpimc.families.factors.features import kinds_of, plain_features
from mpimc.families.factors.sampler import Sampler, log_product, site_total
from mpimc.families.factors.signs import Rotation, rotation_of
from mpimc.functions.rows import sums_of
from mpimc.sites.graph import Piece, SiteGraph
from mpimc.states.space import SiteSpace


class Stack:
    def __init__(self, layers: Sequence[Layer], space: SiteSpace) -> None:
        self.layers, self.space = layers, space
        self.drawn_layers = looking_ahead(layers)

    @functools.cached_property
    def graph(self) -> SiteGraph:
        """Of the factors' sizes, since the pilot walks with |A|."""
        pieces = [
            Piece(new + old, abs(table), (2 * depth + 1,) * len(new) + (2 * depth,) * len(old))
            for depth, layer in enumerate(self.layers)
            for new, old, table in layer
        ]
        return SiteGraph(self.space, pieces, neutral=1)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return is_symmetric(self.layers, self.space.site_states)

    @functools.cached_property
    def rotation(self) -> Rotation | None:
        return rotation_of(self.layers, self.space)

    def signs_of(self, rows: np.ndarray) -> np.ndarray:
        """Each state's sign in the rotated basis."""
        return np.ones(len(rows)) if self._count_turned is None else 1 - 2 * (self._count_turned(rows)[0] % 2)

    @functools.cached_property
    def _count_turned(self) -> Callable[[np.ndarray], np.ndarray] | None:
        turns = self.rotation is not None and self.rotation.signs.min() < 0
        return site_total(self.rotation.signs < 0, self.space) if self.rotation and turns else None

    @functools.cached_property
    def elements(self) -> Elements:
        return elements_of(self.drawn_layers, self.space.sites, self.space.site_states)

    @functools.cached_property
    def log_old_weights(self) -> Callable[[np.ndarray], np.ndarray]:
        """The part of ln g by which the drawn layers differ from the given ones."""
        return log_product([factor for factor in self.layers[0] if not factor.new], self.space)

    @functools.cached_property
    def closeness(self) -> np.ndarray:
        return closeness_of(self.graph.distances)

    @functools.cached_property
    def influences(self) -> list[np.ndarray]:
        return [initial_proposal.influences(layer, self.closeness) for layer in self.drawn_layers]

    @functools.cached_property
    def plain_sampler(self) -> Sampler:
        """It draws from the factors alone."""
        return self._sampler_from(self.drawn_layers)

    @functools.cached_property
    def is_mobile(self) -> bool:
        """Whether any allowed row can follow any other."""
        return all(
            factor.table.all() for layer in self.layers for factor in layer if factor.new and factor.old
        )

    @functools.cached_property
    def laws(self) -> Laws:
        if self.is_mobile or any(map(self._can_always_fill_with, range(self.space.site_states))):
            return Laws.none(self.space)
        return laws_of(self._sampler_from([[f.support() for f in layer] for layer in self.drawn_layers]))

    def _can_always_fill_with(self, state: int) -> bool:
        """As a lattice gas can always empty. It then conserves nothing."""
        return all(table[(state,) * len(new)].all() for layer in self.drawn_layers for new, _, table in layer)

    def _sampler_from(self, layers: Sequence[Layer]) -> Sampler:
        tables = initial_proposal.site_tables(layers, self.influences, self.space.site_states)
        no_fields = sums_of([()] * (len(tables.firsts) * kinds_of(self.space.site_states)))
        return Sampler(self.space, plain_features(self.space), Draw(tables, no_fields), self.elements)
