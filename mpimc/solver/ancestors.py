"""Forward walking for diagonal sums, with every tick of an excursion as an origin.

What a particle remembers of an ancestor is weighed by all that ancestor's descendants, and so by the left
eigenvector. One record serves any number of sums, ages and lags.
"""

from dataclasses import replace

import numpy as np

from mpimc.interface.family import Family, Pace, Perturbed
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.tuning import Tuning
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.sampling.loop import Scheme
from mpimc.sites.terms.diagonals import Diagonals, is_simple
from mpimc.solver.excursions import Excursion
from mpimc.solver.forward_walking import sampled_column
from mpimc.solver.lineages import Lineages
from mpimc.statistics.lags import BLOCKS, Ages, Lags
from mpimc.statistics.question import Question

_EXACT_BITS = 52  # of a float, in which whole numbers add without rounding
_FEATURES_AT_ONCE = 2**17
# How many times more particles a level may take as a trial vector than on its own, if it lies on rare states.
_MOST_WASTE = 100
_DISTINCT_ANCESTORS, _NANOSECONDS_A_VECTOR = 4, 120  # for one particle, over all ages
# Forward-walking weights cancel where particles meet, which a higher level may need. So many cost little.
_CHEAP_WEIGHTS = 64
_FEWER_FOR_POINTS, _FEWEST_TEETH = 4, 500  # such a step costs several of a plain one


def has_lineages(family: Family, question: Question) -> bool:
    """Whether each particle has one arrival, and nothing has to cancel."""
    return any(family.clock(question.tuning)) and not question.structure.sign_problem


def planned_ages(family: Family, question: Question) -> Ages | None:
    """For those expectation values that can be read from the ancestors."""
    tuning, sums = question.tuning, {n: one for n, one in family.expectations().items() if is_simple(one)}
    if not (sums and has_lineages(family, question)) or _waste(tuning) > _MOST_WASTE:
        return None
    assert tuning.rates is not None
    if tuning.has_wells and len(tuning.rates) > 2:  # which the first vector may leave
        return None
    k, diagonals = len(tuning.rates) - 1, Diagonals.of(list(sums.values()))
    cost = _DISTINCT_ANCESTORS * diagonals.cost(k * k) + _NANOSECONDS_A_VECTOR * k
    relaxation, rate = question.trial_relaxations.max(), question.rates.max()
    ages = Ages.planned(list(sums), relaxation, rate, k > 1, cost / tuning.jump_cost)
    has_signs = question.eigenpairs > 1 or tuning.sector_basis is not None
    return replace(ages, also_carried=has_signs * (_CHEAP_WEIGHTS // k))


def _waste(tuning: Tuning) -> float:
    assert tuning.trial_weights is not None
    sizes = abs(tuning.trial_weights) / np.maximum(abs(tuning.trial_weights).sum(axis=0), 1e-300)
    return float((sizes**2 / np.maximum(sizes[:, :1], 1e-100)).sum(axis=0).max())


class Averaging:
    """For expectation values. A particle remembers its ancestors' states."""

    def __init__(self, family: Family, propagator: Propagator, trial_functions: Tests, plan: Ages) -> None:
        self._propagator, self._trial_functions, self._plan = propagator, trial_functions, plan
        sums = family.expectations()
        self._diagonals, self._words = Diagonals.of([sums[name] for name in plan.names]), family.space.words

    def readings(
        self, run: Population, combination: np.ndarray, scheme: Scheme, stream: Stream, team: Team
    ) -> tuple[np.ndarray, np.ndarray]:
        """Collective. Uᵀ Aᵃ O Aᵃ Φ for the trial vectors Φ, and ln of what each block was divided by.

        The axes are [block, age, part, test function, vector], and the first part is that of O = 1.
        """
        plan, k, words, depth = self._plan, len(combination), self._words, self._plan.depth + 1
        lineages = Lineages(run, combination, depth * words, stream, team, plan.depth * plan.tick)
        sums, logs = np.zeros((BLOCKS, len(plan.ages), self._diagonals.count, k, k)), np.zeros(BLOCKS)

        def ancestors(age: int) -> np.ndarray:
            first = (lineages.steps // plan.tick - age) % depth * words
            return lineages.memory[:, first : first + words]

        for tick in range(plan.length // plan.tick + 1):
            for _ in range(plan.tick * (tick > 0)):
                lineages.jump(self._propagator)
                lineages.comb()
            ancestors(0)[:] = lineages.states
            block, within = divmod(tick - plan.depth - 1, plan.oldest)
            if block >= 0 and within == 0:
                logs[block] = lineages.begin_block()
            if block >= 0 and (plan.oldest - 1 - within) % plan.every == 0:
                tests = scheme.tests(np.ascontiguousarray(lineages.states))[:k] * lineages.signs
                # Whole numbers add exactly, however the ranks split an ancestor's descendants.
                bits = (_EXACT_BITS - (run.total * self._diagonals.largest).bit_length()) // 2
                unit = lineages.unit_for(tests, bits)
                tests = np.rint(tests / unit)
                for n, age in enumerate(plan.ages.tolist()):
                    found = self._read(lineages, tests, ancestors(age), ancestors(age * (1 + (k > 1))), bits)
                    sums[block, n] += found * (unit * lineages.weight)
        parts = self._diagonals.sums_of(np.moveaxis(sums, 2, 0).reshape(self._diagonals.count, -1))
        return np.moveaxis(parts.reshape(-1, BLOCKS, len(plan.ages), k, k), 0, 2), logs

    def _read(
        self, lineages: Lineages, tests: np.ndarray, origins: np.ndarray, sources: np.ndarray, bits: int
    ) -> np.ndarray:
        """[feature, test function, vector]. The descendants of one ancestor lie side by side."""
        k, is_new = len(tests), np.arange(len(origins)) == 0
        for column in (*origins.T, *(sources.T if k > 1 else ())):
            is_new[1:] |= column[1:] != column[:-1]
        firsts = np.flatnonzero(is_new)
        trials = self._trial_functions(sources[firsts])[:k] if k > 1 else np.ones((1, len(firsts)))
        unit, origins = lineages.unit_for(trials, bits), origins[firsts]
        tests, trials = np.add.reduceat(tests, firsts, axis=1), np.rint(trials / unit)
        found = np.zeros((self._diagonals.count, k * k))
        for start in range(0, len(firsts), step := max(_FEATURES_AT_ONCE // len(found), 512)):
            tile = slice(start, start + step)
            factors = (tests[:, None, tile] * trials[:, tile]).reshape(k * k, -1)
            found += self._diagonals.features(origins[tile]) @ factors.T
        return unit * lineages.team.sum(found.astype(np.int64)).reshape(-1, k, k)


class Correlating:
    """For one part of a response. A particle remembers O, and its integral so far.

    An O that hops has no value at a point in time. Its mean over the last tick stands for that in the bins.
    """

    def __init__(self, part: Perturbed, pace: Pace, lags: Lags) -> None:
        self._part, self._propagator, self._lags = part, pace.propagator, lags
        self._hops = pace.beyond_hops is not None

    def readings(
        self, run: Population, combination: np.ndarray, scheme: Scheme, stream: Stream, team: Team
    ) -> tuple[np.ndarray, np.ndarray]:
        """Collective. As those of solver.excursions.Excursion."""
        lags, k, tick = self._lags, len(combination), self._lags.tick
        edges, ages = lags.edges // tick, lags.ages // tick
        depth = int(edges[-1] + ages[-1]) + 1
        lineages = Lineages(run, combination, 2 * depth + 1, stream, team, depth * tick)
        # Columns of the table below: 1, then O and its integral by how many ticks ago they were.
        products, log_growth = np.zeros((k, 1 + len(ages), 1 + 2 * depth)), 0.0
        for now in range(2 * depth):
            for _ in range(tick):
                means = lineages.jump(self._propagator)
                lineages.memory.view(float)[:, -1] += self._values(lineages) if means is None else means
                lineages.comb()
            memory = lineages.memory.view(float)
            last_tick = (memory[:, -1] - memory[:, depth + (now - 1) % depth]) / tick
            memory[:, now % depth] = last_tick if self._hops else self._values(lineages)
            memory[:, depth + now % depth] = memory[:, -1]
            if now == depth:
                log_growth = lineages.begin_block()
            if now >= depth:
                tests = (scheme.tests(np.ascontiguousarray(lineages.states))[:k] * lineages.signs).T
                slots, ones = (now - np.arange(depth)) % depth, np.ones((len(memory), 1))
                later = tests[:, :, None] * np.hstack([ones, memory[:, slots[ages]]])[:, None]
                found = lineages.products(later.reshape(len(later), -1), np.hstack([ones, memory[:, :-1]]))
                products += lineages.weight * found[:, np.r_[0, 1 + slots, 1 + depth + slots]].reshape(
                    products.shape
                )
        return self._moments(products, edges, ages), np.full((2 * lags.bins + 1, len(ages)), log_growth)

    def _values(self, lineages: Lineages) -> np.ndarray:
        states = np.ascontiguousarray(lineages.states)
        diagonal = sampled_column(self._part.first, states, Stream(0, 0, 0), 0, states.copy())[0]
        return diagonal.imag if self._part.imaginary else diagonal.real

    def _moments(self, products: np.ndarray, edges: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The later O is the one at a point in time. The earlier one is a point too, or a bin's integral."""
        found = np.zeros((2 * len(edges) - 1, len(ages), 4, len(products)))
        for n, age in enumerate(ages):
            plain = products[:, [0, 1 + n]].T  # [column, without or with the later O, test function]
            values, integrals = np.split(plain[1:], 2)
            earlier = np.concatenate([values[age + edges[:-1]], -np.diff(integrals[age + edges], axis=0)])
            found[:, n, 0], found[:-1, n, 2] = plain[0]
            found[:-1, n, 1], found[:-1, n, 3] = earlier.swapaxes(0, 1)
        if self._hops:  # the first bin is the last tick itself, which has each pair of times twice
            found[len(edges) - 1, :, 1::2] /= 2
        return found


class Winding:
    """For an O that only hops as the walk does. Its integral is that of the hops along each line.

    The correlation at points in time, and the second order, come from an Excursion with fewer particles.
    """

    def __init__(self, family: Family, part: Perturbed, pace: Pace, lags: Lags) -> None:
        self._bins, self._integrals = slice(lags.bins, -1), Correlating(part, pace, lags)
        self._points = Excursion(family, part._replace(second=pace.beyond_hops), pace, lags)

    def readings(
        self, run: Population, combination: np.ndarray, scheme: Scheme, stream: Stream, team: Team
    ) -> tuple[np.ndarray, np.ndarray]:
        """Collective."""
        fewer = scheme._replace(
            teeth=max(scheme.teeth // _FEWER_FOR_POINTS, min(scheme.teeth, _FEWEST_TEETH))
        )
        found, logs = self._points.readings(run, combination, fewer, stream.branch(0), team)
        integrals, their_logs = self._integrals.readings(run, combination, scheme, stream, team)
        found[self._bins], logs[self._bins] = integrals[self._bins], their_logs[self._bins]
        return found, logs


def excursion_for(
    family: Family, question: Question, name: str, part: Perturbed
) -> Winding | Correlating | Excursion:
    """The most precise kind that serves."""
    assert question.lags is not None
    pace = family.pace(question.tuning, name, part)
    if pace.beyond_hops is not None:
        return Winding(family, part, pace, question.lags)
    if part.first.max_entries == 1 and part.second is None and has_lineages(family, question):
        return Correlating(part, pace, question.lags)
    return Excursion(family, part, pace, question.lags)
