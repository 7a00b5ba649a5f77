"""Lays out a sum of pieces for the walk in continuous time."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpimc.families.terms.rate_kernels import BLOCK, ENTRY, WIDTH, Hops, Scratch
from mpimc.sites.terms.pieces import Change, Piece, mask_of, table_over
from mpimc.sites.terms.tables import flattened, shared_tables
from mpimc.states.space import SiteSpace

Step = tuple[tuple[int, int], ...]  # (feature, by how much a hop changes it)

_LARGEST_CELL = 2**16  # entries
_MOST_CHANGED = 8  # sites in one hop, which takes a slot for each way in which they can change


class _Cell(NamedTuple):
    support: tuple[int, ...]
    amplitudes: np.ndarray  # times the direction of the step
    change: Change = ()
    step: Step = ()


class HopLayout:
    """The matrix A = |hops| + sign × diagonal, in units of `unit`. `can_walk` must hold.

    features[state, n] are the whole numbers that stand for a site's state in the guide.
    """

    def __init__(self, pieces: list[Piece], space: SiteSpace, sign: float, features: np.ndarray) -> None:
        import scipy.sparse

        self.space, self.features = space, features
        hopping, states = [piece for piece in pieces if piece.change], space.site_states
        # A power of two, so that rates fit single precision and nothing is rounded.
        self.unit = 2.0 ** math.frexp(max(abs(piece.table).max() for piece in hopping))[1]
        slots = [slot for piece in hopping for slot in self._slots(piece)]
        self.swept = -(-len(slots) // WIDTH) * WIDTH
        self.row_length = -(-len(slots) // BLOCK) * BLOCK
        slots += [_Cell((), np.zeros(()))] * (self.swept - len(slots))

        # A diagonal piece shares the cell of a slot on the same sites, which halves the work of an exchange.
        diagonal = {piece.support: piece.table * (sign / self.unit) for piece in pieces if not piece.change}
        tables = [slot.amplitudes + 1j * diagonal.pop(slot.support, 0.0) for slot in slots]
        tables += [1j * table for table in diagonal.values()]
        first_entries, entries = shared_tables([np.asarray(table) for table in tables], complex)
        supports = [slot.support for slot in slots] + list(diagonal)

        starts, sites = flattened(supports)
        owners = np.repeat(np.arange(len(supports)), np.diff(starts))
        strides = states ** (starts[owners + 1] - 1 - np.arange(len(sites)))
        by_site = np.argsort(sites, kind="stable")
        change_starts, changes = flattened([slot.change for slot in slots])
        step_starts, steps = flattened([slot.step + ((0, 0),) * (len(slot.step) % 2) for slot in slots])
        sizes, indices = abs(entries.real), functools.partial(np.array, dtype=np.uint32)
        self.hops = Hops(
            np.uint64(states),
            np.uint64(space.site_bits),
            np.uint64(space.site_bits.bit_length() - 1),
            self.swept // WIDTH,
            np.ascontiguousarray(features - features[0], np.float32),
            indices(first_entries),
            np.rec.fromarrays([sizes, entries.imag, sizes, np.sign(entries.real)], ENTRY)
            .view(np.ndarray)
            .view(ENTRY),
            indices(np.searchsorted(sites[by_site], np.arange(space.sites + 1))),
            indices(owners[by_site]),
            indices(strides[by_site]),
            indices(change_starts),
            indices(changes[:, 0]),
            indices(changes[:, 1]),
            indices(step_starts),
            indices(steps[:, 0]),
            steps[:, 1].astype(np.float32),
        )
        ends = np.pad(step_starts, (0, self.row_length - self.swept), mode="edge")
        shape = self.row_length, space.sites * features.shape[1]
        self.steps = scipy.sparse.csr_array(
            (steps[:, 1].astype(float), steps[:, 0].copy(), ends), shape
        )  # [slot, feature]

    def jump_cost(self, hops: float) -> float:
        """Roughly, in nanoseconds: to enter a state, and to make so many hops."""
        sites, links = self.space.sites, len(self.hops.cells)
        return 200 + 2 * links + self.swept * sites / 20 + hops * (60 + 0.4 * self.swept + 4 * links / sites)

    def scratch(self, particles: int) -> Scratch:
        cells, features = -(-len(self.hops.first_entries) // WIDTH) * WIDTH, self.steps.shape[1] + 1
        return Scratch(
            np.empty((particles, cells), np.uint32),
            aligned(np.zeros((particles, cells))),
            aligned(np.zeros((particles, cells))),
            aligned(np.zeros((particles, self.row_length))),
            aligned(np.zeros((particles, WIDTH + self.row_length))),
            np.empty(WIDTH, np.uint32),
            np.empty(features, np.int64),
            np.empty(features, np.float32),
        )

    def _slots(self, piece: Piece) -> list[_Cell]:
        """One for each step of the features that the piece's hops make, a step and its reverse together."""
        states, per_site = self.features.shape
        sites = [site for site, _ in piece.change]
        support = tuple(sorted({*piece.support, *sites}))
        sizes = abs(table_over(piece, support, states)) / self.unit
        shifts = tuple((support.index(site), shift) for site, shift in piece.change)
        slots = []
        for step, directions in _steps((sizes != 0).tobytes(), sizes.ndim, shifts, _hashable(self.features)):
            placed = tuple((sites[n // per_site] * per_site + n % per_site, size) for n, size in step)
            slots.append(_Cell(support, sizes * directions + 0.0, piece.change, placed))
        return slots


def _hashable(features: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, features.tolist()))


@functools.lru_cache(256)
def _steps(
    packed: bytes, rank: int, shifts: Change, features: tuple[tuple[int, ...], ...]
) -> list[tuple[Step, np.ndarray]]:
    """Each step of the changed sites' features, with a table of the direction in which a hop takes it."""
    states, values = len(features), np.array(features)
    occurs = np.frombuffer(packed, bool).reshape((states,) * rank)
    old = np.nonzero(occurs)
    steps = np.hstack([values[(old[axis] + shift) % states] - values[old[axis]] for axis, shift in shifts])
    directions = np.sign(steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)])
    distinct, kinds = np.unique(steps * directions[:, None], axis=0, return_inverse=True)
    tables = np.zeros((len(distinct), *occurs.shape), np.int8)
    tables[kinds.reshape(-1), *old] = directions
    return [
        (tuple((n, size) for n, size in enumerate(step) if size), table)
        for step, table in zip(distinct.tolist(), tables, strict=True)
    ]


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy in single precision, in which no vector straddles two cache lines."""
    buffer = np.empty(values.size + WIDTH, np.float32)
    copy = buffer[-buffer.ctypes.data // buffer.itemsize % WIDTH :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


def can_walk(pieces: list[Piece], states: int) -> bool:
    """Whether something hops, and every piece fits in a cell."""

    def fits(piece: Piece) -> bool:
        changed = mask_of(dict(piece.change))
        entries = states ** (mask_of(piece.support) | changed).bit_count()
        return not piece.string & ~changed and entries <= _LARGEST_CELL and len(piece.change) <= _MOST_CHANGED

    return any(piece.change for piece in pieces) and all(map(fits, pieces))
