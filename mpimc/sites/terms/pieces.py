"""The one form that every sum of terms is brought to: pieces, each of which takes a state to one other.

A piece adds a shift to each site of its change, modulo that site's size. Its element is

    H[new, old] = table[old states of its support] × (-1)^(sites of its string that are in state 1).

The string lets a Pauli string or a fermion's hop cross any number of sites with a small table.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mpimc.states.space import SiteSpace

Change = tuple[tuple[int, int], ...]  # (site, shift), by site
Sizes = int | np.ndarray  # of each site, or one for all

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


def shape_over(sites: Iterable[int], sizes: Sizes) -> tuple[int, ...]:
    if isinstance(sizes, np.ndarray):
        return tuple([sizes.item(site) for site in sites])
    return tuple([sizes for _ in sites])


def entries_over(sites: Iterable[int], sizes: Sizes) -> int:
    return math.prod(shape_over(sites, sizes))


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
    sums = (added(group, space) for move in by_change(pieces) for group in _groups(move, space))
    return [piece for piece in sums if piece is not None]


def _groups(pieces: list[Piece], space: SiteSpace) -> Iterable[list[Piece]]:
    """Those of one change that are to share a table. It stays small even when it is `padded`."""
    changed, states = mask_of(site for site, _ in pieces[0].change), space.site_states
    if changed and (len(pieces) == 1 or states ** _reach(pieces).bit_count() <= LARGEST_MERGED):
        return [pieces]
    alike: dict[tuple[int, int], list[Piece]] = defaultdict(list)
    for piece in pieces:
        # A diagonal piece's string becomes part of its table, since the walk has no other use for it.
        folded = _folded(piece, piece.string & (changed or -1), space)
        alike[mask_of(folded.support), folded.string].append(folded)
    return alike.values()


def _reach(pieces: list[Piece]) -> int:
    """The sites that one table for all these would need."""
    reach = 0
    for piece in pieces:
        reach |= mask_of(piece.support) | piece.string ^ pieces[0].string
    return reach


def _folded(piece: Piece, part: int, space: SiteSpace) -> Piece:
    """With that part of its string moved into its table, if there is room."""
    reach = mask_of(piece.support) | part
    if not part or space.site_states ** reach.bit_count() > LARGEST_MERGED:
        return piece
    support = tuple(sites_in(reach))
    return Piece(piece.change, support, piece.string & ~reach, table_over(piece, support, space.sizes))


def table_over(piece: Piece, support: tuple[int, ...], sizes: Sizes) -> np.ndarray:
    """Its table on a support that includes its own, times the signs of its string there."""
    own = tuple(site in piece.support for site in support)
    signed = tuple(bool(piece.string >> site & 1) for site in support)
    shape, signs = _spreading(own, signed, shape_over(support, sizes))
    return piece.table.reshape(shape) * signs


@functools.lru_cache(4096)
def _spreading(
    own: tuple[bool, ...], signed: tuple[bool, ...], shape: tuple[int, ...]
) -> tuple[tuple, np.ndarray]:
    axes = [
        np.array([1.0, -1.0]) if sign else np.ones(size) for sign, size in zip(signed, shape, strict=True)
    ]
    signs = functools.reduce(np.multiply.outer, axes, np.ones(()))
    return tuple(size if mine else 1 for mine, size in zip(own, shape, strict=True)), signs


def widened(piece: Piece, sizes: Sizes) -> Piece:
    """With its changed sites in its support."""
    support = tuple(sorted({*piece.support, *dict(piece.change)}))
    return Piece(piece.change, support, piece.string & ~mask_of(support), table_over(piece, support, sizes))


def padded(pieces: list[Piece], space: SiteSpace) -> list[Piece]:
    """For the walk: as if every site had the largest size, with tables that are 0 beyond its own."""
    if not space.is_mixed:
        return pieces
    states, parts = space.site_states, []
    for piece in (widened(piece, space.sizes) for piece in pieces):
        # On a smaller site, the states from which a shift wraps around need a longer one.
        choices = []
        for site, shift in piece.change:
            size = space.sizes.item(site)
            wrapping = [(shift, slice(size - shift)), (shift + states - size, slice(size - shift, size))]
            choices.append([(shift, slice(size))] if size == states else wrapping)
        for choice in itertools.product(*choices):
            chosen = dict(zip(dict(piece.change), choice, strict=True))
            own = zip(piece.support, piece.table.shape, strict=True)
            index = tuple(chosen[site][1] if site in chosen else slice(size) for site, size in own)
            if piece.table[index].any():
                table = np.zeros((states,) * len(index), piece.table.dtype)
                table[index] = piece.table[index]
                change = tuple((site, shift) for site, (shift, _) in chosen.items())
                parts.append(piece._replace(change=change, table=table))
    return sorted(parts, key=lambda piece: piece.change)


def without_residue(total: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """A sum, with 0 where it is only the rounding of what was added, whose sizes add up to `magnitudes`."""
    return np.where(abs(total) > ROUNDING * magnitudes, total, 0)


def added(pieces: list[Piece], space: SiteSpace) -> Piece | None:
    """Those of one change in one table, or None if they cancel."""
    first = pieces[0]
    if len(pieces) == 1 and not first.string & mask_of(first.support):
        return first if np.count_nonzero(first.table) else None
    reach = _reach(pieces)
    support = tuple(sites_in(reach))
    total: Any = 0
    magnitudes: Any = 0
    for piece in pieces:
        part = table_over(piece, support, space.sizes)
        total, magnitudes = total + part, magnitudes + abs(part)
    table = without_residue(total, magnitudes)
    return Piece(first.change, support, first.string & ~reach, table) if np.count_nonzero(table) else None


def adjoint(piece: Piece, sizes: np.ndarray) -> Piece:
    shifts = dict(piece.change)
    table = piece.table.conj()
    for axis, site in enumerate(piece.support):
        if site in shifts:
            table = table.take(_shifted_back(shifts[site], table.shape[axis]), axis)
    sign = -1 if (piece.string & mask_of(shifts)).bit_count() % 2 else 1
    change = tuple((site, sizes.item(site) - shift) for site, shift in piece.change)
    return Piece(change, piece.support, piece.string, sign * table)


@functools.cache
def _shifted_back(shift: int, states: int) -> np.ndarray:
    return (np.arange(states) - shift) % states


def transitions(piece: Piece, sizes: Sizes) -> Iterator[tuple[tuple[int, ...], int]]:
    """(old states of the changed sites, the elements' sign or 0 if both occur), for the hops that it makes.

    Where the table ignores a changed site, that site's states are tried one at a time. This spans the rest,
    for any condition that is a sum over sites.
    """
    axes = tuple(piece.support.index(site) if site in piece.support else -1 for site, _ in piece.change)
    signed = tuple(piece.string >> site & 1 for site, _ in piece.change)
    outside = piece.string.bit_count() > sum(signed)
    signs = np.sign(piece.table.real if piece.table.dtype.kind == "f" else abs(piece.table)).astype(np.int8)
    changed_sizes = shape_over(dict(piece.change), sizes)
    for old, sign in _transitions(signs.tobytes(), signs.shape, axes, signed, changed_sizes):
        yield old, 0 if outside else sign


@functools.lru_cache(4096)
def _transitions(
    packed: bytes,
    shape: tuple[int, ...],
    axes: tuple[int, ...],
    signed: tuple[int, ...],
    sizes: tuple[int, ...],
) -> list[tuple[tuple[int, ...], int]]:
    signs = np.frombuffer(packed, np.int8).reshape(shape)
    found: dict[tuple[int, ...], int] = {}
    for index in map(tuple, np.argwhere(signs).tolist()):
        base = tuple(index[axis] if axis >= 0 else 0 for axis in axes)
        varied = [
            (*base[:n], s, *base[n + 1 :])
            for n, axis in enumerate(axes)
            if axis < 0
            for s in range(1, sizes[n])
        ]
        for old in [base, *varied]:
            sign = int(signs[index]) * (-1) ** sum(s * bit for s, bit in zip(old, signed, strict=True))
            found[old] = sign if found.get(old, sign) == sign else 0
    return list(found.items())
