"""The pilot of the walk in continuous time: it fits the guide, finds the slow modes, and sets the jump."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpimc.families.terms.ansatz import Ansatz, site_features, tied_ansatz
from mpimc.families.terms.couplings import couplings_of
from mpimc.families.terms.fitting import newton_step
from mpimc.families.terms.graph import graph_of
from mpimc.families.terms.guide import Guide, GuideForm
from mpimc.families.terms.hops import HopLayout
from mpimc.families.terms.pieces import Piece
from mpimc.families.terms.propagator import TimePropagator
from mpimc.families.terms.rate_kernels import LARGEST_EXPONENT
from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.search import Chain, SearchTuning, search_modes
from mpimc.pilot.walk import walk
from mpimc.settings import Settings
from mpimc.states.site_graph import Relabelling, SiteGraph
from mpimc.states.space import SiteSpace
from mpimc.states.symmetry import Sector

SPREAD = 0.25  # the variance of ln(weight factor) in one jump; more wastes particles in the comb
_FIT_HOPS = 0.5  # for each site, in a jump of the pilot
_SHORTEST_HOPS, _LONGEST_HOPS = (
    0.25,
    8.0,
)  # the same in a run: fewer are mostly set-up; more save little
_SEED_SHARE = 0.4  # of the seeds' relaxation time, in one jump
_MOST_DECAY = 1.0  # of ln(signal) of a tracked level, in one jump
_FIT_PARTICLES, _FEWEST_PARTICLES, _FIT_JUMPS = 1024, 128, 16  # of one stage
_STAGE_COST = 2e9  # nanoseconds, beyond which it takes fewer particles
_MOST_STAGES = 40
_PROGRESS = 0.85  # a step that leaves more of the local energy's variance is mostly noise
_AVERAGED = 4  # such steps end the fit, each shorter than the last
# To find the duration with a given spread: paths, trials, the largest factor, and a change that is enough.
_TRIAL_PARTICLES, _MOST_TRIALS, _MOST_GROWTH, _CLOSE = 128, 16, 8.0, 0.1
_MOST_EXPONENTS = 2**25  # slots × features; beyond it the guide couples no sites


@dataclass(frozen=True, eq=False, kw_only=True)
class TermTuning(SearchTuning):
    """Times and rates are in the unit of the HopLayout. docs/file-format.md has each field."""

    continuous: bool = False  # otherwise all else is the sparse family's
    pair_guide: GuideForm | None = None
    parameters: np.ndarray | None = None
    variance: float | None = None
    noisy_steps: int = 0
    fitted: bool = False
    duration: float = 1.0
    hops: float = 1.0
    growth: float = 0.0
    level: float = 1.0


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
        self._problem, self.space, sector = problem, problem.space, problem.sector
        self._required = (
            [
                Relabelling(
                    sector.sites[g].astype(int), np.tile(sector.states[g].astype(int), (self.space.sites, 1))
                )
                for g in sector.generators
            ]
            if sector
            else []
        )
        features = site_features(problem.pieces, self.space.site_states, self._required)
        self.layout = HopLayout(problem.pieces, self.space, problem.sign, features)

    @functools.cached_property
    def graph(self) -> SiteGraph:
        return graph_of(self._problem.pieces, self.space)

    @functools.cached_property
    def _is_mobile(self) -> bool:
        return self._problem.starts is not None and is_mobile(self._problem.pieces, self.space.site_states)

    @functools.cached_property
    def _ansatz(self) -> Ansatz:
        coupled = np.prod(self.layout.steps.shape) <= _MOST_EXPONENTS
        couplings = couplings_of(self._problem.pieces, self.space.sites, self.layout.features)
        return tied_ansatz(
            couplings, self.layout.features, self.graph.symmetries + self._required, bool(coupled)
        )

    def propagator(self, tuning: TermTuning, fraction: float = 1.0) -> TimePropagator:
        """For that fraction of the tuning's jump. It measures once the tuning is ready."""
        tests = tuning.test_form.on(self.space) if tuning.ready and tuning.test_form else None
        guide = tuning.pair_guide or GuideForm.flat()
        return TimePropagator(
            self.layout, guide, fraction * tuning.duration, tuning.growth, tests, tuning.level
        )

    def advance(self, settings: Settings, tuning: TermTuning, team: Team) -> TermTuning:
        """Collective. The next stage."""
        seed = settings.seed or 0
        if not tuning.fitted:
            return team.on_root(lambda: self.fit_further(tuning, seed))
        chain = Chain(
            self.graph,
            self.propagator(tuning),
            self._problem.reversible,
            self._jump_cost(tuning.hops),
            self._problem.inside,
            self._problem.sector,
            self._problem.signs,
            functools.partial(self.propagator, tuning),
            self._problem.starts,
            self._problem.mobile,
            self._problem.parities,
        )
        searched = search_modes(chain, settings, tuning, team)
        return team.on_root(lambda: self._finished(searched, settings)) if searched.searched else searched

    def _jump_cost(self, hops: float) -> float:
        """Roughly, in nanoseconds."""
        slots, cells = self.layout.swept, len(self.layout.hops.cells)
        return (
            200
            + 2 * cells
            + slots * self.space.sites / 20
            + hops * (60 + 0.6 * slots + 4 * cells / self.space.sites)
        )

    def _finished(self, tuning: TermTuning, settings: Settings) -> TermTuning:
        """With a jump as long as the weights and the seeds allow, since each costs a sort and a set-up."""
        assert tuning.rates is not None and tuning.start_states is not None
        sites, fastest = self.space.sites, tuning.rates[-2]
        scale = _LONGEST_HOPS * sites / tuning.hops
        if fastest > 0:
            relaxation = 1 / max(tuning.seed_rate - fastest, 1 / scale)
            scale = min(
                scale,
                max(_SEED_SHARE * relaxation, _SHORTEST_HOPS * sites / tuning.hops),
                _MOST_DECAY / fastest,
            )
        propagator = self.propagator(tuning)
        stream = Stream(settings.seed or 0, MAX_RUNS + tuning.stage, 0)
        hops = self.time_jump(propagator, tuning.start_states, scale * tuning.hops, stream)
        scale, duration, growth = (
            propagator.duration / tuning.duration,
            propagator.duration,
            propagator.growth,
        )
        level = float(1 + 2 * scale * fastest)  # keeps every tracked eigenvalue of Q positive
        return replace(
            tuning.with_jump_scaled(scale),
            ready=True,
            duration=duration,
            growth=growth,
            hops=hops,
            level=level,
            sign=self._problem.sign,
            shift=self._problem.sign * self.layout.unit * (growth - level / duration),
        )

    def fit_further(self, tuning: TermTuning, seed: int) -> TermTuning:
        """One stage: a short walk with the guide so far, and a step from its states to a better one."""
        assert tuning.start_states is not None
        stream = Stream(seed, MAX_RUNS + tuning.stage, 0)
        propagator = self.propagator(tuning)
        hops = self.time_jump(
            propagator,
            tuning.start_states,
            _FIT_HOPS * self.space.sites,
            stream._replace(iteration=_FIT_JUMPS + 1),
        )
        states = walk(self.space, propagator, tuning.start_states, particles, _FIT_JUMPS, stream)
        step = newton_step(
            self._ansatz, propagator, states, stream._replace(iteration=_FIT_JUMPS), self._problem.reversible
        )
        stalled = step.whole and tuning.variance is not None and step.variance > _PROGRESS * tuning.variance
        noisy = tuning.noisy_steps + (tuning.noisy_steps > 0 or stalled)
        before = np.zeros(self._ansatz.size) if tuning.parameters is None else tuning.parameters
        parameters = before + step.change / max(noisy, 1)
        if Guide(self._ansatz.form(parameters), self.layout).largest_exponent > LARGEST_EXPONENT:
            parameters, noisy = before, _AVERAGED
        tuning = replace(
            tuning,
            stage=tuning.stage + 1,
            iterations=tuning.iterations + _FIT_JUMPS,
            particle_steps=tuning.particle_steps + _FIT_JUMPS * particles,
            start_states=states,
            pair_guide=self._ansatz.form(parameters),
            parameters=parameters,
            variance=step.variance,
            noisy_steps=noisy,
            fitted=noisy == _AVERAGED or not step.variance or tuning.stage + 1 == _MOST_STAGES,
        )
        if not tuning.fitted:
            return tuning
        propagator = self.propagator(tuning)
        hops = self.time_jump(
            propagator, states, _FIT_HOPS * self.space.sites, stream._replace(iteration=_FIT_JUMPS + 2)
        )
        particles = int(
            np.clip(_STAGE_COST / _FIT_JUMPS / self._jump_cost(hops), _FEWEST_PARTICLES, _FIT_PARTICLES)
        )
        typical = float(np.median(propagator.log_guide(states)) / np.log(2))
        guide = replace(self._ansatz.form(parameters), typical=typical)
        return replace(
            tuning, pair_guide=guide, duration=propagator.duration, growth=propagator.growth, hops=hops
        )

    def time_jump(self, propagator: TimePropagator, states: np.ndarray, hops: float, stream: Stream) -> float:
        """Sets its growth and duration, for so many hops or fewer if the weights spread. Returns how many."""
        states = states[np.arange(_TRIAL_PARTICLES) * len(states) // _TRIAL_PARTICLES]
        outset = propagator.paths(states, stream, duration=0.0)
        propagator.growth, rate = float(outset.local_growths.mean()), outset.rates.mean() or 1.0
        # One hop cannot spread the weights so far that they overflow.
        duration = min(hops / rate, 1 / (outset.rates.max() + np.ptp(outset.local_growths) or 1.0))
        for _ in range(_MOST_TRIALS):
            spread = np.log(propagator.paths(states, stream, duration=duration).factors + 1e-300).var()
            # The variance grows as the square of a short time, and as the first power of a long one.
            factor = min(np.sqrt(SPREAD / spread) if spread else np.inf, _MOST_GROWTH, hops / rate / duration)
            duration *= factor
            if abs(factor - 1) < _CLOSE or math.isclose(duration * rate, hops):
                break
        propagator.duration = float(duration)
        return float(duration * rate)
