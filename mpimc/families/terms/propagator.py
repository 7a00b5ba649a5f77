"""The jump of a sum of terms that has no sign problem: a stretch of continuous time."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from mpimc.families.terms.controls import hop_changes
from mpimc.families.terms.moves import MoveLayout
from mpimc.families.terms.ratios import costs_of, ratios_of, work_for
from mpimc.families.terms.walk_kernel import Clock, Model, Stops, walk_in_time
from mpimc.functions.guide import Guide
from mpimc.functions.hop_changes import HopChanges
from mpimc.functions.rows import groups_in, halves_of
from mpimc.functions.site_functions import SiteFunctions
from mpimc.interface.propagator import Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.particles.bits import U64
from mpimc.particles.lanes import LANES, new_rows
from mpimc.particles.random import Purpose, Stream
from mpimc.sampling.arrivals import carry, tiles

OUTSET, MIDWAY, END = range(3)
_HOP_COST, _IDLE_LANES = 15.0, 1.6  # nanoseconds for one particle; and how lanes wait for the last of them
_LARGEST_LOGARITHM = 600.0


class Timing(NamedTuple):
    """In the layout's unit."""

    duration: float = 1.0
    growth: float = 0.0  # the mean local growth
    hops: float = 1.0  # in that duration
    # With these the particles share a clock. Each move is attempted at a whole multiple of the least cap.
    least_cap: float = 0.0
    caps: np.ndarray | None = None
    evaluations: float = 0.0
    excess: float = 0.0  # of the local growth over `growth`, on the paths that have descendants


class LookAhead(NamedTuple):
    """A factor exp(per_diagonal × A[j, j] + per_rate × Σ r + constant) of the guide, within e^±limit."""

    per_diagonal: float = 0.0
    per_rate: float = 0.0
    constant: float = 0.0
    limit: float = 0.0

    def __call__(self, diagonals: np.ndarray, rates: np.ndarray) -> np.ndarray:
        logs = self.per_diagonal * diagonals + self.per_rate * rates + self.constant
        return np.clip(logs, -self.limit, self.limit)


class Paths(NamedTuple):
    """Arrays are [stop, path], for the outset, a uniformly random time and the end."""

    states: np.ndarray
    logs: np.ndarray  # ln|weight factor|
    signs: np.ndarray  # of those, which are rarely not 1
    log_guides: np.ndarray
    diagonals: np.ndarray
    rates: np.ndarray  # of hopping
    midway_rates: np.ndarray  # [group of 64 paths, move, lane], if they were asked for
    tallied: np.ndarray  # [path]: the sum over its hops of the propagator's tallies

    @property
    def factors(self) -> np.ndarray:
        return self.signs * np.exp(np.minimum(self.logs, _LARGEST_LOGARITHM))

    @property
    def local_growths(self) -> np.ndarray:
        """(gᵀA) / g at the outset, for the g that the hops follow: the local energy, with the sign of A."""
        return self.diagonals[OUTSET] + self.rates[OUTSET]


class TimePropagator(Propagator):
    """Samples the jump J = exp(Δt (A - growth)), with both numbers in the layout's unit.

    Given test functions it measures them. The mean C of exp(t (A - growth)) over the jump has

        J - 1 = C Δt (A - growth),

    so P = Uᵀ C Ψ and Q = Uᵀ (J - 1 + offset × C) Ψ / Δt give the eigenvalues of A - growth + offset / Δt,
    with no time step. That averages the local energy along the whole path.
    """

    needs_order = False
    guide: Guide
    _tests: SiteFunctions
    _offset: float
    _controls: np.ndarray | None = None
    hop_changes: HopChanges | None = None

    def __init__(self, layout: MoveLayout, guide: Guide, look_ahead: LookAhead | None = None) -> None:
        self.layout, self.guide, self._look_ahead = layout, guide, look_ahead or LookAhead()
        ratios, self.timing = ratios_of(layout, guide), Timing()
        self.costs, self._work = costs_of(layout, guide, ratios), work_for(layout, guide, ratios)
        self._model = Model(
            guide.layout,
            guide.terms,
            layout.moves,
            layout.diagonal,
            ratios,
            _clock(self.timing),
            np.empty((0, 0)),
        )
        self._scratch = new_rows(6, dtype=float), new_rows(4, dtype=np.uint32), np.zeros(1, U64)

    def timed(self, timing: Timing) -> Self:
        """The same with another jump, and without building the guide's tables again."""
        other = copy.copy(self)
        other.timing, other._model = timing, self._model._replace(clock=_clock(timing))
        return other

    def tallying(self, tallies: np.ndarray) -> Self:
        """A hop by a move, from a state of its first site, adds tallies[move, state] to its path's tally."""
        other = copy.copy(self)
        other._model = self._model._replace(tallies=np.ascontiguousarray(tallies, float))
        return other

    def measuring(self, tests: SiteFunctions, offset: float, controls: np.ndarray | None) -> Self:
        """`controls` are the strengths of the test functions' control variates."""
        other = copy.copy(self)
        other.measures, other._tests, other._offset, other._controls = True, tests, offset, controls
        other.hop_changes = None if controls is None else hop_changes(self.layout, tests)
        return other

    def cost(self, timing: Timing) -> float:
        """Of one particle's jump, roughly in nanoseconds."""
        attempts, evaluation, guide = self.costs
        if timing.caps is None:
            passing = _IDLE_LANES * timing.hops * (_HOP_COST + evaluation + guide / 2)
        else:
            passing = timing.duration * (
                timing.least_cap * timing.caps @ attempts + timing.evaluations * evaluation
            )
        return float(evaluation + 3 * guide + passing)

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, spare = population.particles, population.spare
        spare.resize(len(particles))
        readings = []
        for start, rows, states in tiles(population):
            paths = self.paths(states, stream, population.first + start, self._controls is not None)
            parents, target = np.arange(len(states)), spare.rows[start:].reshape(-1)
            carry(
                particles.layout,
                rows.reshape(-1),
                parents,
                paths.states[END],
                paths.factors[END],
                False,
                target,
            )
            if self.measures:
                mean, change, chance = self.read(paths)
                if self._controls is not None:
                    change -= self._controls[:, None] * chance
                readings.append(np.vstack([mean, mean + change / self._offset]))
        particles.swap(spare)
        if not self.measures:
            return Jump(0.0, population.chunk_ends())
        log_scale = math.log(self._offset * self.layout.unit / self.timing.duration)
        return Jump(log_scale, population.chunk_ends(), np.hstack(readings) if readings else np.empty((0, 0)))

    def read(self, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each test function and path: estimates of UᵀC, of Uᵀ(J - 1), and of 0 by the control."""
        (before, midway, after), factors, chance = map(self._tests, paths.states), paths.factors, np.zeros(())
        if self.hop_changes is not None:
            expected = self.timing.duration * self.hop_changes(paths.states[MIDWAY], paths.midway_rates)
            chance = after - before - expected
        return midway * factors[MIDWAY], after * factors[END] - before, chance

    def log_guide(self, rows: np.ndarray) -> np.ndarray:
        if not self._look_ahead.limit:
            return super().log_guide(rows)
        return self.outset(rows[:, : self.layout.space.words]).log_guides[OUTSET]

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        paths = self.paths(states, stream, sums=(OUTSET,))
        return Transitions(np.arange(len(states)), paths.states[END], paths.factors[END])

    def step(self, states: np.ndarray, stream: Stream, first: int) -> tuple[np.ndarray, np.ndarray]:
        """For the pilot's subpopulations."""
        paths = self.paths(states, stream, first, sums=(OUTSET,))
        return paths.states[END], paths.logs[END]

    def outset(self, states: np.ndarray, each_rate: bool = False) -> Paths:
        """Paths with only the first stop."""
        return self.paths(states, Stream(0, 0, 0), 0, each_rate, (OUTSET,), 1)

    def paths(
        self,
        states: np.ndarray,
        stream: Stream,
        first: int = 0,
        each_rate: bool = False,
        sums: tuple[int, ...] = (),
        stops: int = 3,
    ) -> Paths:
        """Of the particles from global index `first`. Diagonals and rates hold at the stops in `sums`."""
        count, groups, moves = len(states), groups_in(len(states)), len(self.layout.largest) * each_rate
        reached = np.empty((stops, groups * LANES, self.layout.space.words), U64)
        logs, products, diagonals, rates = np.empty((4, stops, groups * LANES))
        log_guides, midway_rates = (
            np.empty(logs.shape, np.float32),
            np.empty((groups, moves, LANES), np.float32),
        )
        tallied = np.empty(groups * LANES)
        summed = np.array([stop in sums or bool(self._look_ahead.limit) for stop in range(stops)])
        noted = Stops(
            reached.view(np.uint32),
            logs,
            products,
            log_guides,
            diagonals,
            rates,
            midway_rates,
            summed,
            tallied,
        )
        when = stream.key(Purpose.JUMP), first, float(self.timing.duration), float(self.timing.growth)
        walk_in_time(self._model, self._work, *self._scratch, *when, halves_of(states), noted)

        logs, products, fitted, diagonals, rates = (each[:, :count] for each in noted[1:6])
        reached = reached[:, :count]
        whole = self._look_ahead(diagonals, rates) + fitted - self.guide.form.typical
        whole += [self.guide.users_part(each) for each in reached]
        with np.errstate(divide="ignore"):
            logs = logs + np.log(abs(products)) + whole - whole[OUTSET]
        return Paths(reached, logs, np.sign(products), whole, diagonals, rates, midway_rates, tallied[:count])


def _clock(timing: Timing) -> Clock:
    multiples = np.empty(0, int) if timing.caps is None else timing.caps
    caps, schedule = timing.least_cap * multiples, np.repeat(np.arange(len(multiples)), multiples)
    return Clock(
        caps.astype(float),
        schedule,
        float(caps.sum()),
        float(timing.evaluations),
        float(timing.growth + timing.excess),
    )
