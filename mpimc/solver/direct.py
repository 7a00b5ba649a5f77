"""Direct answers: a job first tries the deterministic solver, with the work that sampling would take."""

import numpy as np

from mpimc.interface.budget import Budget, TooDear
from mpimc.interface.family import Family
from mpimc.result import Vectors
from mpimc.settings import Settings
from mpimc.solver import planning
from mpimc.solver.answer import Answer
from mpimc.solver.observables import SAMPLE_STATES
from mpimc.statistics.projections import Projection, phases

ANY_SIZE = 2**62
_CANCELLED = 1e-8  # of a vector whose magnitudes sum to 1
_STEP_WORK = 200  # multiply-adds that take as long as one particle's step
_FEWEST_STEPS, _MOST_STEPS = 3e7, 1e10  # the first is about the cost of a pilot
_STEPS_IN_HALF_A_SECOND = 2.5e6  # so that an attempt leaves about half of a walltime for sampling


def most_states(family: Family, given: Settings) -> int:
    """Of a space that a job with the user's own settings may solve directly. 0 if it has to sample."""
    if given.method == "paper" or family.discretised is not None:  # a continuum's cells are not exact
        return 0
    return ANY_SIZE if given.particles is None else family.pilot_states


def affordable_work(settings: Settings, step_noise: float = 1.0) -> float:
    """Neither the ranks nor the clock decide it."""
    if settings.target_error is not None and settings.iterations is None:
        steps = (step_noise / settings.target_error) ** 2
    else:
        iterations = max(settings.iterations or 0, planning.SUBSPACE_ITERATIONS)
        steps = planning.SUBSPACE_PARTICLES * iterations * settings.runs
    if settings.walltime is not None:  # an unfinished attempt has no estimates to show
        steps = min(steps, _STEPS_IN_HALF_A_SECOND * settings.walltime)
    return _STEP_WORK * min(max(steps, _FEWEST_STEPS), _MOST_STEPS)


def attempt(family: Family, settings: Settings, most_states: int) -> Answer | None:
    """None if sampling is cheaper."""
    count, number_bytes = settings.eigenpairs, np.dtype(family.dtype).itemsize
    budget = Budget(
        count, number_bytes, family.symmetric, affordable_work(settings, family.step_noise), most_states
    )
    try:
        space = family.vector_space(budget)
        from mpimc.deterministic.solve import DEFAULT_STEPS, solution_in  # it loads SciPy, which is slow

        solution = solution_in(space, family, count, DEFAULT_STEPS, budget)
    except TooDear:
        return None
    states, weights = solution.vectors
    weights = weights * phases(weights)
    return Answer.of(
        solution, solution.dimension, _sample(states, weights), _projections(family, states, weights)
    )


def _sample(states: np.ndarray, weights: np.ndarray) -> Vectors:
    """All the states, or a comb through them if they are more than a run would keep."""
    if len(states) > SAMPLE_STATES:
        chances = np.minimum(abs(weights).mean(axis=1) * SAMPLE_STATES, 1)
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        states, weights = states[kept], weights[kept] / chances[kept, None]
    return Vectors(states, weights / np.maximum(abs(weights).sum(axis=0), 1e-300))


def _projections(family: Family, states: np.ndarray, weights: np.ndarray) -> dict[str, Projection]:
    projections, observables = {}, family.observables()
    rows = np.concatenate([family.unshown(part) for part in np.array_split(states, len(states) // 2**16 + 1)])
    for name, observable in observables.items():
        sums = np.zeros((len(observable.centres), weights.shape[1]), weights.dtype)
        np.add.at(sums, observable.bins(rows)[0].astype(int), weights)
        # A symmetry may cancel a vector within every bin, and then only rounding is left.
        totals = abs(sums).sum(axis=0)
        values = np.divide(sums * phases(sums), totals, out=np.zeros_like(sums), where=totals > _CANCELLED)
        projections[name] = Projection(observable.centres, values, np.zeros(values.shape))
    return projections
