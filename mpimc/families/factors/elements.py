"""A layer's exact elements, as a few tables that each hold the product of several factors."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpimc.families.factors.draw_kernel import Elements
from mpimc.families.factors.factor import Factor, Layer, signed_product
from mpimc.functions.rows import Tables, indices_of

MERGED_ENTRIES = 512  # Larger tables would save look-ups, but leave the cache.


def looking_ahead(layers: Sequence[Layer]) -> list[Layer]:
    """The same product but for a diagonal similarity, `old_weights` of the first layer.

    A factor on old sites alone is known when those sites are drawn, so its size moves to the layer that draws
    them. Its signs stay.
    """
    moved = []
    for layer, following in zip(layers, [*layers[1:], layers[0]], strict=True):
        kept = [factor for factor in layer if factor.new]
        signs = [Factor((), old, np.where(table < 0, -1.0, 1.0)) for new, old, table in layer if not new]
        moved.append(
            [*kept, *(factor for factor in signs if factor.table.min() < 0), *old_weights(following)]
        )
    return moved


def old_weights(layer: Layer) -> Layer:
    """The sizes of the factors on old sites alone, as factors on new sites."""
    return [Factor(old, (), abs(table)) for new, old, table in layer if not new]


def elements_of(layers: Sequence[Layer], sites: int, site_states: int) -> Elements:
    axes, firsts, ends, length = [], [], [0], 0
    distinct: dict[bytes, tuple[int, np.ndarray]] = {}
    for layer in layers:
        for variables, factors in merged(layer, site_states, MERGED_ENTRIES):
            table = np.reshape(signed_product(variables, factors, site_states), (2, -1))
            if table.tobytes() not in distinct:
                distinct[table.tobytes()] = length, table
                length += table.shape[1]
            axes.append(variables)
            firsts.append(distinct[table.tobytes()][0])
        ends.append(len(axes))
    logs, signs = np.hstack([table for _, table in distinct.values()])
    return Elements(
        np.array(ends, np.uint32),
        Tables(indices_of(axes, 2 * sites, site_states), np.array(firsts, np.int64), logs.copy()),
        (signs < 0).astype(np.float32) if signs.min() < 0 else np.empty(0, np.float32),
    )


def merged(layer: Layer, site_states: int, entries: int) -> Iterator[tuple[list[int], Layer]]:
    """Runs of neighbouring factors whose product has at most so many entries, each with its variables."""
    variables: set[int] = set()
    run: Layer = []
    for factor in sorted(layer, key=lambda factor: max(factor.new or factor.old, default=0)):
        wider = variables.union(factor.variables)
        if run and site_states ** len(wider) > max(entries, factor.table.size) and wider != variables:
            yield sorted(variables), run
            wider, run = set(factor.variables), []
        variables = wider
        run.append(factor)
    if run:
        yield sorted(variables), run
