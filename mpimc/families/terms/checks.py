"""What `mpimc check` says of a sum of terms. Any such sum is a matrix, so it tells what was derived."""

import numpy as np

from mpimc.checking.jumps import COLUMNS, ROUNDING, spread
from mpimc.errors import InputError
from mpimc.families.terms.propagator import TimePropagator
from mpimc.sites.terms.tables import TermTables

_SINGLE_ROUNDING = 1e-4  # of a sum of rates


def _column_sums(tables: TermTables, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the elements, and of their sizes."""
    sums = [
        [np.add.reduceat(values, np.r_[0, batch.ends[:-1]]) for values in (batch.values, abs(batch.values))]
        for batch in tables.columns(states)
    ]
    return np.concatenate([plain for plain, _ in sums]), np.concatenate([sizes for _, sizes in sums])


def kind(
    tables: TermTables, transposed: TermTables, states: np.ndarray, which: str, complex_part: str | None
) -> str:
    def sums_to_zero(matrix: TermTables) -> bool:
        sums, sizes = _column_sums(matrix, states)
        return bool((abs(sums) <= ROUNDING * sizes).all())

    if sums_to_zero(tables):
        advice = "" if which == "highest" else '; a Markov generator\'s slow modes need which="highest"'
        return f"its columns add up to 0{advice}"
    if sums_to_zero(transposed):
        return "its rows add up to 0, but not its columns; a Markov generator's terms are matrix[new, old]"
    if tables.dtype is complex:
        fate = "so a run has complex weights" if tables.symmetric else "so only `exact` solves it"
        verdict = f"{fate}: it has {complex_part}" if complex_part else "but phases make it real"
        return f"complex and {'' if tables.symmetric else 'not '}Hermitian, {verdict}"
    return f"real and {'' if tables.symmetric else 'not '}symmetric"


def conserved(count: int, has_start: bool, total: int | None) -> str:
    if not count:
        return "the terms conserve no sum over sites"
    sums = "one sum" if count == 1 else f"{count} sums"
    consequence = "which the start fixes" if has_start else "so a run needs a start"
    if total is not None:
        consequence = f"and the space is every state with the count {total}"
    return f"the terms conserve {sums} over sites, {consequence}"


def walk(propagator: TimePropagator, rotated: TermTables, states: np.ndarray, sign: float) -> str:
    """The walk has tables of its own. Without a guide its rates must add up to those of the columns."""
    states = spread(states, COLUMNS**2)
    sums, sizes = _column_sums(rotated, states)
    found = propagator.outset(states).local_growths * propagator.layout.unit
    if (wrong := abs(found - sign * sums) > _SINGLE_ROUNDING * sizes).any():
        state = rotated.space.for_user(states[wrong][:1])[0].tolist()
        raise InputError(
            f"its rates from state {state} are not those of the terms, so a run cannot be trusted"
        )
    return f"no sign problem; it runs in continuous time, and its rates agree with {len(states)} columns"
