"""The pilot's own stages: an outset, rounds of fits, and after the search for modes the jump's length."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpimc import csgraph
from mpimc.errors import InputError
from mpimc.families.factors.blocks import BlockMeans, Blocks
from mpimc.families.factors.controls import fit_controls
from mpimc.families.factors.draw_fit import last_step, refit_fields, refit_tables
from mpimc.families.factors.draw_kernel import Draw
from mpimc.families.factors.guide_fit import refit_guide
from mpimc.families.factors.phases import unvisited
from mpimc.families.factors.sampler import no_guide
from mpimc.families.factors.stack import Stack
from mpimc.families.factors.starts import varied_rows
from mpimc.families.factors.terms import outline_terms
from mpimc.families.factors.trail import Trail, walk
from mpimc.families.factors.tuning import FactorTuning
from mpimc.interface.propagator import Tests
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.settings import Settings

_TROOPS = 32
_SHORTEST_WALK, _LONGEST_WALK = 8, 12
_STEPS_PER_TERM = 12  # in a round, where the longest walk allows
_FIELD_ROUNDS = 3  # before the tables take turns with the fields, which are fewer and matter more at first
_PROGRESS = 0.95  # If two rounds leave more of the variance than this, the fits are down to their own noise.
_LEAST_PACE = 0.25
_MOST_ROUNDS = 40
# A fitted step costs as much as so many of a run's. The fits cost no more than the run, once they are fair.
_STEP_COST, _FAIR_VARIANCE, _FAIR_ROUNDS = 8, 0.02, 11
_USUAL_ITERATIONS = 1000  # not the run's own, so that an extended run has the bits of a longer one
_NEGLIGIBLE_VARIANCE = 1e-5

_MOST_POWER = 15
_JUMP_OVERHEAD = 1.0  # Profiles show the guide, the tests and the comb to cost about one step.
_JUMP_DECAY = 0.8  # of the first mode that is left out, as a logarithm


class Pilot:
    """Each method is a collective stage."""

    def __init__(self, stack: Stack, starts: np.ndarray | None, settings: Settings, team: Team) -> None:
        assert settings.seed is not None
        self._starts = starts
        self._run_steps = (settings.particles or math.inf) * _USUAL_ITERATIONS
        self._stack, self._space, self._team, self._seed = stack, stack.space, team, settings.seed

    def outset(self) -> FactorTuning:
        """Walks with the plain factors, to find living rows and the pattern in which the sites order."""
        stack, starts, stream = self._stack, self._starts, Stream(self._seed, MAX_RUNS, 0)
        rows = stack.ordered_rows if starts is None else self._space.pack(starts)
        troops = max(_TROOPS, len(rows) * 5 // 4) if starts is None else max(_TROOPS, len(rows))
        origins = np.arange(troops) % len(rows)
        walkers = np.repeat(rows[origins], LANES, axis=0)
        if starts is None:
            varied = varied_rows(self._space, troops // 5 * LANES, stream)
            walkers[-len(varied) :] = varied
        trail = walk(
            stack.plain_sampler,
            no_guide(self._space),
            stack.ordered_rows,
            walkers,
            _SHORTEST_WALK,
            stream,
            self._team,
        )
        if starts is not None and len(lost := np.setdiff1d(origins, origins[trail.living_troops])):
            name = "the start" if len(starts) == 1 else f"start[{lost[0]}]"
            raise InputError(f"no layer can follow {name}, or too few of those tried for any to be found")

        means = BlockMeans(self._space, Blocks(stack.closeness), self._patterns(_living_walkers(trail)))
        tables = stack.plain_sampler.draw.tables
        fields, guide_terms, likeness = outline_terms(means, stack.influences, tables, self._permutations())
        tuning = FactorTuning(
            features=means.features,
            draw=Draw(tables, fields),
            guide_terms=guide_terms,
            likeness=likeness,
            variances=np.empty(0),
        )
        return _after(tuning, trail)

    def _permutations(self) -> list[np.ndarray]:
        """Of the site states: the symmetries that keep the starts' counts. A user's guide may have none."""
        if self._space.functions["guide"] is not None:
            return []
        starts, laws = self._starts, self._stack.laws
        found = self._stack.graph.state_symmetries
        return [each for each in found if starts is None or laws.agree(each[starts], starts).all()]

    def _patterns(self, walkers: np.ndarray) -> np.ndarray:
        """Signs under which blocks' sums vary slowly: uniform, as neighbours agree, and as is conserved."""
        rows, (first, second) = self._space.for_user(walkers), self._stack.graph.edges.T
        shares = np.array([(rows == state).mean(axis=0) for state in range(self._space.site_states)])
        agreement = (rows[:, first] == rows[:, second]).mean(axis=0) - (
            shares[:, first] * shares[:, second]
        ).sum(axis=0)
        patterns = [np.ones(self._space.sites), _strongest_signs(first, second, agreement, self._space.sites)]
        patterns += [np.where(law[:, 1] < 0, -1, 1) for law in self._stack.laws.counts[:1]]
        return np.unique([pattern * pattern[0] for pattern in patterns], axis=0)[::-1]

    def _walk(self, tuning: FactorTuning) -> Trail:
        assert tuning.start_states is not None and tuning.draw is not None
        stack, walkers = self._stack, tuning.start_states
        wanted = math.ceil(_STEPS_PER_TERM * len(tuning.draw.fields.rows) / len(walkers))
        length = min(max(wanted, _SHORTEST_WALK), _LONGEST_WALK)
        sampler, guide = tuning.sampler(stack), tuning.fitted_guide(stack)
        stream = Stream(self._seed, MAX_RUNS + tuning.stage, 0)
        return walk(sampler, guide, stack.ordered_rows, walkers, length, stream, self._team)

    def _lost_rows(self, walkers: np.ndarray) -> np.ndarray:
        """The ordered rows that best follow themselves, if no walker is near them.

        A draw that is not yet fitted can lose even the stable phase, if no single site gains by joining it.
        """
        rows = self._stack.ordered_rows
        if self._starts is not None or not len(rows):
            return walkers[:0]
        digits = self._space.for_user(rows)
        logs = np.sum(
            [
                np.log(abs(table[tuple(digits[:, [*new, *old]].T)]) + 1e-300)
                for layer in self._stack.layers
                for new, old, table in layer
                if new or old
            ],
            axis=0,
        )
        return rows[np.isclose(logs, logs.max()) & unvisited(rows, walkers)][: _TROOPS // 4]

    def refit(self, tuning: FactorTuning) -> FactorTuning:
        """One round: the guide for the draw as it is, and then the draw for that guide."""
        assert tuning.variances is not None and tuning.likeness is not None
        likeness, pace, team = tuning.likeness, tuning.pace, self._team
        walkers = tuning.start_states
        assert walkers is not None
        lost = self._lost_rows(walkers) if len(tuning.variances) < _FAIR_ROUNDS else walkers[:0]
        walkers = np.r_[np.repeat(lost, LANES, axis=0), walkers[len(lost) * LANES :]]
        sampler, trail = tuning.sampler(self._stack), self._walk(replace(tuning, start_states=walkers))
        variances = np.append(tuning.variances, trail.variance)
        tuning = _after(tuning, trail)
        rows, _ = next(last_step(sampler, trail))
        sizes = (rows[::2] ** 2).mean(axis=1)
        guide, trail = refit_guide(tuning.fitted_guide(self._stack), trail, sizes, likeness.guide, pace, team)
        if len(variances) > _FIELD_ROUNDS and len(variances) % 2 == 0:
            draw = refit_tables(sampler, trail, likeness.tables, pace, team)
        else:
            draw = refit_fields(sampler, trail, likeness.fields, pace, team)
        # A few walkers hold a phase that was lost, so the variance does not show how well it is fitted.
        lost_a_phase = tuning.lost_a_phase or bool(len(lost))
        is_fair = (variances[-1] < _FAIR_VARIANCE and not lost_a_phase) or len(variances) >= _FAIR_ROUNDS
        is_spent = is_fair and not len(lost) and _STEP_COST * tuning.particle_steps > self._run_steps
        pace = 0.0 if is_spent else _next_pace(pace, variances)
        return replace(
            tuning,
            draw=draw,
            guide_terms=guide.terms,
            guide_strength=guide.strength,
            variances=variances,
            lost_a_phase=lost_a_phase,
            likeness=likeness if pace else None,
            pace=pace,
        )

    def conclude(self, tuning: FactorTuning, tests: Tests) -> FactorTuning:
        """Chooses how many steps make a jump, and fits the control variates for that."""
        assert tuning.rates is not None
        trail, rates = self._walk(tuning), tuning.rates
        sampler, guide = tuning.sampler(self._stack), tuning.fitted_guide(self._stack)
        # Where signs remain they must cancel after every step. The modes that were found are then those of
        # |A|, so only vectors that are never seeded afresh can be trusted to find the leading ones of A.
        is_positive = self._stack.rotation is not None
        power = _power(rates, trail, tests) if is_positive else 1
        return replace(
            _after(tuning, trail).with_jump_scaled(power),
            power=power,
            renews_trials=is_positive,
            jump_cost=power * sampler.cost + 2 * guide.cost,
            controls=fit_controls(sampler, guide, tests, trail, power, self._team)
            if len(rates) > 2
            else None,
            ready=True,
        )


def _after(tuning: FactorTuning, trail: Trail) -> FactorTuning:
    return replace(
        tuning,
        stage=tuning.stage + 1,
        iterations=tuning.iterations + len(trail.logs),
        particle_steps=tuning.particle_steps + trail.logs.size,
        start_states=_living_walkers(trail),
    )


def _living_walkers(trail: Trail) -> np.ndarray:
    """Troops that never took a step give way to copies of others."""
    living = trail.living_troops
    if not living.any():
        raise InputError("the weights forbid every layer that was tried; give a start that layers can follow")
    troops = np.where(living, np.arange(len(living)), np.resize(np.flatnonzero(living), len(living)))
    return trail.walkers.reshape(len(living), LANES, -1)[troops].reshape(trail.walkers.shape)


def _strongest_signs(first: np.ndarray, second: np.ndarray, agreement: np.ndarray, sites: int) -> np.ndarray:
    """A sign for each site, which follows the strongest agreements and disagreements that make no loop."""
    tree = csgraph.minimum_spanning_tree(
        sparse.csr_array((2 - abs(agreement), (first, second)), (sites, sites))
    )
    edges = sparse.csr_array((agreement, (first, second)), (sites, sites))
    opposed = {*zip(*(edges + edges.T < 0).nonzero(), strict=True)}
    signs, (order, parents) = np.ones(sites), csgraph.breadth_first_order(tree, 0, directed=False)
    for site in order[1:]:
        signs[site] = -signs[parents[site]] if (site, parents[site]) in opposed else signs[parents[site]]
    return signs


def _next_pace(pace: float, variances: np.ndarray) -> float:
    """Smaller steps average out the noise of the fits, once that is what holds them back."""
    rounds = len(variances)
    if rounds > _FIELD_ROUNDS + 2 and rounds % 2 and variances[-1] > _PROGRESS * variances[-3]:
        pace /= 2
    return (
        pace
        if pace >= _LEAST_PACE and rounds < _MOST_ROUNDS and variances[-1] > _NEGLIGIBLE_VARIANCE
        else 0.0
    )


def _power(rates: np.ndarray, trail: Trail, tests: Tests) -> int:
    """The cheapest odd number of steps that loses neither the modes nor their phases."""
    before, after = (tests(states.reshape(trail.logs.size, -1)) for states in (trail.parents, trail.arrivals))
    step = np.linalg.lstsq(before @ before.T, before @ after.T)[0]
    turn = np.arcsin(abs(np.sin(np.angle(np.linalg.eigvals(step))))).max()
    decay = rates[-1] if len(rates) > 2 else 0.0
    # Without a comb, p steps raise the noise by 1 + p × variance / 2, and each costs 1 + overhead / p.
    cheapest = math.sqrt(trail.variance / (2 * _JUMP_OVERHEAD))
    share = max(cheapest, decay / _JUMP_DECAY, turn, 1 / _MOST_POWER)
    return max(1, (int(1 / share) - 1) // 2 * 2 + 1)
