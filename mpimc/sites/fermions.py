"""Sums of terms that are fermions which hop, and interact through their densities."""

from dataclasses import dataclass

import numpy as np

from mpimc import csgraph
from mpimc.sites.symmetry import Sector
from mpimc.sites.terms.tables import TermTables

_MOST_ORBITALS = 128
_CHECKED_STATES = 64  # random ones, of which a quarter show a hop's wrong sign


@dataclass(frozen=True, eq=False)
class LatticeFermions:
    """H = constant + Σ hopping[x, y] c†x cy + ½ Σ interaction[x, y] nx ny, over all orbitals x and y."""

    constant: float
    hopping: np.ndarray
    interaction: np.ndarray  # with a diagonal of 0
    species: np.ndarray  # [spin, site]: the orbitals that hops join. Spinless fermions have one row.
    counts: tuple[int, ...]  # of each species, or one for all if only that is fixed
    sector: Sector


def lattice_fermions(
    tables: TermTables, starts: np.ndarray, count: int | None, sector: Sector
) -> LatticeFermions | None:
    """If the terms have that form, with one species or two that are equally large."""
    size = tables.space.sites
    if not 2 < size <= _MOST_ORBITALS or tables.fermions != 2**size - 1:
        return None
    if any(len({*piece.support, *dict(piece.change)}) > 2 for piece in tables.pieces):
        return None
    one, (first, second) = np.eye(size, dtype=np.int8), np.triu_indices(size, 1)
    empty, alone, pairs = (
        _elements(tables, digits) for digits in (0 * one[:1], one, one[first] + one[second])
    )
    constant, hopping, interaction = empty[2][0].real, np.zeros((size, size), complex), np.zeros((size, size))
    np.add.at(hopping, (alone[1].argmax(axis=1), alone[0]), alone[2])
    hopping -= constant * one
    levels, diagonals = hopping.diagonal().real, pairs[2][np.unique(pairs[0], return_index=True)[1]].real
    interaction[first, second] = interaction[second, first] = (
        diagonals - constant - levels[first] - levels[second]
    )

    parts = csgraph.connected_components(hopping != 0, directed=False)[1]
    if np.bincount(parts).tolist() not in ([size], [size // 2] * 2):
        return None
    species = np.argsort(parts, kind="stable").reshape(parts.max() + 1, -1)
    counts = np.unique(starts[:, species].sum(axis=2), axis=0)
    if count is None and len(counts) > 1:
        return None
    fixed = tuple(counts[0].tolist()) if count is None else (count,)
    fermions = LatticeFermions(float(constant), hopping, interaction, species, fixed, sector)
    return fermions if _agrees(fermions, tables) else None


def _elements(tables: TermTables, digits: np.ndarray) -> list[np.ndarray]:
    """(columns, the rows' site states, values). Each column begins with its diagonal."""
    batches = [
        (
            first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)),
            tables.space.for_user(rows),
            values + 0j,
        )
        for first, ends, rows, values in tables.columns(tables.space.pack(digits))
    ]
    return [np.concatenate(part) for part in zip(*batches, strict=True)]


def _agrees(fermions: LatticeFermions, tables: TermTables) -> bool:
    """Pieces on two sites may yet make pairs, or have other strings than a fermion's."""
    digits = np.random.default_rng(0).integers(2, size=(_CHECKED_STATES, tables.space.sites))
    columns, rows, values = _elements(tables, digits)
    old, hopping = digits[columns], fermions.hopping
    target, source = (rows - old).argmax(axis=1), (rows - old).argmin(axis=1)
    below, every = np.cumsum(old, axis=1) - old, np.arange(len(old))
    signs = (-1) ** (below[every, target] + below[every, source] + (source < target))
    energies = fermions.constant + ((hopping.diagonal() + old @ fermions.interaction / 2) * old).sum(axis=1)
    expected = np.where((rows == old).all(axis=1), energies, signs * hopping[target, source])
    hops = ((1 - digits) @ (hopping != 0) * digits).sum()
    return bool(
        (rows.sum(axis=1) == old.sum(axis=1)).all()
        and len(values) == len(digits) + hops
        and abs(values - expected).max() <= 1e-12 * abs(expected).max()
    )
