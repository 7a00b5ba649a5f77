"""The terms of the draw's fields and of the guide, before any fit, and which of them are alike.

Like terms join blocks of one size at about one distance. The fits move them together first, which takes a
sample that does not grow with the layer, and then apart as far as the sample shows them to differ.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.families.factors.blocks import BlockMeans, Blocks
from mpimc.families.factors.choice_kernel import FORBIDDEN
from mpimc.families.factors.guide_kernel import GuideTerms
from mpimc.families.factors.outline import sites_within
from mpimc.families.factors.rows import Sums, Tables, feature_count, indices_of, sums_of
from mpimc.families.factors.twins import Twins, field_twins, joined_twins, pair_twins, table_twins

_LEAST_INFLUENCE, _MOST_TERMS = 0.009, 64  # of a field; weaker terms cost more time than they save noise
_WINDOW_ENTRIES = 64
_GUIDE_PARTNERS = 8  # of each block, among those of its size
_STEPS_PER_OCTAVE = 3  # of influence or closeness, within one of which terms are alike


class Ties(NamedTuple):
    kinds: np.ndarray  # a label from 0 for each parameter, shared by like ones
    twins: Twins


class Likeness(NamedTuple):
    fields: Ties
    tables: Ties
    guide: Ties


def outline_terms(
    means: BlockMeans, influences: Sequence[np.ndarray], tables: Tables, permutations: Sequence[np.ndarray]
) -> tuple[Sums, GuideTerms, Likeness]:
    """The fields of a draw with these tables, and a guide. Every coefficient is 0.

    The fits will keep both symmetric under these permutations of the site states.
    """
    logits = np.split(tables.values, tables.firsts[1:])
    fields, windows = list(_fields(means, influences, logits)), _windows(means)
    products: list[dict[int, Hashable]] = [{} for _ in range(feature_count(means.features))]
    for first, second, kind in _guide_products(means):
        products[max(first, second)].setdefault(2 * min(first, second), kind)

    pair_labels = _labels(kind for partners in products for kind in partners.values())
    entries = np.tile(np.arange(len(windows.values) // len(windows.firsts)), len(windows.firsts))
    table_labels = _labels(table.tobytes() for table in logits)
    firsts = tables.firsts[np.unique(table_labels, return_index=True)[1]][table_labels]
    kinds = (
        _labels(kind for terms in fields for kind in terms.values()),
        np.concatenate([first + np.arange(len(table)) for first, table in zip(firsts, logits, strict=True)]),
        np.r_[pair_labels, pair_labels.max() + 1 + entries],
    )
    field_sums, pairs = sums_of(fields), sums_of(products)
    twins = (
        field_twins(field_sums, means, permutations),
        table_twins(tables, permutations, -1 if means.features.site_states == 2 else 1),
        joined_twins([pair_twins(pairs, means, permutations), table_twins(windows, permutations)]),
    )
    return field_sums, GuideTerms(windows, pairs), Likeness(*map(Ties, kinds, twins))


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


def _windows(means: BlockMeans) -> Tables:
    """Tables over the sites closest to every few sites."""
    sites, site_states = means.blocks.sites, means.features.site_states
    width = min(max(sites_within(_WINDOW_ENTRIES, site_states), 2), sites)
    nearness = means.blocks.levels[0][1] + 2 * np.eye(sites, dtype=np.float32)
    windows = 2 * np.argsort(-nearness[:: max(width // 3, 1)], axis=1, kind="stable")[:, :width]
    entries = site_states**width
    values = np.zeros(len(windows) * entries, np.float32)
    return Tables(indices_of(windows.tolist(), sites, site_states), np.arange(len(windows)) * entries, values)


def _guide_products(means: BlockMeans) -> Iterator[tuple[int, int, Hashable]]:
    """(feature, feature, kind): close blocks of each size, and powers of the whole layer's means."""
    for level, (nodes, closeness) in enumerate(means.blocks.levels):
        closest = np.argsort(-closeness, axis=1, kind="stable")[:, : min(_GUIDE_PARTNERS, len(nodes) - 1)]
        for n, node in enumerate(nodes):
            others = [
                (nodes[m], grade)
                for m, grade in zip(closest[n], _graded(closeness[n, closest[n]]), strict=True)
            ]
            for channel in np.ndindex(means.powers.shape[:2]):
                features, signs = means.means[channel], means.signs[-1]
                yield features[node], means.constant, (channel, level, signs[node])
                for other, grade in [*others, (node, 1)] if level else others:
                    yield features[node], features[other], (channel, level, grade, signs[node] * signs[other])
    for channel in np.ndindex(means.powers.shape[:2]):
        powers = means.powers[channel].tolist()
        for pair in itertools.product([means.means[channel][-1], *powers], powers):
            yield *pair, pair
