"""Cuts a layer into the blocks that are drawn in turn and sewn together.

The paper draws each block as if it were alone. In a guided run of format 1 it also sees a context:
nearby new sites that are already drawn, nearby old sites where the new ones are still to come, and a level,
which says roughly how many more distant old sites are in state 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimc.families.factors.lattice.operator import LatticeOperator

LEVEL_BITS = 2
LEVEL_SITES = 16


class Site(NamedTuple):
    number: int
    new: bool


class Block(NamedTuple):
    sites: range
    context: tuple[Site, ...]
    level_sites: tuple[int, ...]
    kind: int  # blocks of one kind have like surroundings, and share their tables


def paper_block_bits(operator: LatticeOperator) -> int:
    """A small layer is drawn directly, as one block."""
    return operator._space.bits if operator._space.bits <= 10 else 8


def plan(operator: LatticeOperator, block_bits: int, table_bits: int) -> list[Block]:
    """A table is indexed by the context and the block's old and new sites, in at most `table_bits` bits."""
    graph, blocks = operator._graph, []
    kinds: dict[tuple[bytes, ...], int] = {}
    for sites in _cut(operator, block_bits):
        room = table_bits - 2 * len(sites) * operator._space.site_bits
        context, level_sites = _surroundings(operator, sites, room) if room > 0 else ((), ())
        numbers = [site.number for site in context]
        likeness = (
            graph.bonds[np.ix_([*sites, *numbers], sites)].tobytes(),
            graph.distances[np.ix_(numbers, sites)].tobytes() if context else b"",
            bytes([len(sites), len(level_sites), *(site.new for site in context)]),
        )
        blocks.append(Block(sites, context, level_sites, kinds.setdefault(likeness, len(kinds))))
    return blocks


def loose_bonds(operator: LatticeOperator, blocks: Sequence[Block]) -> list[tuple[int, int]]:
    """The bonds that no draw sees. They make up the weight correction."""
    block_of = {site: block for block in blocks for site in block.sites}
    return [
        (earlier, later)
        for earlier, later in operator._pairs.tolist()
        if earlier not in block_of[later].sites and Site(earlier, True) not in block_of[later].context
    ]


def _cut(operator: LatticeOperator, block_bits: int) -> list[range]:
    length, per_word = max(block_bits // operator._space.site_bits, 1), 64 // operator._space.site_bits
    return [
        range(first, min(first + length, word + per_word, operator.sites))
        for word in range(0, operator.sites, per_word)
        for first in range(word, min(word + per_word, operator.sites), length)
    ]


def _surroundings(
    operator: LatticeOperator, sites: range, room: int
) -> tuple[tuple[Site, ...], tuple[int, ...]]:
    width = operator._space.site_bits
    distance = operator._graph.distances[sites].min(axis=0)
    later = np.arange(operator.sites) > sites[0]
    nearest = [site for site in np.lexsort((later, distance)).tolist() if site not in sites]
    bonded = int(np.count_nonzero(distance == 1))
    has_level = width == 1 and room >= bonded + LEVEL_BITS
    chosen = [site for site in nearest if distance[site] <= 2][: (room - LEVEL_BITS * has_level) // width]
    in_word = [site for site in nearest[len(chosen) :] if site // 64 == sites[0] // 64]
    # Old sites first, so that those just after the block make one bit field with it.
    context = sorted((Site(site, site < sites[0]) for site in chosen), key=lambda s: (s.new, s.number))
    return tuple(context), tuple(in_word[:LEVEL_SITES]) if has_level and len(in_word) >= 3 else ()
