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
from mpimc.settings import MOST_PARTICLES, Settings
from mpimc.solver import rungs
from mpimc.statistics import health
from mpimc.statistics.analysis import Analysis, analyse
from mpimc.statistics.combination import combined
from mpimc.statistics.ladder import LOWER_RUNGS
from mpimc.statistics.question import Question
from mpimc.statistics.series import Series

PAPER_PARTICLES, PAPER_ITERATIONS = 1_000_000, 500
SUBSPACE_PARTICLES, SUBSPACE_ITERATIONS = 100_000, 1000
FEWEST_CHOSEN, MOST_CHOSEN = 2000, 2_000_000
# A model of the cost: that of a step without its jump, of a run's first plan, and of the least iteration.
_SORT_NANOSECONDS, _USUAL_NANOSECONDS, _LEAST_ITERATION = 100, 2e10, 4e6
_EXCURSION_NANOSECONDS = 500  # for what a particle carries in one step of an excursion for a response
_WITH_READINGS = 1.5  # times the cost of a step, in one for expectation values
_EXCURSIONS, _IN_BLOCKS = 36, 12  # with the burn-in, and enough for an error bar; and if they have blocks
LONGEST_DEFAULT = 50_000
_RELAXATIONS = 36  # the burn-in, and enough samples for an error bar
_FORWARD_RELAXATIONS = 160  # the same for expectation values, which are measured once in 9
_ITERATIONS_TO_TARGET = 300
# Relaxations, and the least iterations. The initiators' bias calls for particles, and not for time.
# A population that has grown for its bias has little noise, so it measures only for as long as its burn-in.
_RUNG, _GROWN_RUNG = (16, 200), (10, 120)
_FEWEST_ITERATIONS = 200  # with fewer, a chance correlation too often leaves an error bar too rough
_MOST_UNASKED = 3e11  # nanoseconds: five minutes, up to which a run applies its own remedies
_ON_HOPE = 1 / 5  # of them, for a run that lacks particles too. The rest pays for four times as many.
_MORE_PARTICLES, _WORTH_A_RESTART = 8, 2.5  # factors; a smaller one seldom mends a collapse
_PATIENCE = 10_000  # the same in iterations, where the user chose the population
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
    return rounded(max(usual, _LEAST_ITERATION / cost, FEWEST_CHOSEN))


def _step_cost(question: Question) -> float:
    """Of one particle in one iteration, with its share of the excursions."""
    jump, lags, ages = question.tuning.jump_cost, question.lags, question.ages
    cost = jump + _SORT_NANOSECONDS
    if ages is not None:
        cost += _WITH_READINGS * cost * ages.length / ages.spacing
    if lags is not None:
        steps = sum(parts.bit_count() for _, parts in question.responses) * lags.length / lags.spacing
        cost += steps * 2 * (jump / lags.steps + _EXCURSION_NANOSECONDS)
    return cost


def iteration_cost(settings: Settings, question: Question) -> float:
    return (settings.particles or 0) * _step_cost(question)


def work_left(question: Question, particle_steps: int) -> float:
    """The nanoseconds that a job which has taken so many steps may still spend on its own remedies."""
    return _MOST_UNASKED - (particle_steps - question.tuning.particle_steps) * _step_cost(question)


def next_particles(settings: Settings, question: Question, series: Series, left: float) -> int:
    """More, if the finished run had too few and the work that is `left` pays for a try. Or else the same."""
    analysis, particles = analyse([series], question), settings.particles or 0
    if health.PARTICLES not in _worthwhile_remedies(analysis, settings):
        return particles
    length = first_plan(settings, question)
    if settings.target_error is not None:  # which asks for as much work as it takes
        left = _MOST_UNASKED
    elif health.ITERATIONS in analysis.remedies:
        if settings.iterations is not None:  # the user's limit stands in the way, and no population mends it
            return particles
        length = max(length, len(series))
    more = rounded(min(advised_particles(settings), MOST_CHOSEN, left / _step_cost(question) / length))
    return more if more >= _WORTH_A_RESTART * particles else particles


def _worthwhile_remedies(analysis: Analysis, settings: Settings) -> set[str]:
    """More work keeps the pilot, and so its doubts. Only a target asks for it where those would remain."""
    findings = (*analysis.findings, *(f for _, f in analysis.measured_findings))
    doubts = [f.affected.argmax() for f in findings if f.check is health.pilot_doubt]
    hopeful = slice(min(doubts) if doubts and settings.target_error is None else None)
    return {f.remedy for f in findings if f.check is not health.pilot_doubt and f.affected[hopeful].any()}


def advised_particles(settings: Settings) -> int:
    return min(rounded(_MORE_PARTICLES * (settings.particles or 0)), MOST_PARTICLES)


def advised_iterations(done: int, usual: int) -> int:
    return min(rounded(max(_MOST_GROWTH * done, usual)), MAX_ITERATIONS)


def rounded(particles: float) -> int:
    return int(float(f"{particles:.1g}"))


def first_plan(settings: Settings, question: Question) -> int:
    """The iterations of a run, or those before it first looks at its error."""
    if settings.iterations is not None and settings.target_error is None:
        return settings.iterations
    relaxations, least = _FORWARD_RELAXATIONS if question.carried else _RELAXATIONS, PAPER_ITERATIONS
    if question.tuning.initiators:
        has_grown = len(question.tuning.ladder or ()) > LOWER_RUNGS
        relaxations, least = _GROWN_RUNG if has_grown else _RUNG
    elif question.tuning.rates is not None:
        least = _ITERATIONS_TO_TARGET if settings.target_error else SUBSPACE_ITERATIONS
        # A long jump, such as a generator's, does the work of many short ones.
        affordable = int(_USUAL_NANOSECONDS / _step_cost(question) / FEWEST_CHOSEN)
        # So do the excursions, which should not cost the run its population.
        share = (question.tuning.jump_cost + _SORT_NANOSECONDS) / _step_cost(question)
        least = min(least, max(min(affordable, round(share * least)), _FEWEST_ITERATIONS))
    planned = max(least, math.ceil(relaxations * question.relaxations.max()))
    planned = max(planned, _EXCURSIONS * question.lags.spacing if question.lags else 0)
    planned = max(planned, _IN_BLOCKS * question.ages.spacing + 1 if question.ages else 0)
    planned = min(planned, LONGEST_DEFAULT) + (settings.burn_in or 0)
    return min(planned, settings.iterations or MAX_ITERATIONS)


def next_plan(
    settings: Settings,
    question: Question,
    series: Sequence[Series],
    earlier: Callable[[], list[Analysis]],
    left: float | None,
) -> int:
    """The new length of the last of the runs so far. Its present length means that it is done.

    `earlier` analyses the runs of earlier releases, which count towards a target. `left` is the work left
    for remedies, if mpimc chose the population.
    The plan depends on the series alone, so it is the same on any ranks and across a resume.
    """
    done = len(series[-1])
    if settings.target_error is None and (settings.iterations is not None or question.tuning.rates is None):
        return max(done, settings.iterations or 0)
    if rungs.is_lower(question.tuning):
        return done
    analysis = analyse(series, question)
    remedies = analysis.remedies
    growth, longest, patience = 0.0, float(LONGEST_DEFAULT), float(_PATIENCE)
    if left is not None and settings.target_error is None:
        cost, remedies = iteration_cost(settings, question), _worthwhile_remedies(analysis, settings)
        longest, patience = done + left / cost, _ON_HOPE * _MOST_UNASKED / cost
    if health.PARTICLES in remedies:
        longest = min(longest, patience)
    if health.ITERATIONS in remedies and _LEAST_GROWTH * done < longest:
        growth = min(_USUAL_GROWTH, longest / done)
    if settings.target_error is not None and not rungs.needs_particles(analysis, settings.target_error):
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


def require_real_or_hermitian(family: Family, settings: Settings) -> None:
    if (settings.method == "paper" or not family.symmetric) and (part := family.complex_part()):
        rule = "the paper method takes real matrices"
        rule = rule if family.symmetric else "a run takes real matrices and Hermitian ones"
        raise InputError(f"{rule}; use `mpimc exact` for this one, which has {part}")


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
