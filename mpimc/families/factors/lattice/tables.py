"""The tables from which blocks are drawn.

A block's new sites i are drawn with probability L(i, j) V(i) / Z, where j are its old sites, L their layer
weights, and V the weights of its sites and bonds. The draw contributes Z, the paper's w_j, to A / q.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.families.factors.lattice.blocks import inner_bonds, loose_bonds
from mpimc.families.factors.lattice.operator import LatticeOperator

FORBIDDEN = -1e30  # stands for ln 0, and stays finite in sums
_CORRECTION_BITS = 12


class Program(NamedTuple):
    """The steps of a jump. Each builds a table index from bit fields; then it draws a block, or weighs.

    steps:  (end of its fields, bits drawn or 0, word, shift, starts of its aliases and of its ln Z)
    fields: (word, with the new state's after the old; shift; mask; place in the index)
    """

    steps: np.ndarray
    fields: np.ndarray
    aliases: np.ndarray
    logs: np.ndarray


def padded_logs(operator: LatticeOperator, weights: np.ndarray) -> np.ndarray:
    """ln of a table over site states, for every value that a site's bits can have."""
    padded = np.pad(weights, (0, 2**operator._space.site_bits - operator._space.site_states))
    return np.log(padded, out=np.full(padded.shape, FORBIDDEN), where=padded > 0)


def digits(operator: LatticeOperator, sites: int) -> np.ndarray:
    """[site, index]: the state of each site packed in each table index."""
    width = operator._space.site_bits
    indices = np.arange(2 ** (sites * width))
    return indices >> width * np.arange(sites)[:, None] & 2**width - 1


def log_layer_weights(operator: LatticeOperator, sites: int, log_zero: float = FORBIDDEN) -> np.ndarray:
    """[j, i]: ln L for that many sites."""
    layer = np.maximum(padded_logs(operator, operator._layer), log_zero)
    return np.sum([layer[np.ix_(states, states)] for states in digits(operator, sites)], axis=0)


def probabilities(operator: LatticeOperator, block: range) -> tuple[np.ndarray, np.ndarray]:
    """([j, i]: the chance of drawing i, [j]: ln Z)."""
    bond, own = padded_logs(operator, operator._bond), digits(operator, len(block))
    logs = padded_logs(operator, operator._site)[own].sum(axis=0)
    for a, b in inner_bonds(operator, block):
        logs += bond[own[a], own[b]]
    logs = logs + log_layer_weights(operator, len(block))
    largest = logs.max(axis=1)
    logs -= largest[:, None]
    chances = np.exp(logs, out=logs)
    totals = chances.sum(axis=1)
    chances /= totals[:, None]
    return chances, largest + np.log(totals)


def _index_fields(operator: LatticeOperator, sites: Sequence[int], new: bool) -> np.ndarray:
    """The fields of an index whose digits are these sites' old or new states, lowest first."""
    width, fields = operator._space.site_bits, []
    following = None
    for place, site in enumerate(sites):
        word, shift = divmod(site * width, 64)
        if site == following and shift:
            fields[-1][2] = fields[-1][2] << width | 2**width - 1
        else:
            fields.append([word + operator._space.words * new, shift, 2**width - 1, place * width])
        following = site + 1
    return np.array(fields, np.uint64)


def compile_program(operator: LatticeOperator, blocks: Sequence[range]) -> Program:
    aliases: list[np.ndarray] = []
    logs: list[np.ndarray] = []

    def store(tables: list[np.ndarray], table: np.ndarray) -> int:
        tables.append(table.reshape(-1))
        return sum(map(len, tables[:-1]))

    starts: dict[Hashable, tuple[int, int]] = {}
    steps, fields = [], []
    for block in blocks:
        if (kind := (len(block), inner_bonds(operator, block))) not in starts:
            chances, log_totals = probabilities(operator, block)
            starts[kind] = store(aliases, _alias_tables(chances)), store(logs, log_totals)
        fields.append(_index_fields(operator, block, new=False))
        place = divmod(block.start * operator._space.site_bits, 64)
        steps.append((len(block) * operator._space.site_bits, *place, *starts[kind]))
    for sites, table in _corrections(operator, loose_bonds(operator, blocks)):
        fields.append(_index_fields(operator, sites, new=True))
        steps.append((0, 0, 0, 0, store(logs, table)))
    ends = np.cumsum([len(step_fields) for step_fields in fields])
    return Program(np.column_stack([ends, steps]), *map(np.concatenate, (fields, aliases, logs)))


def _corrections(
    operator: LatticeOperator, bonds: list[tuple[int, int]]
) -> list[tuple[list[int], np.ndarray]]:
    """Groups the bonds into tables of their log weights over a few sites each."""
    groups: list[list[tuple[int, int]]] = []
    for bond in sorted(bonds):
        if not groups or len(np.unique([*groups[-1], bond])) * operator._space.site_bits > _CORRECTION_BITS:
            groups.append([])
        groups[-1].append(bond)
    logs, tables = padded_logs(operator, operator._bond), []
    for group in groups:
        sites = np.unique(group).tolist()
        states = dict(zip(sites, digits(operator, len(sites)), strict=True))
        tables.append((sites, np.sum([logs[states[x], states[y]] for x, y in group], axis=0)))
    return tables


def _alias_tables(chances: np.ndarray) -> np.ndarray:
    outcomes = chances.shape[-1]
    tables = np.empty((chances.size // outcomes, outcomes), np.uint32)
    _fill_aliases(chances.reshape(tables.shape) * outcomes, np.empty(outcomes, np.int64), tables)
    return tables


@kernel
def _fill_aliases(heights: np.ndarray, stacks: np.ndarray, tables: np.ndarray) -> None:
    """Walker's alias method. An entry's low bits are the alias, and its high bits the chance to stay."""
    outcomes = tables.shape[1]
    for row in range(len(tables)):
        height, short, tall = heights[row], 0, outcomes
        for outcome in range(outcomes):
            tables[row, outcome] = outcome
            if height[outcome] < 1:
                stacks[short], short = outcome, short + 1
            else:
                stacks[tall - 1], tall = outcome, tall - 1
        while short > 0 and tall < outcomes:
            short -= 1
            filled, donor = stacks[short], stacks[tall]
            threshold = min(np.int64(height[filled] * (2**32 // outcomes) + 0.5), 2**32 // outcomes - 1)
            tables[row, filled] = threshold * outcomes + donor
            height[donor] -= 1 - height[filled]
            if height[donor] < 1:
                stacks[short], short, tall = donor, short + 1, tall + 1
