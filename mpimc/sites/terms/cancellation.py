"""Finds what cancels between pieces that are too wide to share a table.

A move's element is a function of the old state. It is expanded in products of one function for each site:
1 or (-1)^state on a site of two states, and 1 or the indicator of a state above 0 on a larger one. These
products are independent, so the element is 0 only if every coefficient is, however the terms were spelt.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from mpimc.sites.terms.pieces import (
    LARGEST_MERGED,
    ROUNDING,
    Piece,
    added,
    adjoint,
    by_change,
    entries_over,
    mask_of,
    merged,
    shape_over,
    table_over,
    without_residue,
)
from mpimc.states.space import SiteSpace

# Of the largest element. exp(iθ) is off by θ times the precision, and θ may be some hundreds.
_IMAGINARY_ROUNDING = 1e-13
_LARGEST_WIDENED = 2**16  # entries of a table that takes in the changed sites, as the walk's cells do
_WALSH = np.array([[0.5, 0.5], [0.5, -0.5]])


def reduced(pieces: list[Piece], space: SiteSpace) -> list[Piece]:
    """Merged pieces, real unless the matrix is complex, and 0 for every hop whose pieces cancel."""
    pieces = [piece for move in by_change(pieces) for piece in _without_dead_hops(move, space)]
    imaginary = _imaginary_parts(pieces)
    if all(piece.table.dtype.kind == "f" for piece in pieces) or not _is_rounding(imaginary, pieces, space):
        return pieces
    real = (piece._replace(table=np.array(piece.table.real)) for piece in pieces)
    return [piece for piece in real if piece.table.any()]


def is_hermitian(pieces: list[Piece], space: SiteSpace) -> bool:
    """To within the rounding of its largest hop."""
    hops = [piece for piece in pieces if piece.change]
    if not _is_rounding(_imaginary_parts(piece for piece in pieces if not piece.change), pieces, space):
        return False
    excess = merged(hops + [adjoint(hop._replace(table=-hop.table), space.sizes) for hop in hops], space)
    rounding = ROUNDING * largest_entry(hops) if excess else 0
    return all(_largest_coefficients(move, space)[1].max() <= rounding for move in by_change(excess))


def imaginary_size(pieces: list[Piece], space: SiteSpace) -> float:
    """Of the largest imaginary part that does not cancel."""
    moves = by_change(_imaginary_parts(pieces))
    return max((float(_largest_coefficients(move, space)[1].max()) for move in moves), default=0.0)


def largest_entry(pieces: Iterable[Piece]) -> float:
    return max((float(abs(piece.table).max()) for piece in pieces), default=0.0)


def _imaginary_parts(pieces: Iterable[Piece]) -> list[Piece]:
    return [piece._replace(table=piece.table.imag) for piece in pieces if piece.table.dtype.kind == "c"]


def _is_rounding(parts: list[Piece], pieces: list[Piece], space: SiteSpace) -> bool:
    """A hop is weighed against hops alone, since the diagonal may hold a huge penalty."""
    if not parts:
        return True
    of_all, of_hops = largest_entry(pieces), largest_entry(piece for piece in pieces if piece.change)
    return all(
        _largest_coefficients(move, space)[1].max()
        <= _IMAGINARY_ROUNDING * (of_hops if move[0].change else of_all)
        for move in by_change(parts)
    )


def _without_dead_hops(move: list[Piece], space: SiteSpace) -> list[Piece]:
    """Its pieces, each 0 on those states of the changed sites from which their sum never hops."""
    if len(move) == 1 or not move[0].change:
        return move
    kept, largest = _largest_coefficients(move, space)
    if not largest.any():
        return []
    alive = Piece((), kept, 0, (largest != 0).astype(float))
    # Those that differ only on the changed sites can share a table, which makes XX Z + YY Z one exchange.
    alike = defaultdict(list)
    for piece in move:
        support = tuple(sorted({*piece.support, *kept}))
        if entries_over(support, space.sizes) <= max(_LARGEST_WIDENED, piece.table.size):
            table = table_over(piece, support, space.sizes) * table_over(alive, support, space.sizes)
            piece = Piece(piece.change, support, piece.string & ~mask_of(support), table)
        alike[piece.support, piece.string].append(piece)
    return [total for group in alike.values() if (total := added(group, space)) is not None]


def _largest_coefficients(move: list[Piece], space: SiteSpace) -> tuple[tuple[int, ...], np.ndarray]:
    """(the changed sites, the largest coefficient for each of their states), or with no sites if too many."""
    if len(move) == 1:
        return move[0].support, abs(move[0].table)
    kept = tuple(site for site, _ in move[0].change)
    if entries_over(kept, space.sizes) > max(LARGEST_MERGED, *(piece.table.size for piece in move)):
        kept = ()
    sums: dict[Hashable, Any] = defaultdict(lambda: (0, 0))
    for piece in move:
        for product, coefficients, magnitudes in _expanded(piece, kept, space):
            total, size = sums[product]
            sums[product] = total + coefficients, size + magnitudes
    largest = np.zeros(shape_over(kept, space.sizes))
    for total, size in sums.values():
        largest = np.maximum(largest, abs(without_residue(total, size)))
    return kept, np.asarray(largest)


def _expanded(
    piece: Piece, kept: tuple[int, ...], space: SiteSpace
) -> Iterator[tuple[Hashable, np.ndarray, np.ndarray]]:
    """(a product on the other sites, its coefficients over the kept ones, the sizes of what they add up)."""
    others = [site for site in piece.support if site not in kept]
    if entries_over(others, space.sizes) > LARGEST_MERGED:  # too many, so it counts as a product of its own
        bound = np.full(shape_over(kept, space.sizes), abs(piece.table).max())
        yield object(), bound, bound
        return
    support = tuple(sorted({*piece.support, *kept}))
    table, string = table_over(piece, support, space.sizes), piece.string & ~mask_of(support)
    if not others:
        yield (string, ()), table, abs(table)
        return
    table = np.moveaxis(table, [support.index(site) for site in others], range(len(others)))
    magnitudes = abs(table)
    for axis, size in enumerate(space.sizes[others].tolist()):
        transform = _WALSH if size == 2 else np.eye(size) - np.outer(np.arange(size) > 0, np.eye(size)[0])
        table = np.moveaxis(np.tensordot(transform, table, (1, axis)), 0, axis)
        magnitudes = np.moveaxis(np.tensordot(abs(transform), magnitudes, (1, axis)), 0, axis)
    for index in np.ndindex(table.shape[: len(others)]):
        named = [(site, state) for site, state in zip(others, index, strict=True) if state]
        signs = mask_of(site for site, _ in named if space.sizes[site] == 2)
        indicators = tuple((site, state) for site, state in named if space.sizes[site] > 2)
        yield (string | signs, indicators), table[index], magnitudes[index]
