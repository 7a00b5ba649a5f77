"""Lays out a sum of pieces for the walk in continuous time."""

import math

import numpy as np

from mpimc.families.terms.rate_kernel import FEW_ENTRIES, Diagonal, Moves
from mpimc.functions.guide import LOOK_UP_COST, TERM_COST
from mpimc.functions.rows import Sums, Tables, indices_of
from mpimc.sites.couplings import Table
from mpimc.sites.terms.pieces import Piece, mask_of, table_over
from mpimc.sites.terms.tables import flattened, shared_tables
from mpimc.states.space import SiteSpace

_LARGEST_TABLE = 2**16  # entries
_MOST_CHANGED = 8  # sites in one move
_BILINEAR = 1e-15  # of a table's size: what rounding leaves of one that is a product of its sites' states


class MoveLayout:
    """The matrix A = |hops| + sign × diagonal, in units of `unit`. `can_walk` must hold."""

    def __init__(self, pieces: list[Piece], space: SiteSpace, sign: float) -> None:
        self.space, hopping = space, [piece for piece in pieces if piece.change]
        # A power of two, so that rates fit single precision and nothing is rounded.
        self.unit = 2.0 ** math.frexp(max(abs(piece.table).max() for piece in hopping))[1]
        self.hops = [self._table(piece) for piece in hopping]
        self.potential = [
            (each.support, each.table * (sign / self.unit)) for each in pieces if not each.change
        ]
        self.largest = np.array([table.max() for _, table in self.hops])  # each move's element
        elements, sizes = tables_of([_without_idle_sites(*each) for each in self.hops], space, float)
        starts, changes = flattened([piece.change for piece in hopping])
        sites, shifts = changes[:, 0].copy(), changes[:, 1].astype(np.float32)
        # No allowed move may round to a forbidden one.
        rough = np.maximum(elements.values, 1e-30 * (elements.values > 0)).astype(np.float32)
        self.moves = Moves(elements, rough, sizes, starts, sites, shifts)
        self.diagonal = self._diagonal()

    def _table(self, piece: Piece) -> Table:
        support = tuple(sorted({*piece.support, *dict(piece.change)}))
        return support, abs(table_over(piece, support, self.space.site_states)) / self.unit

    def _diagonal(self) -> Diagonal:
        """Products of up to two sites' states are quicker to multiply than to look up."""
        constant, states = self.space.sites, self.space.site_states
        bases = np.array([np.ones(states), np.arange(states) - 0.5])  # the rows of 1 and of a site
        duals, tables, terms = np.array([[0.5, 0.5], [-1, 1]]), [], [np.empty((3, 0))]
        for width in range(3):
            if alike := [each for each in self.potential if len(each[0]) == width]:
                sites = np.array([(*support, constant, constant)[:2] for support, _ in alike])
                whole = np.array([table for _, table in alike]).reshape(
                    -1, *(states,) * width, *(1,) * (2 - width)
                )
                whole = np.broadcast_to(whole, (len(alike), states, states))
                products = duals @ whole[:, :2, :2] @ duals.T
                errors, sizes = (
                    abs(each).max(axis=(1, 2)) for each in (bases.T @ products @ bases - whole, whole)
                )
                fits = (errors <= _BILINEAR * sizes) | (states == 2)
                tables += [each for each, does in zip(alike, fits, strict=True) if not does]
                rows = np.stack([np.full_like(sites, constant), sites], axis=2)[fits]
                parts = np.broadcast_arrays(rows[:, 0, :, None], rows[:, 1, None, :], products[fits])
                terms.append(np.reshape(parts, (3, -1)))
        left, right, values = np.hstack(terms)
        keys = (np.maximum(left, right) * (constant + 1) + np.minimum(left, right)).astype(int)
        keys, places = np.unique(keys, return_inverse=True)
        values = np.bincount(places, values, len(keys))
        owners, partners = np.divmod(keys[values != 0], constant + 1)
        ends = np.searchsorted(owners, np.arange(constant + 2)).astype(np.uint32)
        tables += [each for each in self.potential if len(each[0]) > 2]
        pairs = Sums(ends, partners.astype(np.uint32), values[values != 0].astype(float))
        return Diagonal(pairs, *tables_of(tables, self.space, float))

    @property
    def diagonal_cost(self) -> float:
        """Roughly, in nanoseconds for one particle."""
        pairs, _, sizes = self.diagonal
        return 3 * TERM_COST * (len(pairs.rows) + len(pairs.ends)) + look_up_costs(sizes).sum()


def look_up_costs(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes <= FEW_ENTRIES, 2 * TERM_COST * sizes, LOOK_UP_COST)


def tables_of(tables: list[Table], space: SiteSpace, dtype: type) -> tuple[Tables, np.ndarray]:
    """Also their sizes."""
    firsts, values = shared_tables([np.asarray(table) for _, table in tables], dtype)
    indices = indices_of([sites for sites, _ in tables], space.sites, space.site_states)
    return Tables(indices, firsts, values.copy()), np.array([np.size(table) for _, table in tables], np.int64)


def _without_idle_sites(sites: tuple[int, ...], table: np.ndarray) -> Table:
    idle = [not np.ptp(table, axis).any() for axis in range(table.ndim)]
    kept = tuple(site for site, is_idle in zip(sites, idle, strict=True) if not is_idle)
    return kept, table[tuple(0 if is_idle else slice(None) for is_idle in idle)]


def can_walk(pieces: list[Piece], states: int) -> bool:
    """Whether something hops, and every piece fits in a table."""

    def fits(piece: Piece) -> bool:
        changed = mask_of(dict(piece.change))
        entries = states ** (mask_of(piece.support) | changed).bit_count()
        return (
            not piece.string & ~changed and entries <= _LARGEST_TABLE and len(piece.change) <= _MOST_CHANGED
        )

    return any(piece.change for piece in pieces) and all(map(fits, pieces))
