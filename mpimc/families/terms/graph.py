"""The graph, the symmetries and the features of a sum of pieces."""

from collections import defaultdict

import numpy as np

from mpimc.pilot.guide.ansatz import MOST_LABELS
from mpimc.pilot.guide.ties import on_features
from mpimc.sites import graph as site_graph
from mpimc.sites.terms.pieces import Piece, table_over, transitions
from mpimc.states.space import SiteSpace


def graph_of(pieces: list[Piece], space: SiteSpace) -> site_graph.SiteGraph:
    """Of the operator with the sizes of its hops. Pieces that change the same sites make one matrix."""
    groups: dict[tuple[tuple[int, ...], tuple[int, ...]], list[Piece]] = defaultdict(list)
    for piece in pieces:
        changed = tuple(site for site, _ in piece.change)
        groups[changed, tuple(sorted({*piece.support, *changed}))].append(piece)
    known: dict[tuple, np.ndarray] = {}
    matrices = []
    for (changed, support), group in groups.items():
        axes = tuple(map(support.index, changed))
        tables = [table_over(piece, support, space.site_states) for piece in group]
        shifts = tuple(tuple(shift for _, shift in piece.change) for piece in group)
        key = axes, shifts, *(table.tobytes() for table in tables)
        if key not in known:
            known[key] = _matrix(axes, shifts, tables, space.site_states) if changed else sum(tables)  # type: ignore[assignment]
        matrices.append(
            site_graph.Piece(changed + support, known[key], (1,) * len(changed) + (0,) * len(support))
        )
    return site_graph.SiteGraph(space, matrices, neutral=0)


def _matrix(
    axes: tuple[int, ...], shifts: tuple[tuple[int, ...], ...], tables: list[np.ndarray], states: int
) -> np.ndarray:
    """With an axis for the new state of each changed site, and then one for each old state."""
    matrix = np.zeros((states,) * len(axes) + tables[0].shape)
    for own_shifts, table in zip(shifts, tables, strict=True):
        old = np.nonzero(table)
        new = [(old[axis] + shift) % states for axis, shift in zip(axes, own_shifts, strict=True)]
        matrix[*new, *old] += abs(table[old])
    return matrix


def channels_for(pieces: list[Piece], space: SiteSpace, required: list[site_graph.Relabelling]) -> int:
    """A count or a spin's projection is one feature of the guide. Mere labels each get an indicator.

    The required symmetries must take features to features.
    """
    states = space.site_states
    steps = (
        (state + shift) % states - state
        for piece in pieces
        for old, _ in transitions(piece, states)
        for (_, shift), state in zip(piece.change, old, strict=True)
    )
    is_count = states == 2 or states > MOST_LABELS or all(abs(step) == 1 for step in steps)
    return 1 if is_count and all(on_features(each, space, 1) for each in required) else states
