"""Responses by forward walking, in excursions that leave the run itself as it was.

An excursion copies the first vector ψ, applies O to it, and iterates both. At later lags it applies O again,
and lets those weights age. It keeps nothing but its readings, so no checkpoint has to know of it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mpimc.interface.family import Family, LocalSum, Pace, Perturbed
from mpimc.interface.propagator import Jump, Propagator, Transitions
from mpimc.parallel.population import Population
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.sampling.arrivals import tiles
from mpimc.sampling.loop import Scheme, add_particles, comb_again, iterate
from mpimc.solver import methods
from mpimc.solver.forward_walking import change_of_basis, sampled_column
from mpimc.solver.run import Run
from mpimc.statistics.lags import Lags

# The weights: ψ, Oψ for the points and for the bins, then O·Oψ and O·ψ of each reading, and the second order.
_PLAIN, _FOR_POINTS, _FOR_BINS, _LATER = range(4)
UNMIXED_SPACINGS = 8  # ten relaxation times
_RIDERS_SHARE = 1 / 8  # of the teeth, beside 1 for ψ, where no weight needs particles of its own


def first_vector(run: Run, unmixed: int) -> np.ndarray:
    """On rank 0. The combination of the main vectors that the first would be without the last mixings."""
    assert run.series is not None
    combination = np.eye(run.series.P.shape[1])[0]
    for mixing in run.series.mixing[-unmixed:] if not run.state.window else ():
        combination = np.linalg.solve(mixing, combination)
        combination /= abs(combination).max()
    return combination * np.copysign(1, combination[0])


class Excursion:
    """For one part of one response."""

    def __init__(self, family: Family, part: Perturbed, pace: Pace, lags: Lags) -> None:
        self._family, self._part, self._pace, self._lags = family, part, pace, lags
        self._kernels, readings = lags.kernels(), np.arange(2 * lags.bins)
        self._is_bin = readings >= lags.bins
        self._integrates = bool(lags.duration) and pace.part_way is None
        self._twice, self._once = _LATER + readings, _LATER + len(readings) + readings
        self._sources = np.where(self._is_bin, _FOR_BINS, _FOR_POINTS)
        self.vectors = vectors_for(lags)
        # When each reading's last O has been applied. The last is that of the second order.
        self._ends = np.r_[
            [np.flatnonzero(row)[-1] for row in self._kernels] + self._is_bin * self._integrates, 0
        ]

    def readings(
        self, run: Population, combination: np.ndarray, scheme: Scheme, stream: Stream, team: Team
    ) -> tuple[np.ndarray, np.ndarray]:
        """Collective. UᵀΨ as [reading, age, moment, test function], and ln of what each was divided by.

        The moments are ψ, the first O alone, the second alone, and both.
        """
        streams = map(stream.later, itertools.count())
        scheme = scheme._replace(propagator=self._pace.propagator, mixer=methods.leave_unmixed)
        population = self._set_out(run, combination, scheme, streams, team)
        steps = self._ends[:, None] + self._lags.ages
        second = [[_PLAIN, _PLAIN, _PLAIN, self.vectors - 1]]
        moments = np.r_[np.c_[0 * self._once, self._sources, self._once, self._twice], second]
        found, logs = np.zeros((*steps.shape, 4, len(combination))), np.zeros(steps.shape)
        log_scale, log_growth, next_sort = 0.0, 0.0, 0
        for n in range(steps.max() + 1):
            now = self._kernels[:, n] if n < self._kernels.shape[1] else 0.0 * self._is_bin
            scheme = scheme._replace(shares=self._shares(steps[:, -1] >= n))
            if (at_once := now * ~(self._is_bin & self._integrates)).any():
                self._apply(
                    population, self._part.first, self._part.imaginary, self._into(at_once), scheme, streams
                )
            if self._integrates:
                scheme = scheme._replace(
                    propagator=_Integrating(self._pace.propagator, self._into(now - at_once))
                )
            step = iterate(population, scheme, next(streams), log_scale, n >= next_sort)
            if n == 0:
                log_growth = -np.log(abs(step.P[0, 0]) + 1e-300)
            for reading, age in np.argwhere(steps == n):
                found[reading, age] = step.P[:, moments[reading]].T
                logs[reading, age] = log_growth
            log_scale, next_sort = step.log_scale, max(next_sort, n + step.sorts_next)
            log_growth += log_scale - np.log(abs(step.mixing[0, 0]))
            # What has been read for the last time would only take teeth.
            population.particles.weights[:, moments[steps[:, -1] == n, 3]] = 0
            population.particles.weights[:, self._once[steps[:-1, -1] == n]] = 0
        found[-1, :, 1:3] = 0
        return found, logs

    def _set_out(
        self, run: Population, combination: np.ndarray, scheme: Scheme, streams: Iterator[Stream], team: Team
    ) -> Population:
        """A population with ψ, and with O and the second order applied to it."""
        population, part = Population(team, self._family.space.bits, self.vectors), self._part
        population.allot(run.total)
        particles = population.particles
        particles.states[:], particles.weights[:] = run.particles.states[:, : particles.words], 0
        for column, share in enumerate(combination):  # in a fixed order, whatever the slice
            particles.weights[:, _PLAIN] += share * run.particles.weights[:, column]
        scheme = scheme._replace(shares=self._shares(self._ends >= 0))
        comb_again(population, scheme, next(streams))
        targets = [_FOR_POINTS, _FOR_BINS]
        if self._pace.part_way is not None:
            step = iterate(population, scheme, next(streams), 0.0, False)
            part_way = self._pace.part_way(float(np.log(abs(step.Q[0, 0] / step.P[0, 0]))))
            self._apply(
                population, part.first, part.imaginary, [(_PLAIN, targets.pop(), 1.0)], scheme, streams
            )
            iterate(population, scheme._replace(propagator=part_way), next(streams), 0.0, False)
        self._apply(
            population, part.first, part.imaginary, [(_PLAIN, n, 1.0) for n in targets], scheme, streams
        )
        if part.second is not None:
            self._apply(population, part.second, False, [(_PLAIN, self.vectors - 1, 1.0)], scheme, streams)
        return population

    def _into(self, weights: np.ndarray) -> list[tuple[int, int, float]]:
        """(source, target, factor) for the readings that have these weights at a lag."""
        return [
            (source, target, weights[n])
            for n in np.flatnonzero(weights)
            for source, target in ((self._sources[n], self._twice[n]), (_PLAIN, self._once[n]))
        ]

    def _shares(self, is_open: np.ndarray) -> np.ndarray:
        """A weight that O took to other states needs teeth of its own. Those that are still 0 get none."""
        shares, part = np.full(self.vectors, _RIDERS_SHARE / self.vectors), self._part
        shares[_PLAIN] = 1
        if part.first.max_entries > 1:
            shares[[_FOR_POINTS, _FOR_BINS]] = 1
            spawned = is_open[:-1] & ~(self._is_bin & self._integrates)
            own = np.where(self._is_bin, 2, 1) * spawned / self._lags.bins
            shares[self._twice] += 2 * own
            shares[self._once] += own / 2
        if part.second is not None and part.second.max_entries > 1:
            shares[-1] = 1 / 2
        return shares

    def _apply(
        self,
        population: Population,
        one: LocalSum,
        imaginary: bool,
        transfers: list[tuple[int, int, float]],
        scheme: Scheme,
        streams: Iterator[Stream],
    ) -> None:
        """Collective. Adds factor × O × source to each target, and keeps every expected weight."""
        particles, spawned, stream = population.particles, population.spare, next(streams)
        part, spawns = np.imag if imaginary else np.real, one.max_entries > 1
        spawned.resize(len(particles) * spawns)
        for start, rows, states in tiles(population):
            tile, arrivals = slice(start, start + len(rows)), states.copy()
            staying, leaving = part(sampled_column(one, states, stream, population.first + start, arrivals))
            weights = particles.weights[tile]
            if spawns:
                leaving = leaving * change_of_basis(self._family, scheme.propagator, states, arrivals)
                spawned.states[tile], spawned.weights[tile] = arrivals, 0
                _transfer(weights, leaving, transfers, spawned.weights[tile])
            _transfer(weights, staying, transfers, weights)
        if spawns:
            add_particles(population, scheme, stream)


def vectors_for(lags: Lags) -> int:
    return _LATER + 4 * lags.bins + 1


def _transfer(
    weights: np.ndarray, elements: np.ndarray, transfers: list[tuple[int, int, float]], out: np.ndarray
) -> None:
    for source, target, factor in transfers:
        out[:, target] += factor * elements * weights[:, source]


class _Integrating(Propagator):
    """After the jump, it applies the mean of O along each particle's path."""

    def __init__(self, inner: Propagator, transfers: list[tuple[int, int, float]]) -> None:
        self._inner, self._transfers, self.guide, self.needs_order = (
            inner,
            transfers,
            inner.guide,
            inner.needs_order,
        )

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        jump, weights = self._inner.jump(population, stream, log_scale), population.particles.weights
        assert jump.path_means is not None
        _transfer(weights, jump.path_means, self._transfers, weights)
        return jump

    def transitions(self, states: np.ndarray, stream: Stream) -> Transitions:
        return self._inner.transitions(states, stream)

    def log_guide(self, rows: np.ndarray) -> np.ndarray:
        return self._inner.log_guide(rows)
