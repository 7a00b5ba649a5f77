"""The search for wells: regions that hold a leading eigenvector, but that a walk would not find."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimc.interface.columns import ColumnSource
from mpimc.interface.propagator import Propagator
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.particles.random import Purpose, Stream
from mpimc.pilot.columns.discs import Discs, discs_of
from mpimc.pilot.columns.tuning import Wells
from mpimc.pilot.subpopulations import Trajectories, step_of, walk
from mpimc.states.index import StateIndex

_SUBPOPULATIONS = 64
_SWEEPS, _FEWEST_STEPS, _MOST_STEPS = 24, 128, 1024  # steps for each bit of a state, and their limits
_FEWEST_CHAINS, _MOST_CHAINS = 4, 256  # for each aim
_HOTTEST, _COLDEST = 4.0, 0.02  # in units of the usual change that a step makes
_PIECE, _BLOCKS = 8, 8  # steps that are walked at once, and the blocks that give a growth's error
_MILD = 0.05  # a faster dephasing is no perturbation, whatever the gap
_DEAD = -700.0  # stands for ln 0


class Survey(NamedTuple):
    deep: np.ndarray  # distinct states at the bottom of wells, the most promising first
    remote: np.ndarray  # states far from the start and from each other
    far_end: np.ndarray
    listed: int  # columns


def steps_for(bits: int, affordable: int) -> int:
    return int(np.clip(min(_SWEEPS * bits, affordable), _FEWEST_STEPS, _MOST_STEPS))


def bits_of(states: np.ndarray, bits: int) -> np.ndarray:
    return np.unpackbits(np.ascontiguousarray(states).view(np.uint8), axis=-1, count=bits, bitorder="little")


def survey(source: ColumnSource, unit: float, columns: int, stream: Stream) -> Survey:
    """Anneals chains of states towards several aims, listing about so many `columns`.

    They move only along matrix elements, so they stay among the states that the start leads to.
    """
    sign, shift = -1.0 if source.which == "lowest" else 1.0, (source.shift or 0.0) / unit

    def height(discs: Discs) -> np.ndarray:
        return abs(discs.centres - shift) if source.which == "magnitude" else sign * discs.centres

    def aims(states: np.ndarray, discs: Discs) -> np.ndarray:
        """Depth with and without hopping, the spectrum's far end, and directions that ignore the elements."""
        ones, size = np.bitwise_count(states).sum(axis=1, dtype=float), np.log1p(states[:, -1].astype(float))
        centres, radii = height(discs), discs.radii
        every = np.array(
            [centres + radii, centres, radii - sign * discs.centres, ones, -ones, size, -size, 0 * size]
        )
        return every[aim, np.arange(len(aim))]

    kinds = 8
    steps = steps_for(source.space.bits, columns // (2 * kinds * _FEWEST_CHAINS))
    chains = int(np.clip(columns // (2 * steps * kinds), _FEWEST_CHAINS, _MOST_CHAINS))
    aim, start = np.repeat(np.arange(kinds), chains), source.starts
    states = start[(stream.uniforms(Purpose.START, 0, len(aim)) * len(start)).astype(int)]
    far_end, usual = np.full(2, np.inf), np.zeros(kinds)
    # The first third of the steps takes every move, to forget the start.
    temperatures = np.r_[np.full(steps // 3, np.inf), np.geomspace(_HOTTEST, _COLDEST, steps - steps // 3)]
    for step, temperature in enumerate(temperatures):
        picks, chances = (
            stream._replace(iteration=step).uniforms(Purpose.JUMP, 0, len(aim), n) for n in range(2)
        )
        here = discs_of(source, states, unit, picks)
        there = discs_of(source, here.neighbours, unit)
        gains = aims(here.neighbours, there) - aims(states, here)
        if temperature == np.inf:
            usual += abs(gains).reshape(kinds, chains).mean(axis=1) / (steps // 3)
            # A dead end would hold its chain for good, and a strict alternation would keep all on one side.
            taken = (there.radii > 0) & (chances > 0.1)
        else:
            taken = gains >= temperature * usual[aim] * np.log(chances + 1e-300)
        states = np.where(taken[:, None], here.neighbours, states)
        for discs in (here, there):
            far_end = np.minimum(
                far_end, [(sign * discs.centres - discs.radii).min(), (sign * discs.centres).min()]
            )
    depths = aims(states, discs_of(source, states, unit)).reshape(kinds, chains)
    by_aim = states.reshape(kinds, chains, -1)
    ranked = np.take_along_axis(by_aim[:2], np.argsort(-depths[:2], kind="stable")[:, :, None], axis=1)
    deep, remote = (distinct(np.concatenate(part.swapaxes(0, 1))) for part in (ranked, by_aim[3:]))
    return Survey(deep, remote, far_end, 2 * steps * len(aim))


def distinct(states: np.ndarray) -> np.ndarray:
    return StateIndex(np.ascontiguousarray(states)).states


def founders_of(found: Survey, start: np.ndarray) -> np.ndarray:
    """A state for each subpopulation."""
    own = start[:: len(start) // (_SUBPOPULATIONS // 8) + 1]
    return np.resize(
        np.concatenate([own, found.deep[: _SUBPOPULATIONS // 2], found.remote])[:_SUBPOPULATIONS],
        (_SUBPOPULATIONS, own.shape[1]),
    )


def most_visited(wells: Wells, count: int) -> np.ndarray:
    """The distinct states with the most walkers. Where all have one, the fastest wells' come first."""
    walkers = np.concatenate(wells.states[np.argsort(-wells.log_growths, kind="stable")])
    states, firsts, visits = np.unique(walkers, axis=0, return_index=True, return_counts=True)
    return states[np.lexsort((firsts, -visits))[:count]]


def held(states: np.ndarray, walkers: np.ndarray) -> np.ndarray:
    """For each subpopulation, the share of its walkers that are on these states."""
    inside = StateIndex(states).look_up(np.concatenate(walkers), np.ones((len(states), 1)))
    return inside.reshape(walkers.shape[:2]).mean(axis=1)


def settle(
    propagator: Propagator, founders: np.ndarray, bits: int, steps: int, unit: float, stream: Stream
) -> Wells:
    """A subpopulation walks with |A| from each founder. The second half of the steps gives the growths."""
    walkers, growths, centres = np.repeat(founders, LANES, axis=0), [], []
    for piece in pieces(propagator, walkers, steps, LANES, stream):
        walkers = piece.walkers.reshape(len(founders), LANES, -1)
        growths.append(np.maximum(piece.growths().mean(axis=0) - np.log(unit), _DEAD))
        centres.append(bits_of(walkers, bits).mean(axis=1))
    late = slice(len(growths) // 2, None)
    blocks = np.array([block.mean(axis=0) for block in np.array_split(growths[late], _BLOCKS)])
    factors = propagator.transitions(np.concatenate(piece.parents), stream).factors
    signed = dephasing(factors) > _MILD if propagator.is_complex else (factors < 0).any()
    errors = blocks.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)
    return Wells(walkers, np.mean(centres[late], axis=0), blocks.mean(axis=0), errors, bool(signed))


def dephasing(factors: np.ndarray) -> float:
    """The rate at which these phases wear a sum of weights down, beside their sizes alone."""
    return float(-np.log(max(factors.real.sum() / (abs(factors).sum() or 1), 1e-300)))


def pieces(
    propagator: Propagator, walkers: np.ndarray, steps: int, size: int, stream: Stream
) -> Iterator[Trajectories]:
    """A long walk of subpopulations of this size, in pieces that are short enough to keep."""
    for number in range(-(-steps // _PIECE)):
        own = stream._replace(seed=stream.seed ^ number << 32)
        yield (piece := walk(step_of(propagator), walkers, _PIECE, own, Team(), size))
        walkers = piece.walkers
