"""A Hamiltonian or a Markov generator, given as a sum of terms that each act on a few sites."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.interface.operator import WHICH, Operator
from mpimc.sites.conservation import conserved_sums
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Symmetry, sector_of
from mpimc.sites.terms.algebra import MOST_SITE_STATES
from mpimc.sites.terms.commutation import require_symmetries
from mpimc.sites.terms.expectations import expectation_tables
from mpimc.sites.terms.reading import fermion_sites, listed, pieces_of
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import MAX_WORDS, SiteSpace, bits_for


@dataclass(kw_only=True, eq=False)
class TermOperator(Operator):
    """A sum of local terms. mpimc derives the columns, signs, guide and test functions from them.

    sites:        how many there are. They count from 0.
    site_states:  how many states each site has. They count from 0.
    terms:        a list of (sites, matrix), or a sum made with mpimc.site_operator, or a list of both.
                  matrix[new, old] is in np.kron order: its first site is the most significant.
    which:        the eigenvalues to find: "lowest", "highest" (as for a generator) or largest in "magnitude".
    start:        a state for each site, or several such lists. Only the states that they reach take part.
                  Without it the whole space does.
    symmetries:   mpimc.Symmetry objects, which pick a sector.
    expectations: terms by name. Each sum's expectation value is found for each eigenpair.

    These are optional, and their functions see a state as an array of site states:

    tests:        state -> tuple of numbers, which the pilot adds to its own test functions.
    groupings:    state -> 0 for R1, 1 for R2, -1 for neither. Only the paper method uses them.
    histograms:   mpimc.Histogram objects by name.

    >>> import mpimc
    >>> x, z = mpimc.site_operator("x"), mpimc.site_operator("z")
    >>> ring = mpimc.TermOperator(sites=6, terms=sum(-z(i) * z((i + 1) % 6) - x(i) for i in range(6)))
    >>> mpimc.exact(ring).eigenvalues.round(6)
    array([-7.727407, -7.464102])
    """

    sites: int
    terms: Any = field(repr=False)
    site_states: int = 2
    which: str = "lowest"
    start: Any = None
    symmetries: Sequence[Symmetry] = ()
    expectations: Mapping[str, Any] | None = field(default=None, repr=False)
    _space: SiteSpace = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.guide is not None:
            raise InputError("a TermOperator takes no guide: its pilot fits one to the terms")
        self.site_states = parsing.parse("site_states", parsing.count(2, MOST_SITE_STATES), self.site_states)
        self.sites = parsing.parse(
            "sites", parsing.count(1, 64 * MAX_WORDS // bits_for(self.site_states)), self.sites
        )
        self.which = parsing.parse("which", parsing.choice(WHICH), self.which)
        self._space = SiteSpace(self.sites, self.site_states, vars(self))
        self._starts = None if self.start is None else self._checked_starts()

        self.terms = listed(self.terms)
        if not self.terms:
            raise InputError("terms is empty, so every eigenvalue is 0")
        self._fermions = fermion_sites(self.terms)
        self._sector = sector_of(self.symmetries, self.sites, self.site_states, self._fermions)
        self._tables = TermTables(
            pieces_of(self.terms, self.sites, self.site_states, self._fermions), self._space
        )
        self._expectations = expectation_tables(self.expectations, self._space, self._fermions)
        self._orbits = Orbits(self._sector, self._space)
        if self._sector.generators:
            require_symmetries(self._tables, self._orbits, self._starts, self._conserved)

    @functools.cached_property
    def _conserved(self) -> np.ndarray:
        """values[law, site, state], whose sum over the sites no hop changes."""
        return conserved_sums(self._tables.pieces, self.sites, self.site_states)

    def _checked_starts(self) -> np.ndarray:
        wanted = f"start must give each of the {self.sites} sites a state from 0 to {self.site_states - 1}"
        try:
            digits = np.atleast_2d(self.start)
        except ValueError:
            raise InputError(f"{wanted}, but its lists differ in length") from None
        if digits.ndim != 2 or digits.dtype.kind not in "biuf" or not digits.size:
            raise InputError(f"{wanted}, as a list of numbers or several such lists")
        if digits.shape[1] != self.sites:
            raise InputError(f"{wanted}, but it has {digits.shape[1]} entries")
        if len(wrong := digits[~np.isin(digits, np.arange(self.site_states))]):
            raise InputError(f"{wanted}, not {wrong[0]}")
        return np.unique(digits.astype(np.int8), axis=0)
