"""What a product of factors adds to the pilot: the fit of its draw, and the length of its jump."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mpimc import csgraph
from mpimc.errors import InputError
from mpimc.families.factors.blocks import BlockMeans, Blocks
from mpimc.families.factors.controls import fit_controls
from mpimc.families.factors.draw_fit import refit_fields, refit_tables
from mpimc.families.factors.draw_kernel import Draw
from mpimc.families.factors.factor import log_sizes
from mpimc.families.factors.features import kinds_of
from mpimc.families.factors.fields import initial_fields
from mpimc.families.factors.propagator import FactorPropagator
from mpimc.families.factors.stack import Stack
from mpimc.families.factors.starts import varied_rows
from mpimc.families.factors.tuning import FactorTuning
from mpimc.interface.propagator import Tests
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.particles.random import Stream
from mpimc.pilot.guide.ansatz import Ansaetze, Richness
from mpimc.pilot.guide.gains import Groups
from mpimc.pilot.guide.newton import Steps
from mpimc.pilot.landscape import Landscape
from mpimc.pilot.search import Chain
from mpimc.pilot.stages import Pilot, Round, counted
from mpimc.pilot.subpopulations import Confinement, Trajectories, walk
from mpimc.pilot.survey import Survey
from mpimc.sites.couplings import couplings_of

_SUBPOPULATIONS = 32
_SHORTEST_WALK, _LONGEST_WALK = 8, 12
_STEPS_PER_TERM = 12  # in a round, where the longest walk allows
_FIELD_ROUNDS = 3  # before the tables take turns with the fields, which are fewer and matter more at first
_HORIZON = 30.0  # steps
_LOCAL_RATE = 10.0  # of a level that decays into the noise within one step
_WINDOW_ENTRIES = 64
_FORBIDDEN = 3.0  # how far below its largest logarithm a factor's zeros count, as a coupling

_MOST_POWER = 15
_JUMP_OVERHEAD = 1.0  # Profiles show the guide, the tests and the comb to cost about one step.
_JUMP_DECAY = 0.8  # of the first mode that is left out, as a logarithm


class FactorPilot(Pilot[FactorTuning]):
    """`known` is what the Landscape takes beyond the stack's own."""

    first_judged = _FIELD_ROUNDS + 4

    def __init__(self, stack: Stack, starts: np.ndarray | None, **known: Any) -> None:
        self._stack, self._space, self._starts = stack, stack.space, starts
        self._potential = [
            (
                new + old,
                np.log(np.where(table == 0, abs(table[table != 0]).min() * np.exp(-_FORBIDDEN), abs(table))),
            )
            for layer in stack.layers
            for new, old, table in layer
            if table.any()
        ]
        packed = None if starts is None else stack.space.pack(starts)
        self.landscape = Landscape(
            graph=stack.graph,
            reversible=stack.is_symmetric,
            heights=self._heights,
            signs=stack.rotation.signs if stack.rotation else None,
            starts=packed,
            survey=Survey(stack.space, self._potential, starts=packed),
            mobile=stack.is_mobile,
            **known,
        )

    def _heights(self, states: np.ndarray) -> np.ndarray:
        """ln of the weight with which each row follows itself."""
        digits, factors = (
            self._space.for_user(states),
            (each for layer in self._stack.layers for each in layer),
        )
        return np.sum(
            [log_sizes(table[tuple(digits[:, [*new, *old]].T)]) for new, old, table in factors if new or old],
            axis=0,
        )

    @functools.cached_property
    def ansaetze(self) -> Ansaetze:  # type: ignore[override]
        stack, states = self._stack, self._space.site_states
        channels = kinds_of(states)
        couplings = couplings_of(self._space, channels, self._potential, [], stack.laws.counts)
        symmetries = [each for each in stack.graph.symmetries if self._keeps_starts(each.apply)]
        return Ansaetze(self._space, channels, couplings, symmetries, powers=True)

    def _keeps_starts(self, image: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether the fits may be held to a symmetry. It must keep the starts' counts, and a user's guide."""
        starts, laws = self._starts, self._stack.laws
        return self._space.functions["guide"] is None and (
            starts is None or bool(laws.agree(image(starts), starts).all())
        )

    def outset(self, stream: Stream, team: Team) -> tuple[FactorTuning, Richness]:
        """Walks with the plain factors, to find living rows and the pattern in which the sites order."""
        stack, starts = self._stack, self._starts
        rows = self._space.pack(stack.graph.ordered_layers() if starts is None else starts)
        count = max(_SUBPOPULATIONS, len(rows) * 5 // 4 if starts is None else len(rows))
        origins = np.arange(count) % len(rows)
        walkers = np.repeat(rows[origins], LANES, axis=0)
        if starts is None:
            varied = varied_rows(self._space, count // 5 * LANES, stream)
            walkers[-len(varied) :] = varied
        trajectories = walk(self.propagator(FactorTuning()).step, walkers, _SHORTEST_WALK, stream, team)
        if starts is not None and len(lost := np.setdiff1d(origins, origins[trajectories.living])):
            name = "the start" if len(starts) == 1 else f"start[{lost[0]}]"
            raise InputError(f"no layer can follow {name}, or too few of those tried for any to be found")

        walkers, tables = _living_walkers(trajectories), stack.plain_sampler.draw.tables
        means = BlockMeans(self._space, Blocks(stack.closeness), self._patterns(walkers))
        permutations = [each for each in stack.graph.state_symmetries if self._keeps_starts(each.take)]
        fields, ties = initial_fields(means, stack.influences, tables, permutations)
        tuning = FactorTuning(
            features=means.features,
            draw=Draw(tables, fields),
            draw_ties=ties,
            start_states=walkers,
            sign=self.sign,
        )
        return counted(tuning, trajectories), self.ansaetze.richest(_WINDOW_ENTRIES)

    def with_proposal_of(self, neighbour: FactorTuning, tuning: FactorTuning) -> FactorTuning:
        """Only its fields. Its tables might forbid a state that these factors allow."""
        own, theirs, ties = tuning.draw, neighbour.draw, tuning.draw_ties
        if not (own and theirs and ties and tuning.features and neighbour.features):
            return tuning
        forms: Any = ((*tuning.features, *own.fields[:2]), (*neighbour.features, *theirs.fields[:2]))
        if not all(map(np.array_equal, *forms)):
            return tuning
        coefficients = ties.fields.averaged(theirs.fields.coefficients).astype(np.float32)
        return replace(tuning, draw=own._replace(fields=own.fields._replace(coefficients=coefficients)))

    @property
    def sign(self) -> float:
        return self._stack.rotation.overall if self._stack.rotation else 1.0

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

    def propagator(self, tuning: FactorTuning) -> FactorPropagator:
        sampler = tuning.sampler(self._stack)
        tests = None if tuning.test_form is None else tuning.test_form.on(self._space)
        return FactorPropagator(
            self._stack, sampler, self.guide(tuning), tuning.power, tests, tuning.controls
        )

    def walk(
        self,
        tuning: FactorTuning,
        walkers: np.ndarray,
        confinement: Confinement | None,
        stream: Stream,
        team: Team,
    ) -> tuple[FactorTuning, Trajectories]:
        assert tuning.draw is not None
        wanted = math.ceil(_STEPS_PER_TERM * len(tuning.draw.fields.rows) / len(walkers))
        length = min(max(wanted, _SHORTEST_WALK), _LONGEST_WALK)
        return tuning, walk(self.propagator(tuning).step, walkers, length, stream, team, LANES, confinement)

    def refit(
        self,
        tuning: FactorTuning,
        trajectories: Trajectories,
        used: np.ndarray,
        labels: np.ndarray,
        team: Team,
    ) -> Round[FactorTuning]:
        """The guide for the draw as it is, and then the draw for that guide."""
        fit, ties, sampler = tuning.fit, tuning.draw_ties, tuning.sampler(self._stack)
        assert fit is not None and ties is not None
        steps = Steps.along(trajectories.of(used), Groups(labels), _HORIZON, self.landscape.reversible)
        guide, changes, whole = self.refit_guide(tuning, steps, team)
        logs, variance = np.zeros(trajectories.logs.shape), steps.groups.variance(trajectories.logs[:, used])
        logs[:, used] = steps.groups.deviations(trajectories.logs[:, used] + changes)
        trajectories, rounds = trajectories._replace(logs=logs), len(fit.variances) + 1
        if rounds > _FIELD_ROUNDS and rounds % 2 == 0:
            draw = refit_tables(sampler, trajectories, ties.tables, fit.pace, team)
        else:
            draw = refit_fields(sampler, trajectories, ties.fields, fit.pace, team)
        return Round(replace(tuning, draw=draw, guide_form=guide.form), variance, whole, _LOCAL_RATE)

    def fitted(self, tuning: FactorTuning, stream: Stream, team: Team) -> FactorTuning:
        return replace(tuning, draw_ties=None)

    def chain(self, tuning: FactorTuning) -> Chain:
        """The walk with |A|, one step at a time."""
        sampler, guide = tuning.sampler(self._stack).without_signs(), self.guide(tuning)
        propagator = FactorPropagator(self._stack, sampler, guide)
        return Chain.on(self.landscape, propagator=propagator, jump_cost=sampler.cost + 2 * guide.cost)

    def concluded(self, tuning: FactorTuning, stream: Stream, team: Team) -> FactorTuning:
        """Chooses how many steps make a jump, and fits the control variates for that."""
        assert tuning.rates is not None and tuning.test_form is not None and tuning.start_states is not None
        _, trajectories = self.walk(tuning, tuning.start_states, None, stream, team)
        sampler, guide, tests = (
            tuning.sampler(self._stack),
            self.guide(tuning),
            tuning.test_form.on(self._space),
        )
        # Where signs remain they must cancel after every step. The modes that were found are then those of
        # |A|, so only vectors that are never renewed can be trusted to find the leading ones of A.
        is_positive = self._stack.rotation is not None
        power = _power(tuning.rates, trajectories, tests) if is_positive else 1
        return replace(
            counted(tuning, trajectories).with_jump_scaled(power),
            power=power,
            renews_trials=is_positive,
            jump_cost=power * sampler.cost + 2 * guide.cost,
            controls=fit_controls(sampler, guide, tests, trajectories, power, team)
            if len(tuning.rates) > 2
            else None,
            ready=True,
        )


def _living_walkers(trajectories: Trajectories) -> np.ndarray:
    """Subpopulations that never took a step give way to copies of others."""
    living = trajectories.living
    if not living.any():
        raise InputError("the weights forbid every layer that was tried; give a start that layers can follow")
    sources = np.where(living, np.arange(len(living)), np.resize(np.flatnonzero(living), len(living)))
    return trajectories.walkers.reshape(len(living), LANES, -1)[sources].reshape(trajectories.walkers.shape)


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


def _power(rates: np.ndarray, trajectories: Trajectories, tests: Tests) -> int:
    """The cheapest odd number of steps that loses neither the modes nor their phases."""
    before, after = (
        tests(states.reshape(trajectories.logs.size, -1))
        for states in (trajectories.parents, trajectories.arrivals)
    )
    step = np.linalg.lstsq(before @ before.T, before @ after.T)[0]
    turn = np.arcsin(abs(np.sin(np.angle(np.linalg.eigvals(step))))).max()
    decay = rates[-1] if len(rates) > 2 else 0.0
    # Without a comb, p steps raise the noise by 1 + p × variance / 2, and each costs 1 + overhead / p.
    cheapest = math.sqrt(
        Groups.of_subpopulations(trajectories.logs).variance(trajectories.logs) / (2 * _JUMP_OVERHEAD)
    )
    share = max(cheapest, decay / _JUMP_DECAY, turn, 1 / _MOST_POWER)
    return max(1, (int(1 / share) - 1) // 2 * 2 + 1)
