"""A Hamiltonian or a Markov generator, given as a sum of terms that each act on a few sites."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.families.terms import fillings
from mpimc.interface.operator import WHICH, Operator
from mpimc.sites.conservation import conserved_parities, conserved_sums, conserves
from mpimc.sites.labels.labelling import Labelling
from mpimc.sites.labels.permutations import Permutations, permutations_of
from mpimc.sites.labels.spin import TotalSpin
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Symmetry, sector_of
from mpimc.sites.terms import foreign
from mpimc.sites.terms.commutation import require_commuting, require_symmetries
from mpimc.sites.terms.expectations import expectation_tables
from mpimc.sites.terms.kinds import checked_sizes, orbitals
from mpimc.sites.terms.listing import listed
from mpimc.sites.terms.perturbations import perturbations
from mpimc.sites.terms.pieces import Piece
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import SiteSpace

_SCATTERED_STARTS = 64  # that stand for a count, where no few reach all its states


@dataclass(kw_only=True, eq=False)
class TermOperator(Operator):
    """A sum of local terms. mpimc derives the columns, signs, guide and test functions from them.

    sites:        how many there are. They count from 0.
    site_states:  how many states each site has, 2 by default, or a list with a size for each site.
    terms:        a list of (sites, matrix), or a sum made with mpimc.site_operator, or an operator of
                  OpenFermion, Qiskit or NetKet. Lists may hold all of these, numbers, and other lists.
                  matrix[new, old] is in np.kron order: its first site is the most significant.
    fermions:     the sites that are orbitals, or True for all of two states. By default they are those on
                  which c or c+ acts and, beside them, those of two states that only n names.
    which:        the eigenvalues to find: "lowest", "highest" (as for a generator) or largest in "magnitude".
    start:        a state for each site, or several such lists. Only the states that they reach take part.
                  Without it the whole space does.
    count:        the space is then every state whose site states add up to it, whatever a start reaches.
    symmetries:   mpimc.Symmetry objects, which pick a sector.
    labels:       mpimc.Symmetry objects by name, whose eigenvalue is reported for each level.
    expectations: terms by name. Each sum's expectation value is found for each eigenpair.
    responses:    terms O by name. Each gives d²λ/dh² of A + hO, and the connected ⟨O(t) O(0)⟩, for the first
                  eigenpair. {"first": O, "second": O2} in place of O stands for A + hO + h² O2 / 2.

    These are optional, and their functions see a state as an array of site states:

    guide:        state -> a further term of ln g, beyond those that the pilot fits. It fits its strength.
    tests:        state -> tuple of numbers, which the pilot adds to its own test functions.
    groupings:    state -> 0 for R1, 1 for R2, -1 for neither. Only the paper method uses them.
    histograms:   mpimc.Histogram objects by name.

    >>> import mpimc
    >>> x, z = mpimc.site_operator("x"), mpimc.site_operator("z")
    >>> ring = mpimc.TermOperator(sites=6, terms=sum(-z(i) * z((i + 1) % 6) - x(i) for i in range(6)))
    >>> mpimc.exact(ring).eigenvalues.round(6)
    array([-7.727407, -7.464102])
    """

    sites: int = None  # type: ignore[assignment]  # a list of sizes, or another package's operator, tells
    terms: Any = field(repr=False)
    site_states: Any = None
    fermions: bool | Sequence[int] | None = None
    which: str = "lowest"
    start: Any = None
    count: int | None = None
    symmetries: Sequence[Symmetry] = ()
    labels: Mapping[str, Symmetry | Sequence[Symmetry]] | None = None
    expectations: Mapping[str, Any] | None = field(default=None, repr=False)
    responses: Mapping[str, Any] | None = field(default=None, repr=False)
    _space: SiteSpace = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._take_implied_keywords()
        self.sites, self.site_states = checked_sizes(self.sites, self.site_states)
        self.which = parsing.parse("which", parsing.choice(WHICH), self.which)
        space = self._space = SiteSpace(self.sites, self.site_states, vars(self))
        if self.count is not None:
            self.count = parsing.parse("count", parsing.count(0, int((space.sizes - 1).sum())), self.count)
        self._given_starts = None if self.start is None else self._checked_starts()

        self.terms = listed(self.terms, space.sizes.tolist())
        if not self.terms:
            raise InputError("terms is empty, so every eigenvalue is 0")
        self.fermions = list(self.fermions) if isinstance(self.fermions, Iterator) else self.fermions
        self._fermions = orbitals(self.fermions, self.terms, space)
        self._sector = sector_of(self.symmetries, self.sites, space.sizes, self._fermions)
        self._tables = TermTables.of_terms(self.terms, space, self._fermions)
        self._expectations = expectation_tables(self.expectations, space, self._fermions)
        self._orbits = Orbits(self._sector, space)
        self._labels = self._checked_labels(self.labels)
        if self.count is not None:
            self._require_count(self.count)
        if self._sector.generators:
            require_symmetries(self._tables, self._orbits, self._starts, self._conserved)
        self._responses = perturbations(self.responses, self._orbits, self._fermions)
        for name, perturbation in self._responses.items():
            if not self._keeps_the_space(perturbation.first.pieces):
                raise InputError(
                    f"response {name!r} changes a sum or a parity that the start or the count fixes,"
                    " and so leads out of the sector"
                )

    def _keeps_the_space(self, pieces: list[Piece]) -> bool:
        own, sizes = self._tables.pieces, self._space.sizes
        if self.count is not None:
            return conserves(pieces, np.tile(np.arange(self._space.site_states), (self.sites, 1)), sizes)
        return self.start is None or all(
            len(laws(own + pieces, self.sites, sizes)) == len(laws(own, self.sites, sizes))
            for laws in (conserved_sums, conserved_parities)
        )

    def _take_implied_keywords(self) -> None:
        implied = foreign.implied_by(self.terms)
        if self.site_states is None and implied.site_states is None:
            raise InputError("bosons need a cut-off, as in mpimc.TermOperator(terms=bosons, site_states=4)")
        if self.sites is None and not np.iterable(self.site_states):
            self.sites = implied.sites
        self.site_states = implied.site_states if self.site_states is None else self.site_states
        self.fermions = implied.fermions if self.fermions is None else self.fermions
        if self.count is None and self.start is None:
            self.count = foreign.implied_count(self.terms)

    @functools.cached_property
    def _conserved(self) -> np.ndarray:
        """values[law, site, state], whose sum over the sites no hop changes."""
        return conserved_sums(self._tables.pieces, self.sites, self._space.sizes)

    @functools.cached_property
    def _count_starts(self) -> np.ndarray | None:
        """Starts that reach every state with the count, if a few do."""
        return None if self.count is None else fillings.starts_with_count(self._tables, self.count)

    @functools.cached_property
    def _starts(self) -> np.ndarray | None:
        """[start, site], or None for the whole space."""
        if self.count is None:
            return self._given_starts
        found = self._count_starts
        if found is None:
            found = fillings.scattered(self._space, self.count, _SCATTERED_STARTS)
        return np.unique(
            found if self._given_starts is None else np.vstack([found, self._given_starts]), axis=0
        )

    def _checked_labels(self, labels: Any) -> list[Permutations]:
        found = permutations_of(labels, self._space, self._fermions)
        for mover in (mover for one in found for mover in one.movers):
            require_commuting(self._tables, mover, 1, mover.sector.titles[0], self._starts, self._conserved)
        return found

    def _require_count(self, count: int) -> None:
        space, sector = self._space, self._sector
        if not conserves(
            self._tables.pieces, np.tile(np.arange(space.site_states), (self.sites, 1)), space.sizes
        ):
            raise InputError("the terms do not conserve the sum of the site states, so count picks no sector")
        if self._given_starts is not None and len(
            other := {*self._given_starts.sum(axis=1).tolist()} - {count}
        ):
            raise InputError(f"the start's site states add up to {min(other)}, but count is {count}")
        for title, element in zip(sector.titles, sector.generators, strict=True):
            images = sector.moved(element, fillings.scattered(space, count, _SCATTERED_STARTS))
            if (images.sum(axis=1) != count).any():
                raise InputError(f"{title} changes the count, so they pick no sector together")

    def _checked_starts(self) -> np.ndarray:
        space = self._space
        highest = "its size less 1" if space.is_mixed else space.site_states - 1
        wanted = f"start must give each of the {self.sites} sites a state from 0 to {highest}"
        try:
            digits = np.atleast_2d(self.start)
        except ValueError:
            raise InputError(f"{wanted}, but its lists differ in length") from None
        if digits.ndim != 2 or digits.dtype.kind not in "biuf" or not digits.size:
            raise InputError(f"{wanted}, as a list of numbers or several such lists")
        if digits.shape[1] != self.sites:
            raise InputError(f"{wanted}, but it has {digits.shape[1]} entries")
        if len(
            wrong := np.argwhere(~np.isin(digits, np.arange(space.site_states)) | (digits >= space.sizes))
        ):
            raise InputError(f"{wanted}, not {digits[*wrong[0]]} at site {wrong[0, 1]}")
        return np.unique(digits.astype(np.int8), axis=0)


def conserves_charge(operator: TermOperator, charges: np.ndarray) -> bool:
    """Whether no hop changes Σ charge × state, on sites of two states."""
    return conserves(operator._tables.pieces, np.outer(charges, [0, 1]), 2)


def starts_with_charge(operator: TermOperator, charges: np.ndarray, total: int) -> np.ndarray:
    """Enough starts to reach every state in which that sum is `total`. Each charge is 1 or -1."""
    even_first = np.argsort(np.arange(operator.sites) % 2, kind="stable")
    components = fillings.swapping_components(operator._tables)
    return fillings.fillings(total, components, even_first, charges.tolist())


def add_labels(operator: TermOperator, candidates: Iterable[tuple[str, Any]]) -> None:
    """Under each name, the first that commutes with the terms."""
    for name, symmetries in candidates:
        if name not in (operator.labels or {}):
            with contextlib.suppress(InputError):
                operator._labels += operator._checked_labels({name: symmetries})
                operator.labels = {**(operator.labels or {}), name: symmetries}


def labelling_of(
    operator: TermOperator,
    labels: list[Permutations],
    spin: TotalSpin | None,
    rotated: np.ndarray | None = None,
) -> Labelling:
    return Labelling(operator._space, operator._sector, labels, spin, rotated)
