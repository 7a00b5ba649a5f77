"""How many particles and iterations a job takes when the user has not said, and whether it fits in memory."""

import math
import socket
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpimc.errors import InputError
from mpimc.interface.family import Family
from mpimc.memory import free_memory
from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_ITERATIONS
from mpimc.settings import Settings
from mpimc.statistics import health
from mpimc.statistics.analysis import Analysis, analyse
from mpimc.statistics.combination import combined
from mpimc.statistics.question import Question
from mpimc.statistics.series import Series

PAPER_PARTICLES, PAPER_ITERATIONS = 1_000_000, 500
SUBSPACE_PARTICLES, SUBSPACE_ITERATIONS = 100_000, 1000
FEWEST_CHOSEN, MOST_CHOSEN = 2000, 2_000_000
# A model of the cost: that of a step without its jump, of a run's first plan, and of the least iteration.
_SORT_NANOSECONDS, _USUAL_NANOSECONDS, _LEAST_ITERATION = 100, 2e10, 4e6
LONGEST_DEFAULT = 50_000
_RELAXATIONS = 36  # the burn-in, and enough samples for an error bar
_FORWARD_RELAXATIONS = 160  # the same for expectation values, which are measured once in 9
_ITERATIONS_TO_TARGET = 300
_MOST_ON_TRIAL = 2e11  # nanoseconds: a few minutes, for a population that may fail again
_MORE_PARTICLES, _WORTH_A_RESTART = 8, 2.5  # factors; a smaller one seldom mends a collapse
_PATIENCE = 10_000  # iterations after which a run that lacks particles stops hoping
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 1.1, 1.5, 4  # of a plan, whose error is itself uncertain


def default_particles(settings: Settings) -> int:
    return PAPER_PARTICLES if settings.method == "paper" else SUBSPACE_PARTICLES


def chosen_particles(settings: Settings, question: Question) -> int:
    """As many as the target's work can pay for, since they cancel better and bias less.

    But few enough that a first error bar comes within a minute, which a short --walltime needs.
    """
    iterations, cost = first_plan(replace(settings, iterations=None), question), _step_cost(question)
    usual = min(SUBSPACE_PARTICLES, _USUAL_NANOSECONDS / cost / iterations)
    if settings.target_error is not None:
        # A jump keeps λn / λ1 of a vector's signal, and turns the rest into noise.
        variance = 1.5 * math.expm1(2 * min(question.rates[-1], 10))
        affordable = variance / settings.target_error**2 / iterations / settings.runs
        usual = max(usual, min(affordable, _USUAL_NANOSECONDS / cost / iterations))
    return _rounded(max(usual, _LEAST_ITERATION / cost, FEWEST_CHOSEN))


def _step_cost(question: Question) -> float:
    return question.tuning.jump_cost + _SORT_NANOSECONDS


def next_particles(settings: Settings, question: Question, series: Series, particles: int) -> int:
    """More, if the finished run had too few and another try is affordable. Otherwise the same."""
    if health.PARTICLES not in analyse([series], question).remedies:
        return particles
    more = _rounded(
        min(
            _MORE_PARTICLES * particles,
            MOST_CHOSEN,
            _MOST_ON_TRIAL / _step_cost(question) / first_plan(settings, question),
        )
    )
    return more if more >= _WORTH_A_RESTART * particles else particles


def _rounded(particles: float) -> int:
    return int(float(f"{particles:.1g}"))


def first_plan(settings: Settings, question: Question) -> int:
    """The iterations of a run, or those before it first looks at its error."""
    if settings.iterations is not None and settings.target_error is None:
        return settings.iterations
    slowest, least = question.relaxations.max(), PAPER_ITERATIONS
    if question.tuning.rates is not None:
        least = _ITERATIONS_TO_TARGET if settings.target_error else SUBSPACE_ITERATIONS
    planned = min(
        max(least, math.ceil((_FORWARD_RELAXATIONS if question.parts else _RELAXATIONS) * slowest)),
        LONGEST_DEFAULT,
    ) + (settings.burn_in or 0)
    return min(planned, settings.iterations or MAX_ITERATIONS)


def next_plan(
    settings: Settings, question: Question, series: Sequence[Series], earlier: Callable[[], list[Analysis]]
) -> int:
    """The new length of the last of the runs so far. Its present length means that it is done.

    `earlier` analyses the runs of earlier releases, which count towards a target.
    The plan depends on the series alone, so it is the same on any ranks and across a resume.
    """
    done = len(series[-1])
    if settings.target_error is None and (settings.iterations is not None or question.tuning.rates is None):
        return max(done, settings.iterations or 0)
    analysis = analyse(series, question)
    remedies = analysis.remedies
    growth = 0.0
    if (
        health.ITERATIONS in remedies
        and done < LONGEST_DEFAULT
        and not (health.PARTICLES in remedies and done > _PATIENCE)
    ):
        growth = _USUAL_GROWTH
    if settings.target_error is not None and health.PARTICLES not in remedies:
        # The runs to come will add their share.
        allowed = settings.target_error * math.sqrt(settings.runs / len(series))
        together = min(analysis.precision, combined([*earlier(), analysis], question.which).precision)
        if together > allowed:
            # Only this part's share of 1 / error² grows with the run.
            needed = 1 + (analysis.precision / allowed) ** 2 * (1 - (allowed / together) ** 2)
            growth = max(
                growth,
                min(max(1 + 1.05 * (needed - 1) * sum(map(len, series)) / done, _LEAST_GROWTH), _MOST_GROWTH),
            )
    return max(done, min(math.ceil(done * growth), settings.iterations or MAX_ITERATIONS))


def require_real(family: Family) -> None:
    if part := family.complex_part():
        raise InputError(
            f"the Monte Carlo methods take real matrices; use `mpimc exact` for this one, which has {part}"
        )


def require_memory(family: Family, particles: int, vectors: int, team: Team) -> None:
    """Collective."""
    buffers = max(
        family.buffers * 2.25, 2.25 if team.size == 1 else 3
    )  # two lists with room to grow, and rows in transit
    per_rank = particles / team.size * (buffers * 8 * (family.space.words + vectors) + 10)
    hosts = team.gather_all(socket.gethostname())

    def check() -> None:
        sharers = hosts.count(hosts[team.rank])
        if per_rank > (free := free_memory(sharers)):
            raise InputError(
                f"{particles:.3g} particles need {per_rank * sharers / 1e9:.3g} GB of memory on one node, "
                f"where this job has {free * sharers / 1e9:.3g} GB free; use fewer particles or more nodes"
            )

    team.on_each(check)
