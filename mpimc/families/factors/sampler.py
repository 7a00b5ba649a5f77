"""The draw and the guide as functions of NumPy arrays."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mpimc.families.factors import guide_kernel
from mpimc.families.factors.draw_kernel import SEGMENTS, Draw, Elements, Paths, Workspace, draw_layers
from mpimc.families.factors.elements import elements_of
from mpimc.families.factors.factor import Factor, Layer
from mpimc.families.factors.guide_kernel import GuideTerms
from mpimc.families.factors.rows import Features, Tables, feature_count, kinds_of, sums_of
from mpimc.particles.bits import U64
from mpimc.particles.lanes import LANES, new_rows
from mpimc.states.space import SiteSpace

NO_DIRECTIONS = np.empty((0, 0, 0), np.float32)
_SITE_COST, _WINDOW_COST, _TERM_COST = 2.3, 1.2, 0.03  # nanoseconds


class Drawn(NamedTuple):
    """One path from each parent. See `Paths`."""

    arrivals: np.ndarray
    logs: np.ndarray
    signs: np.ndarray
    pushes: np.ndarray


def halves_of(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows).view(np.uint32)


def groups_in(count: int) -> int:
    return -(-count // LANES)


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
        scratch = new_rows(1), new_rows(4).view(np.uint32), new_rows(2).reshape(-1).view(float)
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
        pushes = np.empty((len(layers) * SEGMENTS, len(directions), groups * LANES), np.float32)
        model = self.features, self.draw, self.elements, directions, layers.start, len(layers)
        paths = Paths(halves_of(arrivals), logs, negatives, pushes)
        draw_layers(*model, halves_of(parents), key, first, workspace or self._reused, paths)
        signs = 1 - 2 * (negatives[:count].astype(np.int32) & 1)
        return Drawn(arrivals[:count], logs[:count], signs, pushes[..., :count])

    def layer_by_layer(
        self, parents: np.ndarray, key: np.ndarray, first: int, workspace: Workspace | None = None
    ) -> Iterator[Drawn]:
        """Once through the product. After each layer the workspace holds what its draw saw."""
        for layer in range(self.layers):
            drawn = self.paths(parents, key, first, range(layer, layer + 1), workspace=workspace)
            parents = drawn.arrivals
            yield drawn


class Guide:
    """ln g, as a function of rows that begin with states. It includes `strength` times the user's own."""

    def __init__(self, space: SiteSpace, features: Features, terms: GuideTerms, strength: float) -> None:
        self.space, self.features, self.terms, self.strength = space, features, terms, strength
        self._scratch = new_rows(2 * feature_count(features)), new_rows(4).view(np.uint32)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        logs = np.empty(groups_in(len(rows)) * LANES, np.float32)
        guide_kernel.evaluate(self.features, self.terms, halves_of(rows), *self._scratch, logs)
        fitted = logs[None, : len(rows)].astype(float)
        return fitted + self.strength * self.space.evaluate("guide", rows) if self.strength else fitted

    @property
    def cost(self) -> float:
        return _WINDOW_COST * len(self.terms.windows.firsts) + _TERM_COST * len(self.terms.pairs.rows)

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([self.terms.pairs.coefficients, self.terms.windows.values])

    def with_parameters(self, parameters: np.ndarray, strength: float) -> "Guide":
        windows, pairs = self.terms
        coefficients, values = np.split(parameters.astype(np.float32), [len(pairs.rows)])
        terms = GuideTerms(windows._replace(values=values), pairs._replace(coefficients=coefficients))
        return Guide(self.space, self.features, terms, strength)

    def gradient(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weight × ∂ ln g / ∂ parameters in SCORE_UNITs, over whole groups of states."""
        sums, weights = np.zeros(len(self.parameters), np.int64), weights.astype(np.float32)
        guide_kernel.add_gradient(self.features, self.terms, halves_of(states), weights, *self._scratch, sums)
        return sums


def log_product(factors: Layer, space: SiteSpace) -> Callable[[np.ndarray], np.ndarray]:
    """rows -> ln|product| of factors on old sites alone, in single precision."""
    if not factors:
        return lambda rows: np.zeros(len(rows))
    logs = elements_of([factors], space.sites, space.site_states).logs
    terms = GuideTerms(logs._replace(values=logs.values.astype(np.float32)), sums_of([]))
    guide = Guide(space, plain_features(space), terms, 0.0)
    return lambda rows: guide(rows)[0]


def site_total(values: np.ndarray, space: SiteSpace) -> Callable[[np.ndarray], np.ndarray]:
    """rows -> [0, n]: the sum over sites of values[site, state], which are small whole numbers."""
    total = log_product(
        [Factor((), (site,), np.exp(own)) for site, own in enumerate(values.astype(float))], space
    )
    return lambda rows: np.rint(total(rows))[None]


def no_guide(space: SiteSpace) -> Guide:
    windows = Tables(sums_of([]), np.empty(0, np.int64), np.empty(0, np.float32))
    return Guide(space, plain_features(space), GuideTerms(windows, sums_of([])), 0.0)


def plain_features(space: SiteSpace) -> Features:
    nothing = np.empty((0, 2), np.uint32), np.empty((0, 3), np.float32)
    return Features(space.site_states, space.site_bits, np.zeros(space.sites + 1, np.uint32), *nothing)
