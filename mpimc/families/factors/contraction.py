"""The product with whole vectors, by contracting a few factors at a time. Site x is digit x of the index."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.families.factors.elements import merged
from mpimc.families.factors.factor import Factor, Layer, is_symmetric, log_sizes, signed_product
from mpimc.interface.budget import Budget
from mpimc.interface.family import Basis, Product, VectorSpace
from mpimc.states.space import SiteSpace

_GATE_ENTRIES = 256  # enough arithmetic to hide a pass through memory
_BUFFERS = 2


class _Gate(NamedTuple):
    """Puts the tensor's axes in `order`, as [kept, summed, others], and multiplies it by `matrices`."""

    order: list[int]
    matrices: np.ndarray  # [kept, new, summed]


class _Diagonal(NamedTuple):
    values: np.ndarray | float  # over exp(log_scale)
    log_scale: float


class _Coupling:
    """A layer's factors that join new sites to old. An old site's axis lives until its last factor."""

    def __init__(self, layer: Layer, space: SiteSpace) -> None:
        self._q, self.log_scale, self._gates = space.site_states, 0.0, []
        factors, ones = [f for f in layer if f.new and f.old], np.ones(self._q)
        absent = set(range(2 * space.sites)).difference(*(factor.variables for factor in factors))
        factors += [Factor((v // 2,), (), ones) if v & 1 else Factor((), (v // 2,), ones) for v in absent]
        runs = list(merged(factors, self._q, _GATE_ENTRIES))
        last_use = {v: n for n, (variables, _) in enumerate(runs) for v in variables}
        axes = [2 * site for site in reversed(range(space.sites))]
        self.most_axes = len(axes)
        for n, (variables, run) in enumerate(runs):
            summed = [v for v in axes if not v & 1 and last_use[v] == n]
            kept = [v for v in axes if v in variables and v not in summed]
            new = [v for v in reversed(variables) if v not in axes]
            others = [v for v in axes if v not in variables]
            logs, signs = signed_product([*kept, *new, *summed], run, self._q)
            largest = logs.max() if np.isfinite(logs.max()) else 0.0
            matrices = (signs * np.exp(logs - largest)).reshape(
                [self._q ** len(x) for x in (kept, new, summed)]
            )
            self._gates.append(_Gate([axes.index(v) for v in (*kept, *summed, *others)], matrices))
            axes = [*kept, *new, *others]
            self.log_scale, self.most_axes = self.log_scale + largest, max(self.most_axes, len(axes))
        self._final_order = np.argsort(axes)[::-1].tolist()

    def apply(self, buffers: list[np.ndarray], length: int) -> np.ndarray:
        """Multiplies the vector at the start of buffers[0]. The result ends up there too."""

        def arranged(order: list[int], *shape: int) -> np.ndarray:
            tensor = buffers[0][:length].reshape([self._q] * len(order)).transpose(order)
            # Axes that were not neighbours merge only in a copy, which goes to the other buffer.
            cuts = {self._q**n for n in range(1, len(order)) if order[n] != order[n - 1] + 1}
            if cuts <= {math.prod(shape[:n]) for n in range(len(shape))}:
                return tensor.reshape(shape)
            buffers.reverse()
            buffers[0][:length].reshape(tensor.shape)[...] = tensor
            return buffers[0][:length].reshape(shape)

        for order, matrices in self._gates:
            kept, new, summed = matrices.shape
            source = arranged(order, kept, summed, -1)
            length = length * new // summed
            np.matmul(matrices, source, out=buffers[1][:length].reshape(kept, new, -1))
            buffers.reverse()
        return arranged(self._final_order, -1)


def _diagonal(factors: Sequence[Factor], space: SiteSpace) -> _Diagonal:
    """The product of factors that lie within one row, built up a site at a time."""
    if not factors:
        return _Diagonal(1.0, 0.0)
    logs, negative = np.zeros(()), np.zeros((), bool)
    for site in range(space.sites):
        logs, negative = (np.stack([part] * space.site_states) for part in (logs, negative))
        for new, old, table in factors:
            if max(sites := new + old, default=0) == site:
                shape = [space.site_states if x in sites else 1 for x in range(site, -1, -1)]
                aligned = table.transpose(np.argsort(sites)[::-1]).reshape(shape)
                logs += log_sizes(aligned)
                if aligned.min() < 0:
                    negative ^= aligned < 0
    if (largest := logs.max()) == -np.inf:
        raise InputError("the weights forbid every layer")
    logs -= largest
    values = np.exp(logs, out=logs).reshape(-1)
    return _Diagonal(np.negative(values, out=values, where=negative.reshape(-1)), largest)


class Contraction:
    """Each layer is (its factors on new sites) × (its coupling) × (its factors on old sites)."""

    def __init__(self, layers: Sequence[Layer], space: SiteSpace, budget: Budget) -> None:
        budget.require(space.dimension)
        self.couplings = [_Coupling(layer, space) for layer in layers]
        self.transposes = [_Coupling([factor.transposed() for factor in layer], space) for layer in layers]
        length = space.site_states ** max(each.most_axes for each in (*self.couplings, *self.transposes))
        budget.require(
            space.dimension, 8 * (_BUFFERS * (length // space.dimension - 1) + 2 * (len(layers) - 1))
        )
        self._buffers = [np.empty(length) for _ in range(_BUFFERS)]
        befores = [_diagonal([f for f in layer if not f.new], space) for layer in layers]
        afters = [_diagonal([f for f in layer if f.new and not f.old], space) for layer in layers]
        self.befores, self.afters = ([each.values for each in side] for side in (befores, afters))
        self.log_scale = sum(part.log_scale for part in (*befores, *afters))
        self.log_scale += sum(coupling.log_scale for coupling in self.couplings)

    def forward(self, vector: np.ndarray, image: np.ndarray) -> None:
        self._through(zip(self.befores, self.couplings, self.afters, strict=True), vector, image)

    def backward(self, vector: np.ndarray, image: np.ndarray) -> None:
        self._through(
            zip(self.afters[::-1], self.transposes[::-1], self.befores[::-1], strict=True), vector, image
        )
        image *= np.exp(
            sum(a.log_scale - b.log_scale for a, b in zip(self.transposes, self.couplings, strict=True))
        )

    def _through(self, layers: zip, vector: np.ndarray, image: np.ndarray) -> None:
        for before, coupling, after in layers:
            np.multiply(vector, before, out=self._buffers[0][: len(vector)])
            vector = np.multiply(coupling.apply(self._buffers, len(vector)), after, out=image)


def contracted_space(
    layers: Sequence[Layer],
    space: SiteSpace,
    reached: np.ndarray | None,
    budget: Budget,
    symmetrised: bool = True,
) -> VectorSpace:
    """Over all rows of sites, or the `reached` ones. If `symmetrised`, a similar matrix may stand in."""
    contraction = Contraction(layers, space, budget)
    symmetric = symmetrised and is_symmetric(layers, space.site_states)
    before, scales = contraction.befores[0], np.float64(1)
    if symmetric:  # D M E is similar to √(DE) M √(DE)
        roots = contraction.afters[0] = contraction.befores[0] = np.sqrt(contraction.afters[0] * before)
        scales = roots / before if isinstance(before, np.ndarray) else roots

    def describe(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        indices = reached
        if indices is None:
            indices = np.flatnonzero(np.broadcast_to(contraction.afters[-1], space.dimension))
            vectors = vectors[:, indices]
        return rows_of(indices, space), vectors * np.broadcast_to(scales, space.dimension)[indices]

    def locate(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = indices = space.for_user(states) @ space.site_states ** np.arange(space.sites)
        if reached is not None:
            places = np.searchsorted(reached[:-1], indices)
            places = np.where(reached[places] == indices, places, -1)
        return places, np.broadcast_to(scales, space.dimension)[indices]

    def states_at(places: np.ndarray) -> np.ndarray:
        return space.pack(rows_of(places if reached is None else reached[places], space))

    product = functools.partial(_product, reached, space.dimension)
    return VectorSpace(
        space.dimension if reached is None else len(reached),
        product(contraction.forward),
        None if symmetric else product(contraction.backward),
        describe,
        contraction.log_scale,
        basis=Basis(states_at, lambda: locate),
    )


def rows_of(indices: np.ndarray, space: SiteSpace) -> np.ndarray:
    rows = np.empty((len(indices), space.sites), np.int8)
    for site in range(space.sites):
        rows[:, site] = indices // space.site_states**site % space.site_states
    return rows


def _product(reached: np.ndarray | None, dimension: int, multiply: Callable[..., None]) -> Product:
    whole = np.empty(0 if reached is None else dimension)

    def product(vectors: np.ndarray, out: np.ndarray) -> None:
        for vector, image in zip(vectors, out, strict=True):
            if reached is None:
                multiply(vector, image)
            else:
                whole[:] = 0
                whole[reached] = vector
                multiply(whole, whole)
                image[:] = whole[reached]

    return product


def reached_from(starts: np.ndarray, layers: Sequence[Layer], space: SiteSpace, budget: Budget) -> np.ndarray:
    supports = Contraction([[factor.support() for factor in layer] for layer in layers], space, budget)
    reached, paths = np.zeros(space.dimension, bool), np.empty(space.dimension)
    reached[starts @ space.site_states ** np.arange(space.sites)] = True
    newest = reached.copy()
    while newest.any():
        supports.forward(newest, paths)
        newest = (paths > 0) & ~reached
        reached |= newest
    return np.flatnonzero(reached)
