"""A product of factors behind the interface."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from mpimc.checking.jumps import MOST_STATES, check_jump
from mpimc.errors import InputError
from mpimc.families.factors import checks
from mpimc.families.factors.conservation import telling
from mpimc.families.factors.operator import LayeredOperator
from mpimc.families.factors.pilot import FactorPilot
from mpimc.families.factors.sampler import site_total
from mpimc.families.factors.sectors import SMALL_SPACE, require_symmetries, sector_space
from mpimc.families.factors.stack import Stack
from mpimc.families.factors.starts import random_rows
from mpimc.families.factors.tuning import FactorTuning
from mpimc.functions.lookups import Groupings, Majority
from mpimc.interface.budget import Budget
from mpimc.interface.family import Check, Family, LocalSum, Pace, Perturbed, VectorSpace, digest
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.structure import Structure
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose, Stream
from mpimc.settings import Settings
from mpimc.sites.labels.labelling import Labelling
from mpimc.sites.orbits import Orbits
from mpimc.sites.terms.earlier import as_read_earlier, had_other_signs, known_earlier
from mpimc.sites.terms.tables import TermTables


class FactorFamily(Family[FactorTuning], serves=LayeredOperator):
    operator: LayeredOperator
    tuning_type, definition = FactorTuning, "factors"

    def __init__(self, operator: LayeredOperator) -> None:
        super().__init__(operator)
        self.stack, self.starts = Stack(operator._layers, operator._space), operator._starts
        self.sector_name = operator._sector.name(self.starts)
        self.has_symmetries = operator._sector.order > 1
        require_symmetries(self.stack, operator._space, operator._sector, self.starts)
        for step in (step for one in operator._labels for step in one.steps):
            require_symmetries(self.stack, operator._space, step, None)
        self.labelling = Labelling(operator._space, operator._sector, operator._labels)
        hopping = [name for name, one in operator._responses.items() if one.first.max_entries > 1]
        if hopping and (
            self.starts is not None or not all(f.table.all() for layer in self.stack.layers for f in layer)
        ):
            raise InputError(
                f"response {hopping[0]!r} must be diagonal, since the start or a factor forbids some rows"
            )

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.stack.is_symmetric

    def fingerprint(self) -> str:
        return self._digest(self._choices(self.operator._expectations.values()))

    def earlier_fingerprint(self) -> str:
        return self._digest(self._choices(map(as_read_earlier, known_earlier(self.operator._expectations))))

    def was_misread(self) -> bool:
        return had_other_signs(self.operator._expectations)

    def _digest(self, choices: list[np.ndarray]) -> str:
        """Of single-precision logarithms, so that another machine's rounding of a table does not count."""
        parts = [np.array([self.space.sites, self.space.site_states, *map(len, self.stack.layers)])]
        for factor in (factor for layer in self.stack.layers for factor in layer):
            sizes = np.log(abs(factor.table) + 1e-300).astype(np.float32)
            parts += [np.array([-1, *factor.variables]), sizes, np.sign(factor.table).astype(np.int8)]
        return digest([*parts, *choices])

    def _choices(self, expectations: Iterable[TermTables]) -> list[np.ndarray]:
        """Arrays that change with the start, the sector or the expectation values. None is an empty list."""
        measured = [array for tables in expectations for array in tables.telling_arrays()]
        return [
            *([] if self.starts is None else [self.starts]),
            *self.operator._sector.telling_arrays(),
            *measured,
            *(array for one in self.operator._responses.values() for array in one.telling_arrays()),
        ]

    @functools.cached_property
    def _pilot(self) -> FactorPilot:
        laws, starts = self.stack.laws, self.starts
        parities = laws.parities if starts is None else telling(laws.parities, starts)
        return FactorPilot(
            self.stack,
            starts,
            inside=None if starts is None else self._is_inside,
            sector=self.operator._sector if self.has_symmetries else None,
            parities=parities if len(parities) else None,
        )

    def tune(self, settings: Settings, tuning: FactorTuning | None, team: Team) -> FactorTuning:
        if tuning is None:
            team.each(self._require_start)
            team.each(self._require_sector)
        if settings.method == "paper":
            return FactorTuning(ready=True, sign=self._pilot.sign)
        return self._pilot.advance(settings, tuning, self.neighbour, team)

    def _require_start(self) -> None:
        if self.starts is None and len(self.stack.laws.counts):
            raise InputError(
                "the layers conserve a count, such as that of the sites in one state, "
                "so a run must pick a sector: give the operator a start"
            )

    def _require_sector(self) -> None:
        if self.has_symmetries and self.space.dimension <= SMALL_SPACE:
            self.vector_space(Budget(1, 8, False))  # which refuses an empty sector

    def _is_inside(self, rows: np.ndarray) -> np.ndarray:
        if self.starts is None:
            return np.ones(len(rows), bool)
        return self.stack.laws.agree(self.space.for_user(rows[:, : self.space.words]), self.starts)

    def basis_signs(self, states: np.ndarray) -> np.ndarray:
        return self._is_inside(states) * self.stack.signs_of(states)

    def structure(self) -> Structure:
        is_positive = self.stack.rotation is not None
        return Structure(not is_positive, known_places=int(is_positive and not self.has_symmetries))

    def propagator(self, tuning: FactorTuning) -> Propagator:
        return self._pilot.propagator(tuning)

    def tests(self, tuning: FactorTuning, propagator: Propagator) -> Tests:
        return (
            super().tests(tuning, propagator) if tuning.test_form is None else tuning.test_form.on(self.space)
        )

    def trial_functions(self, tuning: FactorTuning, tests: Tests) -> Tests:
        return tests if tuning.trial_form is None else tuning.trial_form.on(self.space)

    def groupings(self) -> Tests:
        """By default: more sites in state 0 than its fair share, or fewer."""
        if self.operator.groupings is not None:
            return super().groupings()
        if (q := self.space.site_states) == 2:
            return Majority(self.space.sites)
        return Groupings(self._site_total(q * np.eye(q)[0] - 1))

    def _site_total(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return site_total(np.tile(values, (self.space.sites, 1)), self.space)

    def random_states(self, first: int, count: int, stream: Stream) -> np.ndarray:
        if self.starts is None:
            return random_rows(self.space, first, count, stream)
        choices = stream.uniforms(Purpose.START, first, count, 2) * len(self.starts)
        return self.space.pack(self.starts)[choices.astype(int)]

    def expectations(self) -> Mapping[str, LocalSum]:
        return self.operator._expectations

    def responses(self) -> Mapping[str, list[Perturbed]]:
        return {
            name: [Perturbed(one.first, part, one.second_with(n)) for n, part in enumerate(one.parts)]
            for name, one in self.operator._responses.items()
        }

    def clock(self, tuning: FactorTuning) -> tuple[float, int]:
        return 0.0, tuning.power

    def bare_propagator(self, tuning: FactorTuning) -> Propagator:
        return self.propagator(replace(tuning, controls=None))

    def pace(self, tuning: FactorTuning, name: str, part: Perturbed) -> Pace:
        return Pace(self.bare_propagator(replace(tuning, power=1)))

    def vector_space(self, budget: Budget) -> VectorSpace:
        orbits = Orbits(self.operator._sector, self.operator._space)
        measured = self.operator._expectations, self.operator._responses
        return sector_space(self.stack, orbits, self.starts, *measured, budget)

    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        states = checks.allowed_rows(self.stack, self.starts, most)
        return states, f"{len(states)} of the allowed rows"

    def checks(self, states: np.ndarray) -> Iterator[Check]:
        yield "conservation", self._describe_laws
        if self.space.dimension <= MOST_STATES:
            yield (
                "jump",
                functools.partial(check_jump, self, states, functools.partial(checks.column, self.stack)),
            )

    def _describe_laws(self) -> str:
        if not (laws := len(self.stack.laws.counts)):
            return "no count is conserved"
        counts = "1 count is" if laws == 1 else f"{laws} counts are"
        return f"{counts} conserved, " + (
            "so a run needs a start" if self.starts is None else "as in the start"
        )
