"""A span of vectors, cut into parts that each have their own labels."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Labels = dict[str, Any]  # a level's quantum numbers by name, such as {"spin": 1, "momentum": [3, 3]}

# States -> (values[vector, state], logs[state]). A vector's component is its value × exp(log), in the basis
# in which the user wrote the operator. It is NaN on a state that lies outside the space.
Kets = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

PURE = 0.9  # the share of a vector's weight that must have one value of a label
_UNSEEN = 1e-12  # the weight of a combination, over the largest, below which a sample says nothing of it


class Part(NamedTuple):
    basis: np.ndarray  # its columns combine the vectors
    labels: Labels


class Sample(NamedTuple):
    """States from which to draw, with `chances` in proportion to their weight in the vectors."""

    chances: np.ndarray
    states_at: Callable[[np.ndarray], np.ndarray]

    def drawn(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(distinct states, how often each was drawn), the same every time."""
        running = np.cumsum(self.chances)
        teeth = (np.arange(count) + np.random.default_rng(0).random(count)) * (running[-1] / count)
        places, repeats = np.unique(np.searchsorted(running[:-1], teeth, "right"), return_counts=True)
        return self.states_at(places), repeats


def orthonormal(basis: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(combinations of these columns that are orthonormal under `gram`, those that have no weight in it)."""
    weights, axes = np.linalg.eigh(basis.conj().T @ gram @ basis)
    seen = weights > _UNSEEN * abs(np.trace(gram))
    return basis @ axes[:, seen] / np.sqrt(weights[seen]), basis @ axes[:, ~seen]


def cut(
    part: Part, gram: np.ndarray, name: str, pure: Callable[[np.ndarray], Iterable[tuple[Any, np.ndarray]]]
) -> list[Part]:
    """`pure` gives each value of a label, with the columns that combine an orthonormal basis to have it.

    What is left over goes without that label.
    """
    basis, unseen = orthonormal(part.basis, gram)
    found = [(value, axes) for value, axes in pure(basis) if axes.size] if basis.size else []
    taken = np.hstack([np.empty((basis.shape[1], 0)), *(axes for _, axes in found)])
    if not 0 < taken.shape[1] <= basis.shape[1]:
        return [part]
    rest = np.hstack([basis @ np.linalg.svd(taken)[0][:, taken.shape[1] :], unseen])
    parts = [Part(basis @ axes, part.labels | {name: value}) for value, axes in found]
    return parts + [Part(rest, part.labels)] * bool(rest.size)
