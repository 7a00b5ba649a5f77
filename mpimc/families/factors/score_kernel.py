"""The derivatives of a draw's ln(chance), which its fit needs."""

import numpy as np

from mpimc.compiled import kernel
from mpimc.families.factors.draw_kernel import Workspace
from mpimc.functions.rows import Sums, Tables, in_units, sum_of
from mpimc.particles.bits import U64
from mpimc.particles.lanes import LANES, load, store, to_integer, total


@kernel
def add_field_scores(
    fields: Sums, layer: int, workspace: Workspace, gains: np.ndarray, gradient: np.ndarray
) -> None:
    """Adds Σ gain × ∂ ln(chance) / ∂ coefficient, over the particles of a workspace that holds this layer."""
    logits = workspace.scores.shape[1]
    for group in range(len(workspace.rows)):
        rows, scores = workspace.rows[group], workspace.scores[group]
        for n in range(logits):
            pull = load(scores, n) * load(gains, group)
            for term in range(fields.ends[layer * logits + n], fields.ends[layer * logits + n + 1]):
                gradient[term] += in_units(total(pull * load(rows, fields.rows[term])))


@kernel
def add_table_scores(
    tables: Tables,
    layer: int,
    sites: int,
    workspace: Workspace,
    gains: np.ndarray,
    entries: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The same for the tables' entries in sums[:, 0], and their Fisher information in sums[:, 1]."""
    kinds = workspace.scores.shape[1] // sites
    for group in range(len(workspace.rows)):
        rows, scores = workspace.rows[group], workspace.scores[group]
        for site in range(sites):
            store(entries, 0, to_integer(sum_of(tables.indices, layer * sites + site, rows, 0)))
            for a in range(kinds):
                start = U64(tables.firsts[layer * sites + site] + a)
                for lane in range(LANES):
                    score, cell = scores[site * kinds + a, lane], start + entries[lane]
                    sums[cell, 0] += in_units(score * gains[group * LANES + lane])
                    sums[cell, 1] += in_units(abs(score) - score * score)
