"""Cuts a layer into the blocks of sites that are each drawn as if they were alone, and then sewn together."""

from collections.abc import Sequence

from mpimc.families.factors.lattice.operator import LatticeOperator


def paper_block_bits(operator: LatticeOperator) -> int:
    """A small layer is drawn directly, as one block."""
    return operator._space.bits if operator._space.bits <= 10 else 8


def cut(operator: LatticeOperator, block_bits: int) -> list[range]:
    length, per_word = max(block_bits // operator._space.site_bits, 1), 64 // operator._space.site_bits
    return [
        range(first, min(first + length, word + per_word, operator.sites))
        for word in range(0, operator.sites, per_word)
        for first in range(word, min(word + per_word, operator.sites), length)
    ]


def inner_bonds(operator: LatticeOperator, block: range) -> tuple[tuple[int, int], ...]:
    """With the sites counted from the block's first. Blocks of one length and such bonds share a table."""
    pairs = operator._pairs - block.start
    return tuple(sorted(map(tuple, pairs[((pairs >= 0) & (pairs < len(block))).all(axis=1)].tolist())))


def loose_bonds(operator: LatticeOperator, blocks: Sequence[range]) -> list[tuple[int, int]]:
    """The bonds that no draw sees. They make up the weight correction."""
    block_of = {site: block for block in blocks for site in block}
    return [(earlier, later) for earlier, later in operator._pairs.tolist() if earlier not in block_of[later]]
