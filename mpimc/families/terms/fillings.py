"""Starts that together reach every state with a given count of particles, on sites of two states."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpimc import csgraph
from mpimc.errors import InputError
from mpimc.families.terms.operator import TermOperator
from mpimc.sites.terms.pieces import table_over

MOST_STARTS = 2**18


def fillings(
    total: int, components: np.ndarray, order: np.ndarray, charges: Sequence[int] | None = None
) -> np.ndarray:
    """States of 0 and 1 whose charges (by default 1) add up to `total`, as rows.

    Particles move freely within a component, so there is a row for each way to share them among the
    components. Each component is filled in the `order` of its sites.
    """
    groups = [order[components[order] == label] for label in np.unique(components)]
    steps = [np.arange(len(group) + 1) * (1 if charges is None else charges[group[0]]) for group in groups]
    ways = [Counter({0: 1})]  # ways[-1 - n][charge]: how often the components from n on make that charge
    for step in reversed(steps):
        ways.append(sum((Counter({c + s: w for c, w in ways[-1].items()}) for s in step.tolist()), Counter()))
    if ways.pop()[total] > MOST_STARTS:
        raise InputError("no single start reaches all the states of that sector; pick some with --start")
    counts, missing = np.zeros((1, 0), np.int16), np.array([total])
    for step in steps:
        rows, filled = np.nonzero(np.isin(missing[:, None] - step, list(ways.pop())))
        counts, missing = (
            np.column_stack([counts[rows], filled.astype(np.int16)]),
            missing[rows] - step[filled],
        )
    states = np.zeros((len(counts), len(components)), np.int8)
    for group, count in zip(groups, counts.T, strict=True):
        states[:, group] = np.arange(len(group)) < count[:, None]
    return states


def conserves(operator: TermOperator, charges: np.ndarray) -> bool:
    """Whether no term changes the sum of the charges of the sites in state 1."""
    laws = operator._conserved[:, :, 1].T
    return bool(np.allclose(laws @ np.linalg.lstsq(laws, charges)[0], charges))


def swapping_components(operator: TermOperator) -> np.ndarray:
    """A label for each site, shared by those among which particles move freely."""
    from scipy.sparse import coo_array

    swaps = np.array(_free_swaps(operator), np.int32).reshape(-1, 2)
    return csgraph.connected_components(
        coo_array((np.ones(len(swaps)), swaps.T), (operator.sites,) * 2), False
    )[1]


def _free_swaps(operator: TermOperator) -> list[tuple[int, ...]]:
    """The pairs of sites that exchange their states, whatever those of the others are."""
    makers: dict[tuple[int, ...], list[Any]] = {}
    for piece in operator._tables.pieces:
        makers.setdefault(tuple(site for site, _ in piece.change), []).append(piece)
    swaps: list[tuple[int, ...]] = []
    for pair, (piece, *others) in makers.items():
        if len(pair) == 2 and not others:
            support = tuple(sorted({*piece.support, *pair}))
            table = np.broadcast_to(table_over(piece, support, 2), (2,) * len(support))
            table = np.moveaxis(table, [support.index(site) for site in pair], [0, 1])
            if table[0, 1].all() and table[1, 0].all():
                swaps.append(pair)
    return swaps
