"""Looks for a sign for each state of each site that gives every hop the same sign. Marshall's rule is one."""

from typing import Any

import numpy as np

from mpimc.sites.conservation import ParityEquations, hop_equations
from mpimc.sites.terms.cancellation import largest_entry
from mpimc.sites.terms.pieces import ROUNDING, Piece, mask_of, merged, sites_in, table_over
from mpimc.states.space import SiteSpace


def without_rounding_hops(pieces: list[Piece]) -> list[Piece]:
    """Without elements below the rounding of the largest hop, such as a Fourier transform leaves."""
    least = ROUNDING * largest_entry(piece for piece in pieces if piece.change)
    kept = []
    for piece in pieces:
        if piece.change and np.any(piece.table, where=abs(piece.table) <= least):
            piece = piece._replace(table=np.where(abs(piece.table) > least, piece.table, 0))
        kept.append(piece)
    is_changed = any(new is not old for new, old in zip(kept, pieces, strict=True))
    return [piece for piece in kept if piece.table.any()] if is_changed else pieces


def shortened_strings(
    pieces: list[Piece], parities: np.ndarray, values: np.ndarray, space: SiteSpace
) -> list[Piece]:
    """The same operator on the states where each of the conserved parities[law, site, state] has its value.

    The fermion that closes a ring passes all the others, whose number is known.
    """
    laws = [
        (mask_of(np.flatnonzero(law[:, 1]).tolist()), value)
        for law, value in zip(parities, values, strict=True)
        if not law[space.sizes > 2].any()
    ]

    def shortened(piece: Piece) -> Piece:
        others = ~mask_of([*piece.support, *dict(piece.change)])
        for mask, value in laws if piece.string & others else ():
            if ((piece.string ^ mask) & others).bit_count() < (piece.string & others).bit_count():
                piece = piece._replace(string=piece.string ^ mask, table=piece.table * (-1) ** value)
        return piece

    return merged(map(shortened, pieces), space) if laws and any(piece.string for piece in pieces) else pieces


def without_lone_strings(
    pieces: list[Piece], sums: np.ndarray, most: np.ndarray, space: SiteSpace
) -> list[Piece]:
    """The same operator where each of the conserved sums[law, site, state] is at `most` that value.

    A fermion that is alone on its orbitals, as a polaron is, passes no other.
    """
    for law in sums[most == 1]:
        if law[space.sizes > 2].any() or not np.isin(law, (0, 1)).all():
            continue
        orbitals, emptied = mask_of(np.flatnonzero(law[:, 1]).tolist()), []
        for piece in pieces:
            changed = mask_of(dict(piece.change))
            if changed & orbitals and (empty := orbitals & ~changed) & (
                piece.string | mask_of(piece.support)
            ):
                index: Any = *(0 if empty >> site & 1 else slice(None) for site in piece.support), ...
                support = tuple(site for site in piece.support if not empty >> site & 1)
                piece = Piece(piece.change, support, piece.string & ~empty, piece.table[index])
            emptied.append(piece)
        pieces = merged(emptied, space)
    return pieces


def curing_signs(pieces: list[Piece], space: SiteSpace, wanted: float) -> np.ndarray | None:
    """signs[site, state] with which every hop has the wanted sign, or None if there are none."""
    system = ParityEquations()
    for equation, sign in hop_equations(pieces, space.sizes):
        if not sign or not system.add(mask_of(equation) | (sign != wanted)):
            return None
    signs = np.ones(space.sites * space.site_states)
    signs[sites_in(system.solution())] = -1
    return signs.reshape(space.sites, -1)


def rotated(piece: Piece, signs: np.ndarray, sizes: np.ndarray) -> Piece:
    """The piece of S H S, where S multiplies a state by its sites' signs, or of S† H S for phases."""
    table = piece.table
    for site, shift in piece.change:
        states = sizes[site]
        ratios = signs[site, :states] * signs[site, (np.arange(states) + shift) % states].conj()
        if (ratios == ratios[0]).all():
            table = table * ratios[0]
        else:
            support = tuple(sorted({*piece.support, site}))
            table = table_over(piece._replace(table=table), support, sizes)
            table = table * ratios.reshape([states if each == site else 1 for each in support])
            piece = piece._replace(support=support)
    return piece._replace(table=table)
