"""The draw as a function of NumPy arrays."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimc.families.factors.draw_kernel import SEGMENTS, Draw, Elements, Paths, Workspace, draw_layers
from mpimc.families.factors.elements import MERGED_ENTRIES, merged
from mpimc.families.factors.factor import Factor, Layer, signed_product
from mpimc.families.factors.features import Features, feature_count, kinds_of
from mpimc.functions.guide import GuideForm
from mpimc.functions.rows import groups_in, halves_of
from mpimc.functions.site_functions import padded
from mpimc.particles.bits import U64
from mpimc.particles.lanes import LANES, new_rows
from mpimc.states.space import SiteSpace

NO_DIRECTIONS = np.empty((0, 0, 0), np.float32)
_SITE_COST, _TERM_COST = 2.3, 0.03  # nanoseconds


class Drawn(NamedTuple):
    """One path from each parent. See `Paths`."""

    arrivals: np.ndarray
    logs: np.ndarray
    signs: np.ndarray
    increments: np.ndarray


class Sampler:
    def __init__(self, space: SiteSpace, features: Features, draw: Draw, elements: Elements) -> None:
        self.space, self.features, self.draw, self.elements = space, features, draw, elements
        self.layers = len(elements.ends) - 1
        self.logits = space.sites * kinds_of(space.site_states)  # of one layer
        self._reused = self.workspace(1)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of one particle's step."""
        return _SITE_COST * self.layers * self.logits + _TERM_COST * len(self.draw.fields.rows)

    def without_signs(self) -> "Sampler":
        elements = self.elements._replace(negatives=self.elements.negatives[:0])
        return Sampler(self.space, self.features, self.draw, elements)

    def workspace(self, groups: int) -> Workspace:
        scratch = new_rows(1), new_rows(4, dtype=np.uint32), new_rows(dtype=float)
        return Workspace(
            new_rows(groups, 2 * feature_count(self.features)), new_rows(groups, self.logits), scratch
        )

    def paths(
        self,
        parents: np.ndarray,
        key: np.ndarray,
        first: int,
        layers: range,
        directions: np.ndarray = NO_DIRECTIONS,
        workspace: Workspace | None = None,
    ) -> Drawn:
        """Draws these layers, which count on round the product, for the parents from global index `first`."""
        count, groups = len(parents), groups_in(len(parents))
        arrivals = np.empty((groups * LANES, self.space.words), U64)
        logs, negatives = np.empty(groups * LANES), np.empty(groups * LANES, np.float32)
        increments = np.empty((len(layers) * SEGMENTS, len(directions), groups * LANES), np.float32)
        model = self.features, self.draw, self.elements, directions, layers.start, len(layers)
        paths = Paths(halves_of(arrivals), logs, negatives, increments)
        draw_layers(*model, halves_of(parents), key, first, workspace or self._reused, paths)
        signs = 1 - 2 * (negatives[:count].astype(np.int32) & 1)
        return Drawn(arrivals[:count], logs[:count], signs, increments[..., :count])

    def layer_by_layer(
        self, parents: np.ndarray, key: np.ndarray, first: int, workspace: Workspace | None = None
    ) -> Iterator[Drawn]:
        """Once through the product. After each layer the workspace holds what its draw saw."""
        for layer in range(self.layers):
            drawn = self.paths(parents, key, first, range(layer, layer + 1), workspace=workspace)
            parents = drawn.arrivals
            yield drawn


def log_product(factors: Layer, space: SiteSpace) -> Callable[[np.ndarray], np.ndarray]:
    """rows -> ln|product| of factors on old sites alone, in single precision."""
    if not factors:
        return lambda rows: np.zeros(len(rows))
    runs = list(merged(factors, space.site_states, MERGED_ENTRIES))
    tables = [signed_product(variables, run, space.site_states)[0].ravel() for variables, run in runs]
    windows = padded([tuple(variable // 2 for variable in variables) for variables, _ in runs])
    form = replace(
        GuideForm.flat(space), windows=windows, coefficients=np.concatenate(tables, dtype=np.float32)
    )
    guide = form.on(space)
    return lambda rows: guide(rows)[0]


def site_total(values: np.ndarray, space: SiteSpace) -> Callable[[np.ndarray], np.ndarray]:
    """rows -> [0, n]: the sum over sites of values[site, state], which are small whole numbers."""
    total = log_product(
        [Factor((), (site,), np.exp(own)) for site, own in enumerate(values.astype(float))], space
    )
    return lambda rows: np.rint(total(rows))[None]
