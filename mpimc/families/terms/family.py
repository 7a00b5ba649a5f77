"""A sum of terms behind the interface. It walks in continuous time, unless signs remain."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.families.terms import checks
from mpimc.families.terms.exact import all_representatives, reached_representatives, term_space
from mpimc.families.terms.fillings import MOST_PARTS
from mpimc.families.terms.integrals import pace_of
from mpimc.families.terms.mirrors import mirror_of
from mpimc.families.terms.moves import can_walk
from mpimc.families.terms.operator import TermOperator, labelling_of
from mpimc.families.terms.phases import TurnedSum, curing_phases, phases_of, signs_of, softening_phases
from mpimc.families.terms.pilot import TermPilot, TermTuning
from mpimc.families.terms.reach import Reach, is_mobile, joins_as_much
from mpimc.families.terms.sector_walk import WalkedSum
from mpimc.families.terms.signs import (
    curing_signs,
    rotated,
    shortened_strings,
    without_lone_strings,
    without_rounding_hops,
)
from mpimc.families.terms.sparse import TermColumns
from mpimc.interface.budget import Budget
from mpimc.interface.family import Check, Family, LocalSum, Pace, Perturbed, VectorSpace, digest
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.structure import Structure
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.settings import Settings
from mpimc.signed.family import SignedFamily
from mpimc.sites.conservation import conserved_parities, conserved_sums, totals
from mpimc.sites.fermions import LatticeFermions, lattice_fermions
from mpimc.sites.labels.labelling import Labelling
from mpimc.sites.labels.parts import Kets
from mpimc.sites.labels.spin import TotalSpin
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.cancellation import imaginary_size, largest_entry
from mpimc.sites.terms.commutation import vectors_near
from mpimc.sites.terms.earlier import as_read_earlier, had_other_signs, known_earlier
from mpimc.sites.terms.folding import FoldedSum
from mpimc.sites.terms.kinds import moving_orbitals
from mpimc.sites.terms.perturbations import Perturbation, made_diagonal
from mpimc.sites.terms.pieces import Piece, adjoint, merged, padded
from mpimc.sites.terms.tables import TermTables
from mpimc.states.index import reach

_CHECKED_STATES = 4096
_RANDOM_STARTS = 64  # where there is no start; they reach each value of a few conserved parities


class _Cure(NamedTuple):
    """The basis of a run differs from the user's by a sign and a phase for each [site, state]."""

    tables: TermTables
    signs: np.ndarray | None = None  # None if a sign problem remains
    phases: np.ndarray | None = None


class TermFamily(Family[TermTuning], serves=TermOperator):
    tuning_type, definition, buffers = TermTuning, "terms", 3.0
    operator: TermOperator

    def __init__(self, operator: TermOperator) -> None:
        super().__init__(operator)
        self.which, self.dtype = operator.which, operator._tables.dtype
        self._sign = -1.0 if self.which == "lowest" else 1.0
        self.sector_name = operator._sector.name(operator._given_starts, operator.count)
        self.has_symmetries = operator._sector.order > 1
        self._folded = FoldedSum(operator._tables, operator._orbits, commuting=True)

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.operator._tables.symmetric

    def fingerprint(self) -> str:
        return self._digest([self.operator._tables, *self.operator._expectations.values()])

    def _digest(self, sums: list[TermTables]) -> str:
        """Of the operator's sum, and after it the measured ones."""
        operator = self.operator
        space = [] if operator._given_starts is None else [operator._given_starts]
        space += [operator._space.sizes] * operator._space.is_mixed
        arrays = [*sums[0].telling_arrays(), *space]
        arrays += [array for tables in sums[1:] for array in tables.telling_arrays()]
        arrays += [array for one in operator._responses.values() for array in one.telling_arrays()]
        label = f"{self.which} {operator.sites}" + ("" if operator.count is None else f" {operator.count}")
        return digest(arrays + operator._sector.telling_arrays(), label)

    def earlier_fingerprint(self) -> str:
        operator = self.operator
        sums = [operator._tables, *known_earlier(operator._expectations)]
        moving = moving_orbitals(operator.terms)
        return self._digest([as_read_earlier(tables, moving) for tables in sums])

    def was_misread(self) -> bool:
        """An orbital that is only counted changes signs, but no level. A residue may leave the space."""
        operator, sizes = self.operator, self.operator._space.sizes
        moving = moving_orbitals(operator.terms)
        sees_signs = self.has_symmetries or any(t.max_entries > 1 for t in operator._expectations.values())
        if (moving != operator._fermions and sees_signs) or had_other_signs(operator._expectations, moving):
            return True
        pieces = as_read_earlier(operator._tables).pieces
        return operator._starts is not None and (
            len(conserved_sums(pieces, operator.sites, sizes)) < len(operator._conserved)
            or len(conserved_parities(pieces, operator.sites, sizes)) < len(self._parities)
        )

    def start_digits(self) -> np.ndarray:
        """The user's start, or else uniform and random states."""
        operator = self.operator
        if operator._starts is not None:
            return operator._starts
        space = operator._space
        uniform = np.repeat(np.arange(space.site_states)[:, None], space.sites, axis=1)
        random = np.random.default_rng(0).integers(space.site_states, size=(_RANDOM_STARTS, space.sites))
        return np.unique(np.vstack([uniform, random]) % space.sizes, axis=0).astype(np.int8)

    @functools.cached_property
    def _parities(self) -> np.ndarray:
        return conserved_parities(
            self.operator._tables.pieces, self.operator.sites, self.operator._space.sizes
        )

    @functools.cached_property
    def _parity_varies(self) -> np.ndarray:
        """For each conserved parity, whether the space has both its values."""
        if self.operator._starts is None:
            return np.ones(len(self._parities), bool)
        return np.ptp(totals(self._parities, self.operator._starts) % 2, axis=0) > 0

    def _plainest_pieces(self) -> list[Piece]:
        """The same operator on the run's space, without signs that only its spelling has."""
        operator, pieces = self.operator, self.operator._tables.pieces
        if self.symmetric and (kept := without_rounding_hops(pieces)) is not pieces:
            # A tiny hop matters if it is all that leads somewhere.
            pieces = (
                kept if joins_as_much(kept, operator._conserved, self._parities, operator._space) else pieces
            )
        if operator._starts is not None and any(piece.string for piece in pieces):
            most = totals(operator._conserved, operator._starts).max(axis=0)
            pieces = without_lone_strings(pieces, operator._conserved, most, operator._space)
            known = self._parities[~self._parity_varies]
            pieces = shortened_strings(pieces, known, totals(known, operator._starts)[0] % 2, operator._space)
        return pieces

    @functools.cached_property
    def _cure(self) -> _Cure:
        operator, space, pieces = self.operator, self.operator._space, self._plainest_pieces()
        has_end, is_real = self.which != "magnitude", self.dtype is float
        signs = curing_signs(pieces, space, self._sign) if is_real and has_end else None
        may_turn = not self.has_symmetries or self._walks_in_sector(pieces)
        if signs is not None and may_turn:
            return _Cure(TermTables([rotated(piece, signs, space.sizes) for piece in pieces], space), signs)
        if may_turn and (is_real or not operator.histograms):  # whose bins hold real sums
            if has_end and (found := curing_phases(pieces, space, operator._sector, self._sign)):
                return _Cure(TermTables(found[1], space), np.ones((space.sites, space.site_states)), found[0])
            if not (is_real or self.has_symmetries) and (
                found := curing_phases(pieces, space, operator._sector, None)
            ):
                return _Cure(TermTables(found[1], space), None, found[0])
            if has_end and self.symmetric and not (is_real or self.has_symmetries):
                phases = softening_phases(pieces, space, self._sign)
                return _Cure(
                    TermTables([rotated(piece, phases, space.sizes) for piece in pieces], space), None, phases
                )
        return _Cure(operator._tables)

    def complex_part(self) -> str | None:
        if self.dtype is float or self.rotated.dtype is float:
            return None
        operator, pieces = self.operator, self.operator._tables.pieces
        size = f"imaginary parts of up to {imaginary_size(pieces, operator._space):.2g}"
        size += f" in terms of up to {largest_entry(pieces):.2g}"
        if operator.histograms:
            return f"{size}, and phases are removed only where there are no histograms"
        within = " within the sector" if self.has_symmetries else ""
        return f"{size}, and no phase for each site state was found to remove them{within}"

    def _walks_in_sector(self, pieces: list[Piece]) -> bool:
        """Otherwise the sparse jump folds the user's own basis onto the sector."""
        return can_walk(pieces, self.operator._space.site_states) and not self.operator._fermions

    @property
    def signs(self) -> np.ndarray | None:
        """[site, state]: the signs that remove the sign problem, if some do."""
        return self._cure.signs

    @property
    def rotated(self) -> TermTables:
        """The operator in the basis of those signs, on the states that the start reaches."""
        return self._cure.tables

    def basis_signs(self, states: np.ndarray) -> np.ndarray:
        """Each state's sign in that basis, or 0 if its conserved sums are not those of a start."""
        signs = np.ones(len(states))
        if self._cure.phases is not None and self.dtype is float:
            signs = signs_of(phases_of(self._cure.phases, self.operator._space, states))
        elif self.signs is not None:
            digits = self.operator._space.for_user(states[:, : self.space.words])
            signs -= 2 * (totals((self.signs < 0)[None], digits)[:, 0] % 2)
        return signs if self._reach is None else signs * self._reach(states)

    @functools.cached_property
    def _reach(self) -> Reach | None:
        operator = self.operator
        if operator._starts is None or not len(self._parities):
            return None
        return Reach(operator._space, operator._conserved, self._parities, operator._starts)

    @functools.cached_property
    def _walk(self) -> TermPilot | None:
        operator, pieces = self.operator, self.rotated.pieces
        sector = operator._sector if operator._sector.order > 1 else None
        if self.signs is None or not can_walk(pieces, operator._space.site_states):
            return None
        pieces = padded(pieces, operator._space)
        starts = operator._starts
        return TermPilot(
            pieces,
            operator._space,
            self._sign,
            operator._conserved,
            operator._space.pack(self.start_digits()),
            reversible=self.symmetric,
            signs=self.signs,
            sector=sector,
            inside=self._reach,
            starts=None if starts is None else operator._space.pack(starts),
            mobile=starts is not None
            and (operator.count is not None or is_mobile(self.rotated.pieces, operator._space)),
            parities=self._parities[self._parity_varies] if self._parity_varies.any() else None,
        )

    @functools.cached_property
    def _sparse(self) -> SignedFamily:
        if self.operator._sector.order == 1:
            columns = TermColumns(self.rotated, self.operator._space.pack(self.start_digits()), self.which)
        else:
            walked = WalkedSum(self._folded, self._mirror)
            columns = TermColumns(walked, walked.names_of(self._sector_starts), self.which)
        family = SignedFamily(self.operator, columns)
        family.has_expectations = bool(self.expectations() or self.operator._responses)
        return family

    @functools.cached_property
    def _mirror(self) -> Orbits | None:
        """It makes a real operator's complex sector real, which halves the weights."""
        operator = self.operator
        if operator._sector.is_real or self.dtype is complex:
            return None
        mirror = mirror_of(operator._tables, operator._sector, operator._conserved)
        if mirror is None and not self.symmetric:
            raise InputError(
                "where signs remain and the terms are not Hermitian, a run takes a complex eigenvalue of a"
                " symmetry only if a reflection or inversion of the sites keeps them; use `exact`, or leave"
                " that symmetry out"
            )
        return mirror

    @functools.cached_property
    def _sector_starts(self) -> np.ndarray:
        """Refuses an empty sector."""
        operator = self.operator
        return vectors_near(operator._tables, operator._orbits, operator._space.pack(self.start_digits()))

    def _require_start(self) -> None:
        if self.operator.count is not None and self.operator._count_starts is None:
            raise InputError(
                f"the states with that count may fall into over {MOST_PARTS} parts that no"
                " hop joins, and a walk could miss the best; use `exact`, or a start in place of the count"
            )
        if self.operator._starts is None and (count := len(self.operator._conserved)):
            sums = "a sum" if count == 1 else f"{count} sums"
            raise InputError(
                f"the terms conserve {sums} over sites, such as Sᶻ or a number of particles, which a walk"
                " cannot change; give a start (--start), with a state for each site, or a count (--count)"
            )

    def tune(self, settings: Settings, tuning: TermTuning | None, team: Team) -> TermTuning:
        self._require_start()
        if tuning is None and self.has_symmetries:
            team.each(lambda: self._sector_starts)
        if self._walk is not None and settings.method != "paper":
            return self._walk.advance(settings, tuning, self.neighbour, team)
        signed = self._sparse.tuning_type.of(tuning) if tuning else None
        return TermTuning.of(self._sparse.tune(settings, signed, team))

    def fermions(self) -> LatticeFermions | None:
        operator = self.operator
        measures = (
            operator._expectations or operator._responses or (operator.histograms and self.needs_histograms)
        )
        if measures or operator.guide or operator.tests or not operator._fermions or self.which != "lowest":
            return None
        if operator._starts is None or not self.symmetric or self.signs is not None:
            return None
        return lattice_fermions(operator._tables, operator._starts, operator.count, operator._sector)

    def removes_phases(self) -> bool:
        return self._cure.phases is not None

    def structure(self) -> Structure:
        if self.which == "magnitude":
            return self._sparse.structure()
        return Structure(
            self.signs is None, known_places=int(self.signs is not None and not self.has_symmetries)
        )

    def propagator(self, tuning: TermTuning) -> Propagator:
        if tuning.continuous and self._walk is not None:
            propagator: Propagator = self._walk.propagator(tuning)
        else:
            propagator = self._sparse.propagator(self._sparse.tuning_type.of(tuning))
        if self._cure.phases is not None and self.dtype is complex:
            propagator.signs = functools.partial(phases_of, self._cure.phases, self.operator._space)
        elif self._cure.phases is not None or (self.signs is not None and (self.signs < 0).any()):
            propagator.signs = self.basis_signs
        return propagator

    def tests(self, tuning: TermTuning, propagator: Propagator) -> Tests:
        if tuning.test_form is not None:
            return tuning.test_form.on(self.operator._space)
        return self._sparse.tests(self._sparse.tuning_type.of(tuning), propagator)

    def trial_functions(self, tuning: TermTuning, tests: Tests) -> Tests:
        if not tuning.continuous:
            return self._sparse.trial_functions(self._sparse.tuning_type.of(tuning), tests)
        return tests if tuning.trial_form is None else tuning.trial_form.on(self.operator._space)

    @functools.cached_property
    def labelling(self) -> Labelling | None:
        operator = self.operator
        return labelling_of(operator, operator._labels, TotalSpin.conserved_by(operator._tables))

    def kets(self, of_particles: Kets, propagator: Propagator) -> Kets:
        if self._walk is None and self.has_symmetries:
            of_particles = WalkedSum(self._folded, self._mirror).unfolded(of_particles)
        return super().kets(of_particles, propagator)

    def samples_first_vector(self, tuning: TermTuning) -> bool:
        return tuning.continuous and self.symmetric

    def random_states(self, first: int, count: int, stream: Stream) -> np.ndarray:
        return self._sparse.random_states(first, count, stream)

    def expectations(self) -> Mapping[str, LocalSum]:
        return self._expectations

    @functools.cached_property
    def _expectations(self) -> Mapping[str, LocalSum]:
        """In the basis of the particles."""
        given, orbits = self.operator._expectations, self.operator._orbits
        if given and self.dtype is complex and (phases := self._cure.phases) is not None:
            return {
                name: TurnedSum(tables, phases, self.symmetric and self.rotated.dtype is float)
                if tables.max_entries > 1
                else tables
                for name, tables in given.items()
            }
        if not given or orbits.sector.order == 1 or self._walk is not None:
            return given
        return {name: WalkedSum(FoldedSum(tables, orbits), self._mirror) for name, tables in given.items()}

    def responses(self) -> Mapping[str, list[Perturbed]]:
        def turned(tables: TermTables) -> LocalSum:
            phases = self._cure.phases if self.dtype is complex and tables.max_entries > 1 else None
            return tables if phases is None else TurnedSum(tables, phases, hermitian=False)

        found = {}
        for name, one in self._perturbations.items():
            first = turned(one.first)
            parts = one.parts if first is one.first else [False, True]
            seconds = [second and turned(second) for second in map(one.second_with, range(len(parts)))]
            found[name] = [Perturbed(first, *each) for each in zip(parts, seconds, strict=True)]
        return found

    @functools.cached_property
    def _perturbations(self) -> dict[str, Perturbation]:
        given, tables = self.operator._responses, self.operator._tables
        return {name: one._replace(first=made_diagonal(one.first, tables)) for name, one in given.items()}

    def clock(self, tuning: TermTuning) -> tuple[float, int]:
        if not tuning.continuous or tuning.timing is None or self._walk is None:
            return 0.0, 0
        return tuning.timing.duration / self._walk.layout.unit, 0

    def bare_propagator(self, tuning: TermTuning) -> Propagator:
        return self.propagator(replace(tuning, test_form=None))

    def pace(self, tuning: TermTuning, name: str, part: Perturbed) -> Pace:
        if not tuning.continuous or self._walk is None:
            return super().pace(tuning, name, part)
        walk, one = self._walk.propagator(tuning), self._perturbations[name]
        changes = [piece.change for piece in self.rotated.pieces if piece.change]
        return pace_of(walk, one, part.imaginary, self.operator._tables, changes, self._sign)

    def vector_space(self, budget: Budget) -> VectorSpace:
        operator = self.operator
        budget.allow_for(dtype=self._folded.dtype)
        if operator.count is None and operator._starts is not None:
            states = reached_representatives(
                self._folded, operator._space.pack(operator._starts), self.sector_size, budget
            )
        else:
            states = all_representatives(operator._orbits, operator.count, budget)
        return term_space(
            self._folded, states, budget, operator._expectations, operator._responses, self.shown
        )

    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        tables, starts = self.operator._tables, self.operator._space.pack(self.start_digits())
        states, whole = reach(starts, lambda states: (batch.rows for batch in tables.columns(states)), most)
        if self.operator._starts is None or self.operator.count is not None:
            return states[:most], f"{min(most, len(states))} of the states"
        scope = f"all {len(states)}" if whole and len(states) <= most else f"{most} of the"
        return (
            states[:most],
            f"{scope} states that the start reaches",
        )

    def _check_sparse_jump(self) -> str:
        return dict(self._sparse.checks(self._sparse.states_to_check(_CHECKED_STATES)[0]))["jump"]()

    def _describe_sector(self) -> str:
        example = "".join(map(str, self.operator._space.for_user(self._sector_starts)[0, :40]))
        return f"the symmetries commute with the terms, and the state {example} has a part in their sector"

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        operator = self.operator
        adjoints = merged(
            (adjoint(piece, operator._space.sizes) for piece in operator._tables.pieces),
            operator._space,
        )
        yield (
            "kind",
            lambda: checks.kind(
                operator._tables,
                TermTables(adjoints, operator._space),
                states,
                self.which,
                self.complex_part(),
            ),
        )
        if operator._sector.generators:
            yield "sector", self._describe_sector
        yield (
            "conserved",
            lambda: checks.conserved(len(operator._conserved), operator._starts is not None, operator.count),
        )
        if (walk := self._walk) is not None:
            yield "walk", lambda: checks.walk(walk.unguided, self.rotated, states, self._sign)
        elif self.rotated.dtype is float or self.symmetric:
            yield (
                "walk",
                lambda: "none in continuous time; a run takes the sparse jump, which lets signs cancel",
            )
            yield "jump", self._check_sparse_jump
