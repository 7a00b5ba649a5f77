"""The tables from which blocks are drawn.

A block's new sites i are drawn with probability L(i, j) V(i, context) exp(tilt[context, i]) / Z, where j
are its old sites, L their layer weights, and V the weights of its sites and of the bonds that it sees. The
draw therefore contributes Z exp(-tilt) to A / q. The paper has no tilt, and its Z is w_j.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.families.factors.lattice.blocks import LEVEL_BITS, Block, Site, loose_bonds
from mpimc.families.factors.lattice.operator import LatticeOperator

FORBIDDEN = -1e30  # stands for ln 0, and stays finite in sums
_CORRECTION_BITS = 12


class Program(NamedTuple):
    """The steps of a jump. Each builds a table index from bit fields; then it draws a block, or weighs.

    steps:  (end of its fields, bits drawn or 0, word, shift, starts of its aliases, its ln Z and its -tilt)
    fields: (word, with the new state's after the old; shift; mask; place in the index; level multiplier or 0)
    """

    steps: np.ndarray
    fields: np.ndarray
    aliases: np.ndarray
    logs: np.ndarray


def padded_logs(operator: LatticeOperator, weights: np.ndarray) -> np.ndarray:
    """ln of a table over site states, for every value that a site's bits can have."""
    padded = np.pad(weights, (0, 2**operator._space.site_bits - operator._space.site_states))
    return np.log(padded, out=np.full(padded.shape, FORBIDDEN), where=padded > 0)


def digits(operator: LatticeOperator, sites: int, bits: int | None = None) -> np.ndarray:
    """[site, index]: the state of each site packed in each table index."""
    width = operator._space.site_bits
    indices = np.arange(2 ** (sites * width if bits is None else bits))
    return indices >> width * np.arange(sites)[:, None] & 2**width - 1


def context_bits(operator: LatticeOperator, block: Block) -> int:
    return len(block.context) * operator._space.site_bits + LEVEL_BITS * bool(block.level_sites)


def log_layer_weights(operator: LatticeOperator, sites: int, log_zero: float = FORBIDDEN) -> np.ndarray:
    """[j, i]: ln L for that many sites."""
    layer = np.maximum(padded_logs(operator, operator._layer), log_zero)
    return np.sum([layer[np.ix_(states, states)] for states in digits(operator, sites)], axis=0)


def probabilities(
    operator: LatticeOperator, block: Block, tilt: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """([context, j, i]: the chance of drawing i, [context, j]: ln Z)."""
    bonds, bond = operator._graph.bonds, padded_logs(operator, operator._bond)
    own = digits(operator, len(block.sites))
    seen = digits(operator, len(block.context), context_bits(operator, block))
    logs = np.zeros((seen.shape[1], own.shape[1])) + padded_logs(operator, operator._site)[own].sum(axis=0)
    for a, site in enumerate(block.sites):
        for b, other in enumerate(block.sites[:a]):
            logs += bonds[site, other] * bond[own[a], own[b]]
        for c, outside in enumerate(block.context):
            logs += outside.new * bonds[site, outside.number] * bond[np.ix_(seen[c], own[a])]
    logs = (logs if tilt is None else logs + tilt)[:, None] + log_layer_weights(operator, len(block.sites))
    largest = logs.max(axis=2)
    logs -= largest[..., None]
    chances = np.exp(logs, out=logs)
    totals = chances.sum(axis=2)
    chances /= totals[..., None]
    return chances, largest + np.log(totals)


def index_fields(
    operator: LatticeOperator, sites: Sequence[Site], level_sites: Sequence[int] = ()
) -> np.ndarray:
    """The fields of an index whose digits are these sites' states, lowest first, and then the level."""
    width, fields = operator._space.site_bits, []
    following = None
    for place, site in enumerate(sites):
        word, shift = divmod(site.number * width, 64)
        if site == following and shift:
            fields[-1][2] = fields[-1][2] << width | 2**width - 1
        else:
            fields.append([word + operator._space.words * site.new, shift, 2**width - 1, place * width, 0])
        following = Site(site.number + 1, site.new)
    if level_sites:
        mask = sum(1 << site % 64 for site in level_sites)
        # Rounds count × 3 / sites, so that nearly uniform surroundings get levels of their own.
        multiplier = (2**LEVEL_BITS - 1 << 16) // len(level_sites)
        fields.append([level_sites[0] // 64, 0, mask, len(sites) * width, multiplier])
    return np.array(fields, np.uint64)


def draw_fields(operator: LatticeOperator, block: Block) -> np.ndarray:
    return index_fields(
        operator, [*(Site(site, False) for site in block.sites), *block.context], block.level_sites
    )


def compile_program(
    operator: LatticeOperator, blocks: Sequence[Block], tilts: Sequence[np.ndarray]
) -> Program:
    """`tilts` has a table for each kind of block, or is empty."""
    aliases: list[np.ndarray] = []
    logs: list[np.ndarray] = []

    def store(tables: list[np.ndarray], table: np.ndarray) -> int:
        tables.append(table.reshape(-1))
        return sum(map(len, tables[:-1]))

    starts: dict[int, tuple[int, int, int]] = {}
    steps, fields = [], []
    for block in blocks:
        if block.kind not in starts:
            tilt = tilts[block.kind] if tilts else None
            chances, log_totals = probabilities(operator, block, tilt)
            starts[block.kind] = (
                store(aliases, _alias_tables(chances)),
                store(logs, log_totals),
                -1 if tilt is None else store(logs, -tilt),
            )
        fields.append(draw_fields(operator, block))
        place = divmod(block.sites[0] * operator._space.site_bits, 64)
        steps.append((len(block.sites) * operator._space.site_bits, *place, *starts[block.kind]))
    for sites, table in _corrections(operator, loose_bonds(operator, blocks)):
        fields.append(index_fields(operator, [Site(site, True) for site in sites]))
        steps.append((0, 0, 0, 0, store(logs, table), -1))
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
