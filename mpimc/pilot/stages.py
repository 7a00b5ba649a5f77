"""The pilot of an operator on sites. Its stages are:

1. an outset, which founds subpopulations, some of them in wells;
2. rounds, each a short walk and a Newton step of the guide, and of the family's proposal;
3. the search for slow modes, which gives the test functions;
4. a conclusion, which sets the jump.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mpimc.functions.guide import Guide, GuideForm
from mpimc.interruption import doing
from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_ITERATIONS, MAX_RUNS, Stream
from mpimc.pilot.guide.ansatz import Ansaetze, Richness
from mpimc.pilot.guide.matching import matched
from mpimc.pilot.guide.newton import Refit, Steps, refit
from mpimc.pilot.landscape import Landscape
from mpimc.pilot.search import Chain, SearchTuning, search_modes
from mpimc.pilot.subpopulations import Confinement, Trajectories
from mpimc.pilot.wells import Settlement, drawn_from, ratios_in, suspected_wells
from mpimc.settings import Settings

_PROGRESS = 0.95  # If two rounds leave more of the variance than this, the fits are down to their own noise.
_LEAST_PACE, _MOST_ROUNDS = 0.25, 60
_NEGLIGIBLE_VARIANCE = 1e-5
_AS_GOOD = 1.5  # times a neighbour's variance, up to which its choice of richness stands
_BEST_HOPE = 0.2  # the share of the variance that a richer guide might leave
# A fitted step costs as much as so many of a run's. The fits cost no more than the run, once they are fair.
_STEP_COST, _FAIR_VARIANCE, _FAIR_ROUNDS = 8, 0.02, 11
_USUAL_ITERATIONS = 1000  # not the run's own, so that an extended run has the bits of a longer one


class Fitted(NamedTuple):
    form: GuideForm
    richness: Richness
    variance: float
    demerit: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """How far the rounds have come."""

    settlement: Settlement
    richness: Richness
    variances: np.ndarray  # of a step's weight factor, before each round at this richness
    cleared: bool = False  # whether a stall has yet rid the settlement of what spoils the variance
    pace: float = 1.0  # the share of Newton's step that the next round takes
    poorer: Fitted | None = None  # the best guide so far, while a richer one is on trial
    judged: float = 0.0  # the variance of a neighbour's guide, when no richer one was found to pay


class Learnt(NamedTuple):
    """What the fit leaves for the next point of a scan, beside its guide."""

    sizes: np.ndarray  # of the sites
    richness: Richness
    judged: float
    phases: int  # how many the survey found
    bottoms: np.ndarray  # of the wells that held


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteTuning(SearchTuning):
    guide_form: GuideForm | None = None
    fit: Fit | None = None
    learnt: Learnt | None = None


OwnTuning = TypeVar("OwnTuning", bound=SiteTuning)


class Round(NamedTuple, Generic[OwnTuning]):
    tuning: OwnTuning  # with a better guide and proposal
    variance: float  # with those before, of the weight factor of a step in which half the sites might change
    whole: bool  # Newton's step did not have to be shortened
    local_rate: float  # about how fast a local excitation decays, in a step's logarithm


class Pilot(ABC, Generic[OwnTuning]):
    """A family supplies its walk, and the fit of its proposal. Methods that take a team are collective."""

    landscape: Landscape
    ansaetze: Ansaetze
    first_judged = 3  # the round in which the fits may first be found to have stalled

    @abstractmethod
    def outset(self, stream: Stream, team: Team) -> tuple[OwnTuning, Richness]:
        """A tuning whose `start_states` are the free subpopulations, and the richness to begin with."""

    @abstractmethod
    def walk(
        self, tuning: OwnTuning, walkers: np.ndarray, confinement: Confinement, stream: Stream, team: Team
    ) -> tuple[OwnTuning, Trajectories]: ...

    @abstractmethod
    def refit(
        self, tuning: OwnTuning, trajectories: Trajectories, used: np.ndarray, labels: np.ndarray, team: Team
    ) -> Round[OwnTuning]:
        """From the `used` walkers. The `labels` are those of their steps' Groups."""

    def demerit(self, tuning: OwnTuning, richness: Richness, variance: float) -> float:
        """In proportion to the time that a run would take with such a guide. By default none is tried."""
        return math.inf

    def fitted(self, tuning: OwnTuning, stream: Stream, team: Team) -> OwnTuning:
        """Whatever follows the last round."""
        return tuning

    @abstractmethod
    def chain(self, tuning: OwnTuning) -> Chain: ...

    @abstractmethod
    def concluded(self, tuning: OwnTuning, stream: Stream, team: Team) -> OwnTuning:
        """Ready for a run."""

    def with_proposal_of(self, neighbour: OwnTuning, tuning: OwnTuning) -> OwnTuning:
        """As far as it fits this operator."""
        return tuning

    def advance(
        self, settings: Settings, tuning: OwnTuning | None, neighbour: OwnTuning | None, team: Team
    ) -> OwnTuning:
        """Collective. The next stage. The first may start from the finished tuning of a like operator."""
        stage = 0 if tuning is None else tuning.stage
        stream = Stream(settings.seed or 0, MAX_RUNS + stage, 0)
        if tuning is None or tuning.fit is not None:
            with doing("fitting the guide"):
                tuning = (
                    self._founded(neighbour, stream, team)
                    if tuning is None
                    else self._round(settings, tuning, stream, team)
                )
        elif not tuning.searched:
            return search_modes(self.chain(tuning), settings, tuning, team)
        else:
            tuning = self.concluded(tuning, stream, team)
        return replace(tuning, stage=stage + 1)

    def guide(self, tuning: SiteTuning) -> Guide:
        space = self.landscape.graph.space
        return (tuning.guide_form or GuideForm.flat(space)).on(space)

    def refit_guide(self, tuning: SiteTuning, steps: Steps, team: Team, with_users: bool = True) -> Refit:
        assert tuning.fit is not None
        ties = self.ansaetze[tuning.fit.richness].ties
        return refit(self.guide(tuning), ties, steps, tuning.fit.pace, team, with_users)

    def _founded(self, neighbour: OwnTuning | None, stream: Stream, team: Team) -> OwnTuning:
        tuning, richness = self.outset(stream, team)
        assert tuning.start_states is not None
        free, (form, ties), space = tuning.start_states, self.ansaetze[richness], self.landscape.graph.space
        if len(phases := self.landscape.survey.phases):
            form = matched(form.on(space), ties, *ratios_in(phases, space)).form
            free = drawn_from(phases, space, len(free), stream)
        settlement = Settlement.founded(free, suspected_wells(self.landscape))
        fit = Fit(settlement=settlement, richness=richness, variances=np.empty(0))
        tuning = replace(tuning, guide_form=form, fit=fit)
        if neighbour and neighbour.learnt and np.array_equal(neighbour.learnt.sizes, space.sizes):
            tuning = self._beside(neighbour, tuning)
        return replace(tuning, guide_form=team.broadcast(tuning.guide_form))

    def _beside(self, neighbour: OwnTuning, tuning: OwnTuning) -> OwnTuning:
        """With the neighbour's phases among the wells, and with its guide."""
        fit, learnt, walkers, form = (
            tuning.fit,
            neighbour.learnt,
            neighbour.start_states,
            neighbour.guide_form,
        )
        assert fit is not None and learnt is not None and walkers is not None and form is not None
        fit = replace(fit, settlement=fit.settlement.joined_by(walkers, learnt.bottoms, self.landscape))
        if len(self.landscape.survey.phases) > max(learnt.phases, 1):  # its guide would starve the new one
            return replace(tuning, fit=fit)
        windows = np.clip(learnt.richness.windows, fit.richness.windows, self.ansaetze.richest().windows)
        richness = Richness(learnt.richness.far or fit.richness.far, int(windows))
        blank, ties = self.ansaetze[richness]
        form = form.within(blank, self.landscape.graph.space)
        form = replace(form, coefficients=ties.averaged(form.coefficients).astype(np.float32), strength=0.0)
        fit = replace(fit, richness=richness, judged=learnt.judged)
        return self.with_proposal_of(neighbour, replace(tuning, guide_form=form, fit=fit))

    def _round(self, settings: Settings, tuning: OwnTuning, stream: Stream, team: Team) -> OwnTuning:
        assert tuning.fit is not None
        fit, settled = tuning.fit, tuning.fit.settlement
        space = self.landscape.graph.space
        tuning, walked = self.walk(tuning, settled.walkers, settled.confinement(space), stream, team)
        used = settled.used(walked)
        tuning, variance, whole, local_rate = self.refit(
            counted(tuning, walked), walked, used, settled.labels(walked, space)[:, used], team
        )

        fit = replace(fit, settlement=settled.moved_on(walked), variances=np.append(fit.variances, variance))
        rounds, tuning = len(fit.variances), replace(tuning, fit=fit)
        if rounds >= self.first_judged and rounds % 2 and whole and variance > _PROGRESS * fit.variances[-3]:
            fit = replace(fit, settlement=fit.settlement.cleared(walked, local_rate))
            if variance < _AS_GOOD * fit.judged and fit.pace == 1 and fit.poorer is None:
                fit = replace(fit, cleared=True, pace=2 * _LEAST_PACE)
            tuning = (
                self._after_a_stall(tuning, fit, team)
                if fit.cleared
                else replace(tuning, fit=replace(fit, cleared=True))
            )
        if not _is_done(settings, tuning, variance):
            return tuning
        assert tuning.fit is not None
        judged = fit.judged if variance < _AS_GOOD * fit.judged else variance
        phases, bottoms = len(self.landscape.survey.phases), tuning.fit.settlement.bottoms
        learnt = Learnt(space.sizes, tuning.fit.richness, float(judged), phases, bottoms)
        tuning = replace(tuning, fit=None, learnt=learnt, start_states=settled.survivors(walked))
        return self.fitted(tuning, stream.later(MAX_ITERATIONS // 2), team)

    def _after_a_stall(self, tuning: OwnTuning, fit: Fit, team: Team) -> OwnTuning:
        """Far sites are tried, and then ever wider windows while they pay. Shorter steps then end the fit."""
        assert tuning.guide_form is not None
        if fit.pace < 1:
            return replace(tuning, fit=replace(fit, pace=fit.pace / 2))
        variance, last = float(fit.variances[-2:].mean()), fit.poorer
        best = Fitted(tuning.guide_form, fit.richness, variance, self.demerit(tuning, fit.richness, variance))
        if last is not None and last.demerit < best.demerit:
            best, fit = last, replace(fit, variances=np.empty(0))
        options = [best.richness._replace(far=True)] * (last is None and not best.richness.far)
        if best.richness.windows == fit.richness.windows < self.ansaetze.richest().windows:
            options.append(best.richness._replace(windows=best.richness.windows + 1))
        for richness in options:
            if self.demerit(tuning, richness, best.variance * _BEST_HOPE) < best.demerit:
                form = best.form.within(
                    team.broadcast(self.ansaetze[richness].form), self.landscape.graph.space
                )
                return replace(
                    tuning,
                    guide_form=form,
                    fit=replace(fit, richness=richness, variances=np.empty(0), poorer=best),
                )
        return replace(
            tuning, guide_form=best.form, fit=replace(fit, richness=best.richness, pace=0.5, poorer=None)
        )


def counted(tuning: OwnTuning, trajectories: Trajectories) -> OwnTuning:
    steps = tuning.particle_steps + trajectories.logs.size
    return replace(tuning, iterations=tuning.iterations + len(trajectories.logs), particle_steps=steps)


def _is_done(settings: Settings, tuning: SiteTuning, variance: float) -> bool:
    assert tuning.fit is not None
    # A few walkers hold a well, so the variance does not show how well it is fitted.
    is_fair = (
        variance < _FAIR_VARIANCE and not len(tuning.fit.settlement.bottoms)
    ) or tuning.stage >= _FAIR_ROUNDS
    is_spent = _STEP_COST * tuning.particle_steps > (settings.particles or math.inf) * _USUAL_ITERATIONS
    is_over = tuning.fit.pace < _LEAST_PACE or tuning.stage >= _MOST_ROUNDS
    return is_over or (is_fair and is_spent) or (variance < _NEGLIGIBLE_VARIANCE and tuning.stage > 1)
