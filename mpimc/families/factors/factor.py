"""One factor of a layer's element, and products of a few."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Factor(NamedTuple):
    """`table` has an axis for each of the `new` sites, and then for each of the `old`."""

    new: tuple[int, ...]
    old: tuple[int, ...]
    table: np.ndarray

    @property
    def variables(self) -> tuple[int, ...]:
        """One number for each axis: 2x + 1 for new site x, and 2x for old site x."""
        return (*(2 * site + 1 for site in self.new), *(2 * site for site in self.old))

    def transposed(self) -> "Factor":
        axes = np.roll(np.arange(self.table.ndim), len(self.old))
        return Factor(self.old, self.new, self.table.transpose(axes))

    def support(self) -> "Factor":
        """1 wherever the factor is not 0."""
        return self._replace(table=np.array(self.table != 0, float))


Layer = list[Factor]
LogTable = tuple[Sequence[int], np.ndarray]  # its variables, and a logarithm for each of their states


def log_sizes(table: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(abs(table))


def product_over(variables: Sequence[int], tables: Iterable[LogTable], site_states: int) -> np.ndarray:
    """The logarithm of the tables' product, with these axes. Each is first summed over its others."""
    places = {variable: place for place, variable in enumerate(variables)}
    product = np.zeros((site_states,) * len(variables))
    for own, logs in tables:
        for axis in reversed(range(len(own))):
            if own[axis] not in places:
                logs = np.logaddexp.reduce(logs, axis)
        kept = [places[variable] for variable in own if variable in places]
        shape = [site_states if place in kept else 1 for place in range(len(variables))]
        product += np.transpose(logs, sorted(range(len(kept)), key=kept.__getitem__)).reshape(shape)
    return product


def signed_product(
    variables: Sequence[int], factors: Layer, site_states: int
) -> tuple[np.ndarray, np.ndarray]:
    """ln|product| and its sign, with these axes, which include all of the factors'."""
    logs = product_over(variables, [(f.variables, log_sizes(f.table)) for f in factors], site_states)
    negatives = product_over(variables, [(f.variables, f.table < 0) for f in factors], site_states)
    return logs, 1 - 2 * (negatives % 2)


def is_symmetric(layers: Sequence[Layer], site_states: int) -> bool:
    """Whether the product is one layer, D M E, with M symmetric and diagonal matrices D ≥ 0 and E > 0."""
    couplings: dict[tuple[int, ...], tuple[Layer, Layer]] = defaultdict(lambda: ([], []))
    for factor in layers[0]:
        if factor.new and factor.old:
            for side, each in enumerate((factor, factor.transposed())):
                couplings[tuple(sorted(each.variables))][side].append(each)
        elif factor.table.min() < 0 or not (factor.new or factor.table.all()):
            return False
    for variables, sides in couplings.items():
        own, mirrored = (signed_product(variables, side, site_states) for side in sides)
        if not np.allclose(own, mirrored, rtol=0, atol=1e-12):
            return False
    return len(layers) == 1
