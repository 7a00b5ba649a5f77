"""Looks for a phase for each state of each site that makes every hop real, or gives them all one sign.

With U = exp(2πi Σ turns[site, state]), a hop's element in U†HU is that of H, turned back by the change of
that sum. So each hop gives one linear equation modulo a whole turn, with whole coefficients.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from mpimc import csgraph
from mpimc.families.terms.signs import rotated
from mpimc.sites.symmetry import Sector
from mpimc.sites.terms.pieces import Piece, entries_over, widened
from mpimc.sites.terms.tables import TermTables
from mpimc.states.columns import Columns
from mpimc.states.space import SiteSpace

_CLOSE = 1e-11  # of a turn; the rounding of the elements' angles adds up around a loop of thousands of hops
_LARGEST_TABLE = 2**16  # entries of a hop, with all the sites that it changes
_ANY_ANGLE = 0.1234  # one that no state is likely to have, nor a right angle from it


class _AngleEquations:
    """Σ coefficients[unknown] × turns[unknown] = value modulo 1, in echelon form by Euclid's algorithm."""

    def __init__(self) -> None:
        self._pivots: dict[int, tuple[dict[int, int], float]] = {}  # an equation, under its highest unknown

    def add(self, row: dict[int, int], value: float) -> bool:
        """Whether the system still has a solution."""
        while row:
            unknown = max(row)
            if unknown not in self._pivots:
                self._pivots[unknown] = row, value
                return True
            pivot, known = self._pivots[unknown]
            times = row[unknown] // pivot[unknown]
            row = {key: left for key in row | pivot if (left := row.get(key, 0) - times * pivot.get(key, 0))}
            value = (value - times * known) % 1
            if unknown in row:
                self._pivots[unknown], (row, value) = (row, value), (pivot, known)
        return abs(value - round(value)) <= _CLOSE

    def solution(self, count: int) -> np.ndarray:
        turns = [0.0] * count
        for unknown, (row, value) in sorted(self._pivots.items()):
            turns[unknown] = (
                (value - sum(turns[key] * times for key, times in row.items())) / row[unknown] % 1
            )
        return np.array(turns)


def curing_phases(
    pieces: list[Piece], space: SiteSpace, sector: Sector, wanted: float | None
) -> tuple[np.ndarray, list[Piece]] | None:
    """(phases[site, state], the real pieces of U†HU), whose hops have the wanted sign if there is one.

    U commutes with the sector's group, so that the sector is the same in both bases.
    """
    system, states = _AngleEquations(), space.site_states
    fold = 2 if wanted is None else 1  # an element is real if twice its angle is a whole turn
    if any(
        piece.change and entries_over({*piece.support, *dict(piece.change)}, space.sizes) > _LARGEST_TABLE
        for piece in pieces
    ):
        return None
    for element, (site, size) in itertools.product(sector.generators, enumerate(space.sizes.tolist())):
        for state, image in enumerate(sector.states[element, :size].tolist()):
            if (target := (int(sector.sites[element, site]), image)) != (site, state):
                system.add(_difference([target], [(site, state)], states), 0.0)
    for hop in (widened(piece, space.sizes) for piece in pieces if piece.change):
        if wanted and hop.string:
            return None
        axes, table = (
            tuple(hop.support.index(site) for site, _ in hop.change),
            hop.table * complex(wanted or 1),
        )
        for old, turn in _turns(table.tobytes(), table.shape, axes):
            before = list(zip(dict(hop.change), old, strict=True))
            after = [
                (s, (state + shift) % space.sizes.item(s))
                for (s, shift), state in zip(hop.change, old, strict=True)
            ]
            if not system.add(_difference(after, before, states), fold * turn):
                return None
    phases = np.exp(2j * np.pi / fold * system.solution(space.sites * states)).reshape(-1, states)
    real = []
    for piece in (widened(piece, space.sizes) for piece in pieces):
        table = rotated(piece, phases, space.sizes).table
        # The equations saw one element for each state of the changed sites. The others must agree with it.
        sizes = abs(piece.table)
        signs = wanted if wanted and piece.change else np.sign(table.real)
        if (abs(table - signs * sizes) > 2 * np.pi * _CLOSE * sizes).any():
            return None
        real.append(piece._replace(table=np.asarray(signs * sizes + 0.0)))
    return phases, real


def softening_phases(pieces: list[Piece], space: SiteSpace, wanted: float) -> np.ndarray:
    """phases[site, state] that bring the hops near the wanted sign, as by spreading a flux over a whole ring.

    They are those of one particle's first eigenvector, for the hops that move it or make it. So they have the
    best winding, which a local search could miss.
    """
    hops = np.zeros((space.sites + 1,) * 2, complex)  # the last site stands for none
    for piece in pieces:
        if (
            1 <= len(piece.change) <= 2
            and entries_over({*piece.support, *dict(piece.change)}, space.sizes) <= _LARGEST_TABLE
        ):
            hop = widened(piece, space.sizes)
            (sites, shifts), sizes = np.transpose(hop.change), space.sizes[list(dict(hop.change))]
            table = np.moveaxis(hop.table, [hop.support.index(site) for site in sites], range(len(sites)))
            for old in np.ndindex(*sizes):
                gains = dict(zip(((old + shifts) % sizes - old).tolist(), sites, strict=True))
                if len(gains) == len(sites) and gains.keys() <= {1, -1}:
                    hops[gains.get(1, -1), gains.get(-1, -1)] += wanted * np.mean(table[old])
    angles, parts = np.zeros(len(hops)), csgraph.connected_components(hops != 0, directed=False)[1]
    for part in (parts == number for number in np.unique(parts)):
        own = hops[np.ix_(part, part)]
        vector = np.linalg.eigh(np.diag(abs(own).sum(axis=1)) - own)[1][:, 0]
        angles[part] = np.angle(vector) - np.angle(vector[-1])
    return np.exp(1j * np.outer(angles[:-1], np.arange(space.site_states)))


def _difference(new: list[tuple[int, int]], old: list[tuple[int, int]], states: int) -> dict[int, int]:
    """Of the turns of two lists of (site, state) that share none. State 0 has no turn."""
    return {
        site * states + state: sign for sign, side in ((1, new), (-1, old)) for site, state in side if state
    }


@functools.lru_cache(256)
def _turns(
    packed: bytes, shape: tuple[int, ...], axes: tuple[int, ...]
) -> list[tuple[tuple[int, ...], float]]:
    """For each state of the changed sites that hops, the angle of its largest element."""
    table = np.moveaxis(np.frombuffer(packed, complex).reshape(shape), axes, range(len(axes)))
    table = table.reshape(*table.shape[: len(axes)], -1)
    largest = np.take_along_axis(table, abs(table).argmax(axis=-1)[..., None], -1)[..., 0]
    olds = map(tuple, np.argwhere(largest).tolist())
    return [(old, float(np.angle(largest[old])) / (2 * np.pi)) for old in olds]


def phases_of(phases: np.ndarray, space: SiteSpace, states: np.ndarray) -> np.ndarray:
    """U for each state, from rows that begin with them."""
    digits, total = space.for_user(states[:, : space.words]), np.zeros(len(states))
    for angles, column in zip(np.angle(phases), digits.T, strict=True):
        total += angles[column]
    return np.exp(1j * total)


def signs_of(factors: np.ndarray) -> np.ndarray:
    """Where H and U†HU are both real, states that hops join have one U but for a sign, which this is."""
    return np.where((factors * np.exp(1j * _ANY_ANGLE)).real < 0, -1.0, 1.0)


class TurnedSum:
    """U†OU. Between the real vectors of a Hermitian operator, a Hermitian O needs only its real part."""

    def __init__(self, tables: TermTables, phases: np.ndarray, hermitian: bool) -> None:
        self._tables, self._phases, self.max_entries = tables, phases, tables.max_entries
        self.dtype: type = float if hermitian and tables.symmetric else complex

    def columns(self, states: np.ndarray) -> Iterator[Columns]:
        space = self._tables.space
        for first, ends, rows, values in self._tables.columns(states):
            factors, lengths = phases_of(self._phases, space, rows), np.diff(ends, prepend=0)
            of_columns = np.repeat(factors[ends - lengths], lengths)  # each begins with its diagonal
            values = values * factors.conj() * of_columns
            yield Columns(first, ends, rows, values.real.copy() if self.dtype is float else values)
