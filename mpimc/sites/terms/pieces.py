"""The one form that every sum of terms is brought to: pieces, each of which takes a state to one other.

A piece adds a shift to each site of its change, modulo the number of site states. Its element is

    H[new, old] = table[old states of its support] × (-1)^(sites of its string that are in state 1).

The string lets a Pauli string or a fermion's hop cross any number of sites with a small table.

Where sites differ in size, shifts and tables are those of the largest, and a table is 0 beyond a site's own.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mpimc.states.space import SiteSpace

Change = tuple[tuple[int, int], ...]  # (site, shift), by site

ROUNDING = 1e-14  # what is left of numbers that should cancel, relative to them
LARGEST_MERGED = 2**12  # entries of a table that several pieces are added into


class Piece(NamedTuple):
    change: Change
    support: tuple[int, ...]  # ascending
    string: int  # a bit for each site; only for sites of two states
    table: np.ndarray  # an axis for each site of the support


def sites_in(mask: int) -> list[int]:
    sites = []
    while mask:
        sites.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return sites


def mask_of(sites: Iterable[int]) -> int:
    return sum(1 << site for site in sites)


def by_change(pieces: Iterable[Piece]) -> list[list[Piece]]:
    """The pieces of each move, with the diagonal first."""
    moves: dict[Change, list[Piece]] = defaultdict(list)
    for piece in pieces:
        moves[piece.change].append(piece)
    return [moves[change] for change in sorted(moves)]


def merged(pieces: Iterable[Piece], space: SiteSpace) -> list[Piece]:
    """The same operator, with pieces that make the same change added up wherever their table stays small.

    The diagonal comes first, and pieces with the same change are adjacent.
    """
    sums = (added(group, space) for move in by_change(pieces) for group in _groups(move, space.site_states))
    return [piece for piece in sums if piece is not None]


def _groups(pieces: list[Piece], states: int) -> Iterable[list[Piece]]:
    """Those of one change that are to share a table."""
    changed = mask_of(site for site, _ in pieces[0].change)
    if changed and (len(pieces) == 1 or states ** _reach(pieces).bit_count() <= LARGEST_MERGED):
        return [pieces]
    alike: dict[tuple[int, int], list[Piece]] = defaultdict(list)
    for piece in pieces:
        # A diagonal piece's string becomes part of its table, since the walk has no other use for it.
        folded = _folded(piece, piece.string & (changed or -1), states)
        alike[mask_of(folded.support), folded.string].append(folded)
    return alike.values()


def _reach(pieces: list[Piece]) -> int:
    """The sites that one table for all these would need."""
    reach = 0
    for piece in pieces:
        reach |= mask_of(piece.support) | piece.string ^ pieces[0].string
    return reach


def _folded(piece: Piece, part: int, states: int) -> Piece:
    """With that part of its string moved into its table, if there is room."""
    reach = mask_of(piece.support) | part
    if not part or states ** reach.bit_count() > LARGEST_MERGED:
        return piece
    support = tuple(sites_in(reach))
    return Piece(piece.change, support, piece.string & ~reach, table_over(piece, support, states))


def table_over(piece: Piece, support: tuple[int, ...], states: int) -> np.ndarray:
    """Its table on a support that includes its own, times the signs of its string there."""
    own = tuple(site in piece.support for site in support)
    signed = tuple(bool(piece.string >> site & 1) for site in support)
    shape, signs = _spreading(own, signed, states)
    return piece.table.reshape(shape) * signs


@functools.lru_cache(4096)
def _spreading(own: tuple[bool, ...], signed: tuple[bool, ...], states: int) -> tuple[tuple, np.ndarray]:
    axes = [np.resize([1.0, -1.0], states) if sign else np.ones(states) for sign in signed]
    return tuple(states if mine else 1 for mine in own), functools.reduce(
        np.multiply.outer, axes, np.ones(())
    )


def within_sizes(table: np.ndarray, support: tuple[int, ...], space: SiteSpace) -> np.ndarray:
    """A view of the entries of the states that its sites have."""
    index: Any = *(slice(space.sizes[site]) for site in support), ...
    return table[index]


def without_residue(total: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """A sum, with 0 where it is only the rounding of what was added, whose sizes add up to `magnitudes`."""
    return np.where(abs(total) > ROUNDING * magnitudes, total, 0)


def added(pieces: list[Piece], space: SiteSpace) -> Piece | None:
    """Those of one change in one table, or None if they cancel."""
    first = pieces[0]
    if len(pieces) == 1 and not space.is_mixed and not first.string & mask_of(first.support):
        return first if np.count_nonzero(first.table) else None
    reach = _reach(pieces)
    support = tuple(sites_in(reach))
    total: Any = 0
    magnitudes: Any = 0
    for piece in pieces:
        part = table_over(piece, support, space.site_states)
        total, magnitudes = total + part, magnitudes + abs(part)
    table = np.zeros_like(total)
    within_sizes(table, support, space)[...] = within_sizes(
        without_residue(total, magnitudes), support, space
    )
    return Piece(first.change, support, first.string & ~reach, table) if np.count_nonzero(table) else None


def adjoint(piece: Piece, states: int) -> Piece:
    shifts = dict(piece.change)
    table = piece.table.conj()
    for axis, site in enumerate(piece.support):
        if site in shifts:
            table = table.take(_shifted_back(shifts[site], states), axis)
    sign = -1 if (piece.string & mask_of(shifts)).bit_count() % 2 else 1
    change = tuple((site, states - shift) for site, shift in piece.change)
    return Piece(change, piece.support, piece.string, sign * table)


@functools.cache
def _shifted_back(shift: int, states: int) -> np.ndarray:
    return (np.arange(states) - shift) % states


def transitions(piece: Piece, states: int) -> Iterator[tuple[tuple[int, ...], int]]:
    """(old states of the changed sites, the elements' sign or 0 if both occur), for the hops that it makes.

    Where the table ignores a changed site, that site's states are tried one at a time. This spans the rest,
    for any condition that is a sum over sites.
    """
    axes = tuple(piece.support.index(site) if site in piece.support else -1 for site, _ in piece.change)
    signed = tuple(piece.string >> site & 1 for site, _ in piece.change)
    outside = piece.string.bit_count() > sum(signed)
    signs = np.sign(piece.table.real if piece.table.dtype.kind == "f" else abs(piece.table)).astype(np.int8)
    for old, sign in _transitions(signs.tobytes(), signs.ndim, axes, signed, states):
        yield old, 0 if outside else sign


@functools.lru_cache(4096)
def _transitions(
    packed: bytes, rank: int, axes: tuple[int, ...], signed: tuple[int, ...], states: int
) -> list[tuple[tuple[int, ...], int]]:
    signs = np.frombuffer(packed, np.int8).reshape((states,) * rank)
    found: dict[tuple[int, ...], int] = {}
    for index in map(tuple, np.argwhere(signs).tolist()):
        base = tuple(index[axis] if axis >= 0 else 0 for axis in axes)
        varied = [
            (*base[:n], s, *base[n + 1 :])
            for n, axis in enumerate(axes)
            if axis < 0
            for s in range(1, states)
        ]
        for old in [base, *varied]:
            sign = int(signs[index]) * (-1) ** sum(s * bit for s, bit in zip(old, signed, strict=True))
            found[old] = sign if found.get(old, sign) == sign else 0
    return list(found.items())
