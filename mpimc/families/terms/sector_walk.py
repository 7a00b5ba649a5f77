"""A sector's matrix as the signed jump needs it: real if it can be, and with no entry that leads out.

Complex characters make a folded matrix complex. But a mirror followed by complex conjugation keeps the sector
and commutes with a real operator, so the matrix is real between the vectors that this reversal leaves alone.
It pairs each representative r with an r̄, and those vectors are mixtures of the two:

    e_r = own(r) |r̃⟩ + other(r) |r̄̃⟩.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimc.sites.labels.parts import Kets
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.commutation import commutes
from mpimc.sites.terms.folding import Entries, FoldedSum, gathered
from mpimc.states.columns import BATCH_ENTRIES, Columns

_HALF = np.sqrt(0.5)
_ROUNDING = 1e-14  # of a value whose real part is taken


class _Pairing(NamedTuple):
    partners: np.ndarray
    own: np.ndarray
    other: np.ndarray
    returned: np.ndarray  # other(r̄)


class WalkedSum:
    """`mirror` is None for real characters, and where there is none. The matrix may then be complex."""

    def __init__(self, folded: FoldedSum, mirror: Orbits | None) -> None:
        self._folded, self._mirror, tables = folded, mirror, folded.tables
        self.space, self.symmetric = folded.space, folded.symmetric
        self._is_real = (
            folded.dtype is float if mirror is None else tables.dtype is float and commutes(tables, mirror, 1)
        )
        self.dtype: type = float if self._is_real else complex
        spread = 1 if mirror is None else 2 if self._is_real else 4
        self.max_entries = 1 if self._is_real and folded.max_entries == 1 else spread * folded.max_entries

    def names_of(self, representatives: np.ndarray) -> np.ndarray:
        """The states whose vectors span those of these representatives."""
        return (
            representatives
            if self._mirror is None
            else np.r_[representatives, self._pairing(representatives).partners]
        )

    def unfolded(self, kets: Kets) -> Kets:
        """On all states, from their coefficients in this basis."""

        def unfolded(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            least, amplitudes = self._folded.orbits.fold(states)
            values, logs = kets(least)
            if self._mirror is not None:
                pairing = self._pairing(least)
                theirs, their_logs = kets(pairing.partners)
                values = values * pairing.own + theirs * pairing.returned * np.exp(their_logs - logs)
            return values * amplitudes.conj(), logs

        return unfolded

    def columns(self, states: np.ndarray) -> Iterator[Columns]:
        step = 4 * BATCH_ENTRIES // self.max_entries + 1
        for first in range(0, len(states), step):
            some = states[first : first + step]
            yield gathered(some, self._entries(some), self.dtype)._replace(first=first)

    def _entries(self, states: np.ndarray) -> Iterator[Entries]:
        if self._mirror is None or self.max_entries == 1:
            for columns, rows, values in self._folded.entries(states):
                yield columns, rows, values.real if self._is_real else values
            return
        ours = self._pairing(states)
        # If the reversal keeps the sum, the partner's column adds the complex conjugate of this one's.
        sources = (
            [(states, ours.own * (1 + (ours.other != 0)))]
            if self._is_real
            else [(states, ours.own), (ours.partners, ours.other)]
        )
        for origins, shares in sources:
            for columns, rows, values in self._folded.entries(origins):
                theirs, values = self._pairing(rows), values * shares[columns]
                for targets, mixed in ((rows, theirs.own), (theirs.partners, theirs.returned)):
                    parts = values * mixed.conj()
                    if self._is_real:
                        parts = parts.real * (abs(parts.real) > _ROUNDING * abs(values))
                    yield columns, targets, parts

    def _pairing(self, states: np.ndarray) -> _Pairing:
        """The reversal takes |r̃⟩ to phase |r̄̃⟩. The lower names their sum, the higher their difference."""
        assert self._mirror is not None
        images, signs = self._mirror.images(1, states)
        partners, amplitudes = self._folded.orbits.fold(images)
        phases = signs * np.sign(amplitudes)
        word = np.arange(len(states)), (states != partners).argmax(axis=1)
        cases = [states[word] < partners[word], states[word] > partners[word]]
        return _Pairing(
            partners,
            np.select(cases, [_HALF, -1j * _HALF * phases], np.sqrt(phases)),
            np.select(cases, [_HALF * phases, 1j * _HALF]),
            np.select(cases, [1j * _HALF, _HALF * phases]),
        )
