"""The terms of the draw's fields before any fit, and which of them are alike.

Like terms join a site to blocks of one size at about one distance.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.families.factors.blocks import BlockMeans, Blocks
from mpimc.families.factors.choice_kernel import FORBIDDEN
from mpimc.families.factors.ties import field_orbits, table_orbits
from mpimc.functions.rows import Sums, Tables, sums_of
from mpimc.pilot.guide.ties import Ties, ties_of

_LEAST_INFLUENCE, _MOST_TERMS = 0.009, 64  # of a field; weaker terms cost more time than they save noise
_STEPS_PER_OCTAVE = 3  # of influence, within one of which terms are alike


class DrawTies(NamedTuple):
    fields: Ties
    tables: Ties


def initial_fields(
    means: BlockMeans, influences: Sequence[np.ndarray], tables: Tables, permutations: Sequence[np.ndarray]
) -> tuple[Sums, DrawTies]:
    """For a draw with these tables. The fits keep it symmetric under these permutations of the states."""
    logits = np.split(tables.values, tables.firsts[1:])
    fields, table_labels = (
        list(_fields(means, influences, logits)),
        _labels(table.tobytes() for table in logits),
    )
    firsts = tables.firsts[np.unique(table_labels, return_index=True)[1]][table_labels]
    field_kinds, sums = _labels(kind for terms in fields for kind in terms.values()), sums_of(fields)
    table_kinds = np.concatenate(
        [first + np.arange(len(each)) for first, each in zip(firsts, logits, strict=True)]
    )
    return sums, DrawTies(
        ties_of([(*field_orbits(sums, means, permutations), field_kinds)]),
        ties_of([(*table_orbits(tables, permutations, means.features.site_states), table_kinds)]),
    )


def _labels(kinds: Iterable[Hashable]) -> np.ndarray:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(kind, len(numbers)) for kind in kinds], np.int64)


def _graded(values: np.ndarray) -> list[int]:
    return np.rint(_STEPS_PER_OCTAVE * np.log2(values + 1e-30)).astype(int).tolist()


def _fields(
    means: BlockMeans, influences: Sequence[np.ndarray], logits: list[np.ndarray]
) -> Iterator[dict[int, Hashable]]:
    """For each logit its rows, with what kind of term each is. A site that its table decides needs none."""
    blocks, (_, states, _) = means.blocks, means.means.shape
    sizes = np.rint(np.log2(blocks.sizes)).astype(int)
    for layer, influence in enumerate(influences):
        for site, (nodes, sides, weights) in enumerate(_telling_blocks(blocks, influence)):
            allowed = (abs(logits[layer * blocks.sites + site]) < FORBIDDEN / 2).reshape(-1, states)
            is_free = (allowed.sum(axis=1) > (states > 1)).any()
            places = list(zip(sides.tolist(), sizes[nodes].tolist(), _graded(weights), strict=True))
            for state in range(states):
                terms: dict[int, Hashable] = {2 * means.constant: (layer, state)}
                for pattern, signs in enumerate(means.signs):
                    rows = [
                        *(2 * means.means[pattern, state, nodes] + sides).tolist(),
                        *2 * means.powers[pattern, state],
                    ]
                    agreements = [*(signs[site] * signs[nodes]).tolist(), 1, signs[site]]
                    for row, *kind in zip(rows, [*places, "square", "cube"], agreements, strict=True):
                        terms[row] = (layer, state, pattern, *kind)
                yield terms if is_free else {}


def _telling_blocks(blocks: Blocks, influence: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For each site (nodes, sides, influences): the largest known blocks, and a half of each heavy one."""
    nodes = np.arange(len(blocks.sizes))
    wholes, others = nodes.copy(), nodes.copy()
    for whole, (left, right) in enumerate(blocks.halves, blocks.sites):
        wholes[[left, right]], others[[left, right]] = whole, (right, left)
    for site, weights in enumerate(blocks.totals(influence.T.reshape(blocks.sites, 2, -1)).T):
        known = np.stack([nodes >= 0, blocks.last_sites < site])
        is_half = known[:, wholes] & (wholes != nodes)
        is_heavier = (weights > weights[:, others]) | (weights == weights[:, others]) & (nodes < others)
        worth = np.where(is_half, weights[:, wholes] * is_heavier, weights * known).reshape(-1)
        best = np.argsort(-worth, kind="stable")[:_MOST_TERMS]
        sides, chosen = np.divmod(best[worth[best] > _LEAST_INFLUENCE], len(nodes))
        yield chosen, sides, weights[sides, chosen]
