"""What the walk in continuous time adds to the pilot: its clock, its local energies and its jump."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpimc.families.terms.controls import fitted_strengths, has_controls
from mpimc.families.terms.graph import channels_for, graph_of
from mpimc.families.terms.look_ahead import fitted_look_ahead
from mpimc.families.terms.moves import MoveLayout
from mpimc.families.terms.propagator import END, OUTSET, LookAhead, TimePropagator, Timing
from mpimc.families.terms.starved import with_starved_hops_fed
from mpimc.families.terms.timing import (
    NOISE_FLOOR,
    clocked,
    forgetting_of,
    lasting,
    limited,
    step_of,
)
from mpimc.functions.guide import GuideForm
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.particles.random import Stream
from mpimc.pilot.cuts import cuts_of
from mpimc.pilot.guide.ansatz import Ansaetze, Richness
from mpimc.pilot.guide.forward import with_softest_mode_fitted
from mpimc.pilot.guide.gains import Groups
from mpimc.pilot.guide.newton import Steps
from mpimc.pilot.landscape import Landscape
from mpimc.pilot.search import Chain
from mpimc.pilot.stages import Pilot, Round, SiteTuning, counted
from mpimc.pilot.subpopulations import Confinement, Trajectories, comb, joined, own_part, walk
from mpimc.pilot.survey import Survey
from mpimc.pilot.wells import suspected_wells
from mpimc.sites.couplings import couplings_of
from mpimc.sites.graph import Relabelling
from mpimc.sites.symmetry import Sector
from mpimc.sites.terms.pieces import Piece
from mpimc.states.space import SiteSpace

_SUBPOPULATIONS, _STEPS, _FITTED_STEPS = 24, 8, slice(1, None, 2)
_TIMED_WALKERS = 4 * LANES
_FIT_SPREAD, _RUN_SPREAD = 1.0, 0.5  # variances of ln(weight factor); more wastes particles in the comb
_GLIMPSE = 0.3  # times to forget, in the paths that show how fast each derivative of ln g relaxes
_HORIZON = 30.0  # hops for each site
_MEMORY = 4.0  # steps of the pilot, over which the weights' spread is taken to compound
# Hops for each site in a run's jump. Fewer are mostly set-up, and more save little.
_FEWEST_HOPS, _MOST_HOPS = 0.25, 8.0
_HOPS_WITHOUT_TRIALS = 0.75  # the fewest, where no trial vector's age has to be resolved
_TRIAL_SHARE = 0.4  # of the trial vectors' relaxation time, in one jump
_MOST_DECAY = 1.0  # of ln(signal) of a tracked level, in one jump
_READING_COST = 300  # nanoseconds for each test function, and the weights that come with it


@dataclass(frozen=True, eq=False, kw_only=True)
class TermTuning(SiteTuning):
    """docs/file-format.md has each field."""

    continuous: bool = False  # otherwise all else is the signed jump's
    timing: Timing | None = None
    look_ahead: LookAhead | None = None
    offset: float = 1.0
    controls: np.ndarray | None = None


class TermPilot(Pilot[TermTuning]):
    """For pieces without a sign problem. `founders` are states to begin from, and `known` the Landscape's."""

    def __init__(
        self,
        pieces: list[Piece],
        space: SiteSpace,
        sign: float,
        laws: np.ndarray,
        founders: np.ndarray,
        **known: Any,
    ) -> None:
        self._pieces, self._space, self._sign, self._known = pieces, space, sign, known
        self._laws, self._founders, self.layout = laws, founders, MoveLayout(pieces, space, sign)

    @functools.cached_property
    def unguided(self) -> TimePropagator:
        return TimePropagator(self.layout, GuideForm.flat(self._space).on(self._space))

    @functools.cached_property
    def landscape(self) -> Landscape:  # type: ignore[override]
        def heights(states: np.ndarray) -> np.ndarray:
            return self.unguided.outset(states).diagonals[OUTSET]

        known, changes = self._known, (dict(piece.change) for piece in self._pieces if piece.change)
        starts = known["starts"]
        hops = list(zip(self.layout.hops, changes, strict=True))
        is_variational = (
            known["reversible"]
            and not len(self._laws)
            and known["inside"] is None
            and (starts is None or known["mobile"])
        )
        survey = Survey(self._space, self.layout.potential, hops, starts, is_variational)
        graph = graph_of(self._pieces, self._space)
        return Landscape(graph=graph, heights=heights, survey=survey, **self._known)

    @functools.cached_property
    def ansaetze(self) -> Ansaetze:  # type: ignore[override]
        sector, space, layout = self.landscape.sector, self._space, self.layout
        required = [] if sector is None else _generators(sector)
        channels = channels_for(self._pieces, space, required)
        couplings = couplings_of(space, channels, layout.potential, layout.hops, self._laws)
        return Ansaetze(
            space, channels, couplings, self.landscape.graph.symmetries + required, potential=layout.potential
        )

    def propagator(self, tuning: TermTuning) -> TimePropagator:
        """It measures once the tuning is ready."""
        timed = TimePropagator(self.layout, self.guide(tuning), tuning.look_ahead).timed(
            tuning.timing or Timing()
        )
        if not tuning.ready or tuning.test_form is None:
            return timed
        return timed.measuring(tuning.test_form.on(self._space), tuning.offset, tuning.controls)

    def outset(self, stream: Stream, team: Team) -> tuple[TermTuning, Richness]:
        chosen = comb(np.ones(len(self._founders)), _SUBPOPULATIONS * LANES, 0.5)
        return TermTuning(continuous=True, start_states=self._founders[chosen]), self.ansaetze.poorest

    def _timed(self, tuning: TermTuning, states: np.ndarray, spread: float, stream: Stream) -> TimePropagator:
        """For a step of the pilot from such states."""
        propagator, states = TimePropagator(self.layout, self.guide(tuning)), _few_of(states)
        timing = clocked(propagator, self.unguided, states, stream)
        return propagator.timed(limited(propagator, timing, spread, states, stream.later(1)))

    def walk(
        self, tuning: TermTuning, walkers: np.ndarray, confinement: Confinement, stream: Stream, team: Team
    ) -> tuple[TermTuning, Trajectories]:
        propagator = self._timed(tuning, walkers, _FIT_SPREAD, stream.later(_STEPS))
        trajectories = walk(propagator.step, walkers, _STEPS, stream, team, LANES, confinement)
        return replace(tuning, timing=propagator.timing), trajectories

    def refit(
        self, tuning: TermTuning, trajectories: Trajectories, used: np.ndarray, labels: np.ndarray, team: Team
    ) -> Round[TermTuning]:
        """In the limit of a short step the gain is the local growth, which has no noise of its own."""
        parents, stream = trajectories.parents[_FITTED_STEPS, used], trajectories.stream.later(2 * _STEPS)
        states, propagator = np.concatenate(parents), self.propagator(tuning)
        outset, own = propagator.outset(parents[-1], each_rate=True), own_part(team, len(states))
        forgetting = forgetting_of(outset)
        brief = lasting(propagator.timing, _GLIMPSE / forgetting)
        paths = propagator.timed(brief).paths(states[own], stream, own.start, sums=(OUTSET,))
        groups = Groups(labels[_FITTED_STEPS])
        growths = groups.centred(joined(team, paths.local_growths).reshape(parents.shape[:2]))
        arrivals = joined(team, paths.states[END]).reshape(parents.shape)
        steps = Steps(
            parents,
            arrivals,
            growths * brief.duration,
            groups,
            self._horizon(brief),
            self.landscape.reversible,
        )
        guide, _, whole = self.refit_guide(tuning, steps, team, with_users=False)
        if self.landscape.reversible and tuning.fit is not None:
            ties, refitted = self.ansaetze[tuning.fit.richness].ties, TimePropagator(self.layout, guide)
            guide = with_starved_hops_fed(refitted, ties, parents[-1], stream.later(1))
        variance = growths.var() / forgetting * step_of(outset, self._space.sites).duration
        local_rate = forgetting * propagator.timing.duration
        return Round(replace(tuning, guide_form=guide.form), variance, whole, local_rate)

    def _horizon(self, timing: Timing) -> float:
        return _HORIZON * self._space.sites / timing.hops

    def demerit(self, tuning: TermTuning, richness: Richness, variance: float) -> float:
        assert tuning.fit is not None and tuning.timing is not None
        form, states = self.ansaetze[richness].form, _few_of(tuning.fit.settlement.walkers)
        step = step_of(self.propagator(tuning).outset(states, each_rate=True), self._space.sites)
        dense = replace(form, coefficients=np.ones_like(form.coefficients)).on(self._space)
        cost = TimePropagator(self.layout, dense).cost(lasting(tuning.timing, step.duration)) + _READING_COST
        return cost * (variance + NOISE_FLOOR) * (1 + _MEMORY * variance)

    def fitted(self, tuning: TermTuning, stream: Stream, team: Team) -> TermTuning:
        tuning = self._with_look_ahead(tuning, stream, team)
        assert tuning.start_states is not None and tuning.learnt is not None
        if len(tuning.learnt.bottoms):  # one population would keep to one well, and starve the others
            return tuning
        form, states = with_softest_mode_fitted(
            self.guide(tuning),
            self.ansaetze[tuning.learnt.richness].ties,
            lambda form: self.propagator(replace(tuning, guide_form=form)).step,
            tuning.start_states,
            stream.later(4 * _STEPS),
            team,
        )
        if form is tuning.guide_form:
            return tuning
        tuning = replace(tuning, guide_form=replace(form, strength=0.0), start_states=states, look_ahead=None)
        return self._with_look_ahead(tuning, stream, team)

    def _with_look_ahead(self, tuning: TermTuning, stream: Stream, team: Team) -> TermTuning:
        states, form = tuning.start_states, tuning.guide_form
        assert states is not None and form is not None
        propagator = self._timed(tuning, states, _RUN_SPREAD, stream.later(_STEPS))
        trajectories = walk(propagator.step, states, _STEPS, stream, team)
        steps = Steps.along(
            trajectories,
            Groups.of_subpopulations(trajectories.logs),
            self._horizon(propagator.timing),
            self.landscape.reversible,
        )
        look_ahead, strength, timing = fitted_look_ahead(propagator, trajectories, steps)
        form, states = replace(form, strength=strength), trajectories.walkers
        form = replace(form, typical=float(np.median(form.on(self._space)(states))))
        tuning = replace(counted(tuning, trajectories), guide_form=form, timing=timing, look_ahead=look_ahead)
        logs = self.propagator(tuning).log_guide(states) - propagator.log_guide(states)
        return replace(tuning, start_states=states[comb(np.exp(logs - logs.max()), len(states), 0.5)])

    def chain(self, tuning: TermTuning) -> Chain:
        propagator = self.propagator(tuning)

        def shorter(fraction: float) -> TimePropagator:
            return propagator.timed(lasting(propagator.timing, fraction * propagator.timing.duration))

        return Chain.on(
            self.landscape,
            propagator=propagator,
            jump_cost=propagator.cost(propagator.timing),
            shorter=shorter,
            strings=self._strings(propagator, tuning.start_states) if self._space.site_states == 2 else (),
        )

    def _strings(self, propagator: TimePropagator, states: np.ndarray | None) -> list[tuple[int, ...]]:
        """Products of spins that the walk reverses about as seldom as one spin, or less; slowest first."""
        assert states is not None
        moves, rates = self.layout.moves, propagator.outset(_few_of(states), each_rate=True).midway_rates
        flipped = [tuple(sites) for sites in np.split(moves.sites, moves.starts[1:-1])]
        # No hop counts for nothing, so that only a conserved parity is free.
        cuts = cuts_of(self._space.sites, flipped, rates.mean(axis=(0, 2), dtype=float) + 1e-30)
        return [
            tuple(np.flatnonzero(members).tolist())
            for members in cuts.sets[cuts.are_cheap & (cuts.costs > 0)]
        ]

    def concluded(self, tuning: TermTuning, stream: Stream, team: Team) -> TermTuning:
        return team.on_root(
            lambda: self._with_controls(self._with_jump(tuning, stream), stream.later(_STEPS))
        )

    def _with_jump(self, tuning: TermTuning, stream: Stream) -> TermTuning:
        """As long as the weights and the trial vectors allow, since each jump costs a comb and readings."""
        assert tuning.rates is not None and tuning.start_states is not None and tuning.timing is not None
        sites, step = self._space.sites, tuning.timing
        fastest = tuning.rates[-2] / step.hops  # a rate for each hop
        relaxation = 1 / max(tuning.trial_rate / step.hops - fastest, _TRIAL_SHARE / _MOST_HOPS / sites)
        hops = max(_TRIAL_SHARE * relaxation, sites * (_FEWEST_HOPS if fastest else _HOPS_WITHOUT_TRIALS))
        hops = min(hops, _MOST_DECAY / fastest) if fastest else hops
        # What the look-ahead weight adds to the spread does not grow with the duration.
        plain = self.propagator(replace(tuning, look_ahead=None))
        wanted = lasting(step, step.duration * hops / step.hops)
        timing = limited(plain, wanted, _RUN_SPREAD, _few_of(tuning.start_states), stream)
        offset = float(1 + 2 * fastest * timing.hops)  # keeps every tracked eigenvalue of Q positive
        return replace(
            tuning.with_jump_scaled(timing.duration / step.duration),
            ready=True,
            timing=timing,
            offset=offset,
            jump_cost=plain.cost(timing) + _READING_COST * (len(tuning.rates) - 2),
            sign=self._sign,
            bound=self._bound(),
            shift=self._sign * self.layout.unit * (timing.growth - offset / timing.duration),
        )

    def _bound(self) -> float | None:
        """No mean of a symmetric matrix exceeds λ1, nor any diagonal element of one without negative hops."""
        landscape, survey = self.landscape, self.landscape.survey
        if landscape.sector is not None:
            return None
        values = [*landscape.heights(np.concatenate([self._founders, suspected_wells(landscape)]))]
        values += [*survey.relaxed.means] * survey.is_variational
        return float(self._sign * self.layout.unit * max(values))

    def _with_controls(self, tuning: TermTuning, stream: Stream) -> TermTuning:
        """If they save more time than they take."""
        states, form, cost = tuning.start_states, tuning.test_form, tuning.jump_cost
        assert states is not None and form is not None
        if not has_controls(self.layout, form):
            return tuning
        trial = self.propagator(replace(tuning, controls=np.ones(form.coefficients.shape[1])))
        assert trial.hop_changes is not None
        extra = trial.hop_changes.cost + trial.costs.evaluation
        paths = trial.paths(states, stream, each_rate=True)
        means, changes, chances = trial.read(paths)
        # The chance in a path's weight is the same for all its readings, and leaves the gaps as they are.
        changes -= (paths.factors[END] - 1) * form.on(self._space)(states)
        strengths, left = fitted_strengths(means, changes, chances)
        return (
            replace(tuning, controls=strengths, jump_cost=cost + extra)
            if left * (cost + extra) < cost
            else tuning
        )


def _generators(sector: Sector) -> list[Relabelling]:
    sites, states = sector.sites.astype(int), sector.states.astype(int)
    return [Relabelling(sites[g], np.tile(states[g], (sites.shape[1], 1))) for g in sector.generators]


def _few_of(states: np.ndarray) -> np.ndarray:
    """Whole subpopulations, evenly spread."""
    groups = states[: len(states) // LANES * LANES].reshape(-1, LANES, states.shape[1])
    return np.concatenate(groups[comb(np.ones(len(groups)), _TIMED_WALKERS // LANES, 0.5)])
