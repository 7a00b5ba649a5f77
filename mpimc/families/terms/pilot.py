"""The pilot of the walk in continuous time: it fits the guide, finds the slow modes, and sets the jump."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpimc.families.terms.ansatz import Ansatz, site_features, tied_ansatz
from mpimc.families.terms.controls import control_cost, fitted_strengths
from mpimc.families.terms.couplings import couplings_of
from mpimc.families.terms.fit import HOPS_A_SITE, Fit, first_fit, improved
from mpimc.families.terms.foresight import fitted_foresight
from mpimc.families.terms.graph import graph_of
from mpimc.families.terms.guide import GuideForm
from mpimc.families.terms.hop_kernel import NO_FORESIGHT
from mpimc.families.terms.hops import HopLayout
from mpimc.families.terms.propagator import TimePropagator
from mpimc.families.terms.troops import JUMPS, timing_for
from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.search import Chain, SearchTuning, search_modes
from mpimc.settings import Settings
from mpimc.sites.graph import Relabelling, SiteGraph
from mpimc.sites.symmetry import Sector
from mpimc.sites.terms.pieces import Piece
from mpimc.states.space import SiteSpace

# Hops for each site in a run's jump. Fewer are mostly set-up, and more save little.
_FEWEST_HOPS, _MOST_HOPS = 0.25, 8.0
_UNSEEDED_HOPS = 0.75  # the fewest, where no seed's age has to be resolved
_SEED_SHARE = 0.4  # of the seeds' relaxation time, in one jump
_MOST_DECAY = 1.0  # of ln(signal) of a tracked level, in one jump
_READING_COST = 300  # nanoseconds for each test function, and the weights that come with it
_MOST_EXPONENTS = 2**25  # slots × features; beyond it the guide couples no sites


@dataclass(frozen=True, eq=False, kw_only=True)
class TermTuning(SearchTuning):
    """Times and rates are in the unit of the HopLayout. docs/file-format.md has each field."""

    continuous: bool = False  # otherwise all else is the sparse family's
    fit: Fit | None = None
    pair_guide: GuideForm | None = None  # once the fit is done
    duration: float = 1.0
    growth: float = 0.0
    hops: float = 1.0
    offset: float = 1.0
    controls: np.ndarray | None = None


class Problem(NamedTuple):
    """An operator without a sign problem. `signs` is the rotation that removed it; see Chain for the rest."""

    pieces: list[Piece]
    space: SiteSpace
    sign: float
    reversible: bool
    signs: np.ndarray | None = None
    sector: Sector | None = None
    inside: Callable[[np.ndarray], np.ndarray] | None = None
    starts: np.ndarray | None = None
    mobile: bool = False
    parities: np.ndarray | None = None


class TimeWalk:
    """What the walk of one operator needs before it is tuned, and the stages that tune it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        self._required = [] if problem.sector is None else _generators(problem.sector)
        features = site_features(problem.pieces, self._space.site_states, self._required)
        self.layout = HopLayout(problem.pieces, self._space, problem.sign, features)

    @functools.cached_property
    def _graph(self) -> SiteGraph:
        return graph_of(self._problem.pieces, self._space)

    @functools.cached_property
    def _ansatz(self) -> Ansatz:
        features, coupled = self.layout.features, bool(np.prod(self.layout.steps.shape) <= _MOST_EXPONENTS)
        couplings = couplings_of(self._problem.pieces, self._space.sites, features)
        return tied_ansatz(couplings, features, self._graph.symmetries + self._required, coupled)

    def propagator(self, tuning: TermTuning, fraction: float = 1.0) -> TimePropagator:
        """For that fraction of the tuning's jump. It measures once the tuning is ready."""
        tests = tuning.test_form.on(self._space) if tuning.ready and tuning.test_form else None
        guided = TimePropagator(
            self.layout, tuning.pair_guide or GuideForm.flat(), tests, tuning.offset, tuning.controls
        )
        return guided.timed(fraction * tuning.duration, tuning.growth)

    def advance(self, settings: Settings, tuning: TermTuning, team: Team) -> TermTuning:
        """Collective. The next stage."""
        if tuning.pair_guide is None:
            return team.on_root(lambda: self._fitted_further(tuning, _stream(settings, tuning)))
        problem = self._problem
        chain = Chain(
            self._graph,
            self.propagator(tuning),
            problem.reversible,
            self.layout.jump_cost(tuning.hops),
            inside=problem.inside,
            sector=problem.sector,
            signs=problem.signs,
            shorter=functools.partial(self.propagator, tuning),
            starts=problem.starts,
            mobile=problem.mobile,
            parities=problem.parities,
        )
        found = search_modes(chain, settings, tuning, team)
        return (
            team.on_root(lambda: self._finished(found, _stream(settings, found))) if found.searched else found
        )

    def _ordered_states(self) -> np.ndarray:
        """Those that are surely in the space."""
        problem, states = self._problem, self._space.pack(self._graph.ordered_layers())
        if problem.starts is not None and not problem.mobile:
            return states[:0]
        return states if problem.inside is None else states[problem.inside(states)]

    def _fitted_further(self, tuning: TermTuning, stream: Stream) -> TermTuning:
        assert tuning.start_states is not None
        fit = tuning.fit or first_fit(self._ansatz, self.layout, tuning.start_states, self._ordered_states())
        fit, steps = improved(fit, self._ansatz, self.layout, self._problem.reversible, stream)
        tuning = replace(
            tuning,
            stage=tuning.stage + 1,
            iterations=tuning.iterations + JUMPS,
            particle_steps=tuning.particle_steps + steps,
        )
        if not fit.is_done:
            return replace(tuning, fit=fit)

        guide, states = self._ansatz.form(fit.parameters), fit.states
        propagator = TimePropagator(self.layout, guide)
        timing = timing_for(propagator, states[None], HOPS_A_SITE * self._space.sites, stream)
        timed, typical = (
            propagator.timed(timing.duration, timing.growth),
            np.median(propagator.log_guide(states)),
        )
        foresight, states = fitted_foresight(timed, states, stream._replace(iteration=JUMPS + 2))
        guide = replace(guide, typical=float(typical / np.log(2)), foresight=foresight)
        return replace(tuning, fit=None, pair_guide=guide, start_states=states, **timing._asdict())

    def _finished(self, tuning: TermTuning, stream: Stream) -> TermTuning:
        """With a jump as long as the weights and the seeds allow, since each costs a sort and a set-up."""
        assert tuning.rates is not None and tuning.start_states is not None and tuning.pair_guide is not None
        sites, fastest = self._space.sites, tuning.rates[-2] / tuning.hops  # a rate for each hop
        relaxation = 1 / max(tuning.trial_rate / tuning.hops - fastest, _SEED_SHARE / _MOST_HOPS / sites)
        hops = max(_SEED_SHARE * relaxation, sites * (_FEWEST_HOPS if fastest else _UNSEEDED_HOPS))
        hops = min(hops, _MOST_DECAY / fastest) if fastest else hops
        # What the foresight adds to the spread does not grow with the duration.
        plain = TimePropagator(self.layout, replace(tuning.pair_guide, foresight=NO_FORESIGHT))
        timing = timing_for(plain, tuning.start_states[None], hops, stream)
        timing = timing._replace(growth=tuning.growth)
        offset = float(1 + 2 * fastest * timing.hops)  # keeps every tracked eigenvalue of Q positive
        finished = replace(
            tuning.with_jump_scaled(timing.duration / tuning.duration),
            ready=True,
            offset=offset,
            jump_cost=self.layout.jump_cost(timing.hops) + _READING_COST * (len(tuning.rates) - 2),
            sign=self._problem.sign,
            shift=self._problem.sign * self.layout.unit * (timing.growth - offset / timing.duration),
            **timing._asdict(),
        )
        return self._with_controls(finished, stream._replace(run=stream.run + 1))

    def _with_controls(self, tuning: TermTuning, stream: Stream) -> TermTuning:
        """If they save more time than they take."""
        states, form, cost = tuning.start_states, tuning.test_form, tuning.jump_cost
        assert states is not None and form is not None and cost is not None
        if (extra := control_cost(self.layout, form)) == np.inf:
            return tuning
        trial = self.propagator(replace(tuning, controls=np.ones(form.coefficients.shape[1])))
        paths = trial.paths(states, stream)
        means, changes, chances = trial.read(states, paths)
        # The chance in a path's weight is the same for all its readings, and leaves the gaps as they are.
        changes -= (paths.factors - 1) * form.on(self._space)(states)
        strengths, left = fitted_strengths(means, changes, chances)
        return (
            replace(tuning, controls=strengths, jump_cost=cost + extra)
            if left * (cost + extra) < cost
            else tuning
        )


def _generators(sector: Sector) -> list[Relabelling]:
    sites, states = sector.sites.astype(int), sector.states.astype(int)
    return [Relabelling(sites[g], np.tile(states[g], (sites.shape[1], 1))) for g in sector.generators]


def _stream(settings: Settings, tuning: TermTuning) -> Stream:
    return Stream(settings.seed or 0, MAX_RUNS + tuning.stage, 0)
