"""Tests that permutations commute with a sum of terms, and that their sector is not empty."""

from collections.abc import Iterator

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.conservation import totals
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.tables import TermTables
from mpimc.states.index import reach

_FEWEST_STATES, _MOST_STATES = 24, 1024  # on which a symmetry is tried
_MOST_DIGITS = 2**25  # of the rows of their columns
_RARE = 1 / 4  # an element that random states meet less often than this gets a state of its own
_ROUNDING = 1e-12  # of the sizes of a column's elements
_FEWEST_LADDER_STATES, _MOST_LADDER_WORDS = 4, 2**22  # the words are those of two columns in a row
_SCATTERING_STEPS = 100
_STARTS = 256  # in case orbits with no vector cut the sector into parts
_NEAR_STATES = 4096  # among which a sector that is not empty is sure to have a vector


def vectors_near(tables: TermTables, orbits: Orbits, starts: np.ndarray) -> np.ndarray:
    """The representatives nearest to the starts that have a vector in the sector, which must not be empty."""

    def neighbours(states: np.ndarray) -> Iterator[np.ndarray]:
        return (orbits.fold(batch.rows)[0] for batch in tables.columns(states))

    near, _ = reach(orbits.fold(starts)[0], neighbours, _NEAR_STATES)
    return nonempty(near[orbits.fold(near)[1] != 0])[: max(len(starts), _STARTS)]


def nonempty(representatives: np.ndarray) -> np.ndarray:
    if not len(representatives):
        raise InputError(
            "the sector is empty: no combination of its states has those eigenvalues of the symmetries"
        )
    return representatives


def require_symmetries(
    tables: TermTables, orbits: Orbits, starts: np.ndarray | None, laws: np.ndarray
) -> None:
    """Each must commute with the terms, at least where the starts' conserved sums hold, and keep those."""
    sector = orbits.sector
    for title, element in zip(sector.titles, sector.generators, strict=True):
        if starts is not None:
            before, after = (totals(laws, digits) for digits in (starts, sector.moved(element, starts)))
            if {row.tobytes() for row in after}.isdisjoint(row.tobytes() for row in before):
                raise InputError(
                    f"the sector is empty: {title} changes a conserved count of the start, such as Sz"
                )
        require_commuting(tables, orbits, element, title, starts, laws)


def require_commuting(
    tables: TermTables, orbits: Orbits, element: int, title: str, starts: np.ndarray | None, laws: np.ndarray
) -> None:
    if not commutes(tables, orbits, element) and (
        starts is None or not commutes(tables, orbits, element, _scattered(tables, starts, laws))
    ):
        raise InputError(f"{title} is not a symmetry of the operator: it does not commute with the terms")


def commutes(tables: TermTables, orbits: Orbits, element: int, states: np.ndarray | None = None) -> bool:
    """Whether g A |s⟩ = A g |s⟩ on these states, by default some on which all the terms act."""
    states = _telling_states(tables) if states is None else states
    images, signs = orbits.images(element, states)
    sums, sizes = np.zeros(len(states), complex), np.zeros(len(states))
    for moved_first, given in ((False, states), (True, images)):
        for first, ends, rows, values in tables.columns(given):
            part, begins = slice(first, first + len(ends)), np.r_[0, ends[:-1]]
            rows, factors = (rows, 1.0) if moved_first else orbits.images(element, rows)
            overlaps = np.add.reduceat(values * factors * _random_vector(rows), begins)
            sums[part] += -signs[part] * overlaps if moved_first else overlaps
            sizes[part] += np.add.reduceat(abs(values), begins)
    return bool(abs(sums).max() <= _ROUNDING * sizes.max())


def is_ladder_of(tables: TermTables, ladder: TermTables) -> bool:
    """Whether [A, L] is a multiple of L, as for S⁺ in a uniform field. False if that is too dear to try."""
    space, overlaps = tables.space, []
    affordable = _MOST_LADDER_WORDS // (tables.max_entries * ladder.max_entries * space.words)
    if affordable < _FEWEST_LADDER_STATES:
        return False
    telling = _telling_states(tables)[:affordable]
    for states in np.split(telling, [_FEWEST_LADDER_STATES]):  # most operators fail on the first few
        sums = np.zeros((3, len(states)), complex)  # of [A, L], of L, and of the sizes of the elements
        for first, second, sign in ((ladder, tables, 1), (tables, ladder, -1)):
            columns, middles, values = applied(first, states)
            if first is ladder:
                np.add.at(sums[1], columns, values * _random_vector(middles))
            for offset, ends, rows, factors in second.columns(middles):
                part, begins = slice(offset, offset + len(ends)), np.r_[0, ends[:-1]]
                totals = np.add.reduceat(factors * _random_vector(rows), begins)
                np.add.at(sums[0], columns[part], sign * values[part] * totals)
                np.add.at(sums[2], columns[part], abs(values[part]) * np.add.reduceat(abs(factors), begins))
        overlaps.append(sums)
        commutator, own, sizes = np.hstack(overlaps)
        field = np.vdot(own, commutator) / (np.vdot(own, own) or 1)
        if abs(commutator - field * own).max() > _ROUNDING * sizes.real.max():
            return False
    return True


def applied(tables: TermTables, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(columns, rows, values) of the entries of these states' columns that are not 0."""
    entries = [(np.zeros(0, int), states[:0], np.zeros(0))]
    for first, ends, rows, values in tables.columns(states):
        columns, kept = first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)), values != 0
        entries.append((columns[kept], rows[kept], values[kept]))
    columns, rows, values = map(np.concatenate, zip(*entries, strict=True))
    return columns, rows, values


def _random_vector(states: np.ndarray) -> np.ndarray:
    """Its components on these states, from a hash. Columns that differ have different overlaps with it."""
    mixed = np.zeros(len(states), np.uint64)
    for word in (*states.T, np.uint64(1)):
        mixed = (mixed ^ mixed >> np.uint64(29) ^ word) * np.uint64(0x9E3779B97F4A7C15)
    return 1 + mixed / 2.0**64


def _state_count(tables: TermTables) -> int:
    return int(
        np.clip(_MOST_DIGITS // (tables.max_entries * tables.space.sites), _FEWEST_STATES, _MOST_STATES)
    )


def _telling_states(tables: TermTables) -> np.ndarray:
    random, space = np.random.default_rng(0), tables.space
    digits = random.integers(space.site_states, size=(2 * _state_count(tables), space.sites), dtype=np.int8)
    digits = (digits % space.sizes).astype(np.int8)
    rare = [piece for piece in tables.pieces if np.count_nonzero(piece.table) < _RARE * piece.table.size]
    for number in random.permutation(len(rare)):
        row, piece = number % (len(digits) // 2), rare[number]
        digits[row, list(piece.support)] = random.choice(np.argwhere(piece.table))
    return space.pack(digits)


def _scattered(tables: TermTables, starts: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Random states with the starts' conserved sums: sites that count alike are shuffled, and then hop."""
    random = np.random.default_rng(0)
    digits = starts[random.integers(len(starts), size=_state_count(tables))]
    traits = np.column_stack([tables.space.sizes, laws.transpose(1, 0, 2).reshape(laws.shape[1], -1)])
    kinds = np.unique(traits, axis=0, return_inverse=True)[1].reshape(-1)
    for kind in np.unique(kinds):
        digits[:, kinds == kind] = random.permuted(digits[:, kinds == kind], axis=1)
    states = tables.space.pack(digits)
    for _ in range(_SCATTERING_STEPS):
        for first, ends, rows, _values in tables.columns(states.copy()):
            states[first : first + len(ends)] = rows[ends - 1 - random.integers(np.diff(ends, prepend=0))]
    return states
