"""The responses that --responses asks of a built-in model. Each is for one site of N."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpimc.models.correlations import Order
from mpimc.models.geometry import Geometry

Hop = Callable[
    [int, int, complex], Any
]  # (x, y, c) -> c × the model's terms that move a particle from x to y


def susceptibility(geometry: Geometry, order: Order, *, of_energy: bool) -> dict[str, Any]:
    """O is the order parameter over √N. That gives χ for ln λ, but -χ for an energy."""
    if (signs := order.signs(geometry)) is None:
        return {}
    sizes = np.kron(order.copies, signs) / np.sqrt(geometry.sites)
    name = f"{'minus the ' * of_energy}{'staggered ' * order.staggered}susceptibility"
    return {name: [((x,), size * np.diag(order.values)) for x, size in enumerate(sizes.tolist())]}


def stiffness(geometry: Geometry, hop: Hop) -> dict[str, Any]:
    """A hop gains the phase h / √N for each cell that it advances along the first periodic axis."""
    if True not in geometry.periodic:
        return {}
    steps = geometry.steps_along(geometry.periodic.index(True)) / np.sqrt(geometry.sites)
    bonds = [(x, y, step) for (x, y), step in zip(geometry.bonds(), steps.tolist(), strict=True) if step]
    both_ways = bonds + [(y, x, -step) for x, y, step in bonds]
    first, second = ([hop(x, y, (1j * step) ** n) for x, y, step in both_ways] for n in (1, 2))
    return {"stiffness": {"first": first, "second": second}}
