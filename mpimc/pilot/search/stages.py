"""The stages of the search. Each walks afresh, fits, and hands on plain data."""

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np

from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.modes import whitening
from mpimc.pilot.search import effort
from mpimc.pilot.search.chain import Chain, Importance, Paths, Walk, with_walk
from mpimc.pilot.search.coordinates import Coordinates, local_features, slow_coordinates
from mpimc.pilot.search.group import Group, group_of
from mpimc.pilot.search.levels import candidates_in, held_out
from mpimc.pilot.search.moments import moments_of
from mpimc.pilot.search.outcome import outcome_of
from mpimc.pilot.search.polynomial_basis import PolynomialBasis, turn_of_tests, with_user_tests
from mpimc.pilot.search.tuning import Progress, SearchTuning
from mpimc.pilot.search.wells import deepest_well
from mpimc.settings import Settings
from mpimc.states.site_functions import SiteFunctionsForm

OwnTuning = TypeVar("OwnTuning", bound=SearchTuning)
Changes = dict[str, Any]  # of the tuning's fields

_RIDGE = (
    8.0  # a feature counts as if it had been seen to change so many times more, so that chance is not slow
)
_MOST_DENSITY = 1e4
_FEW_STATES = 256  # to try a symmetry on
_DECAY_IN_A_LAG = 0.5  # of the first level that is not wanted
_LEAST_SIGNAL = 0.25  # of the last wanted level after a lag; less calls for a shorter one


def search_modes(chain: Chain, settings: Settings, tuning: OwnTuning, team: Team) -> OwnTuning:
    """Collective. One stage. Call it until the tuning is `searched`."""
    assert settings.seed is not None

    def stage(walk: Walk) -> OwnTuning:
        progress = tuning.progress or _outset(walk, tuning)
        find = _find_coordinates if progress.coordinates is None else _find_levels
        return dataclasses.replace(
            tuning,
            **find(walk, progress, settings.eigenpairs),
            stage=tuning.stage + 1,
            iterations=tuning.iterations + math.ceil(walk.jumps),
            particle_steps=tuning.particle_steps + walk.particle_steps,
        )

    return with_walk(chain, Stream(settings.seed, MAX_RUNS + tuning.stage, 0), team, stage)


def _outset(walk: Walk, tuning: SearchTuning) -> Progress:
    """The family's walkers. In the whole space they spread over their images, so no twin well is lost."""
    assert tuning.start_states is not None
    space, count = walk.chain.graph.space, effort.MOST_WALKERS
    states = tuning.start_states[walk.comb(np.ones(len(tuning.start_states)), count)]
    if walk.chain.inside is None:
        digits = space.for_user(states)
        for element in group_of(walk.chain, states[:_FEW_STATES]).elements:
            moved = walk.random.random(count) < 0.5
            digits[moved] = element.apply(digits[moved])
        states = space.pack(digits)
    return Progress(states=states, weights=np.full(count, 1 / count))


def _walk_on(walk: Walk, progress: Progress, lag: float, size: effort.Size) -> Paths:
    """Paths from where the walkers are, without the first few snapshots."""
    importance = _importance(walk.chain, progress.spread)
    density = importance(progress.states)
    picked = walk.comb(progress.weights * density, size.walkers)
    paths = walk.paths(
        progress.states[picked], 1 / density[picked], lag, size.settling + size.snapshots, importance
    )
    return paths.between(size.settling, size.settling + size.snapshots)


def _importance(chain: Chain, spread: SiteFunctionsForm | None) -> Importance:
    """A level may lie mostly where the first vector is small, and can only be fitted where walkers go."""
    if spread is None or not spread.coefficients.size:
        return lambda states: np.ones(len(states))
    functions = spread.on(chain.graph.space)
    return lambda states: np.minimum(1 + (functions(states) ** 2).mean(axis=0), _MOST_DENSITY)


def _moved_on(progress: Progress, paths: Paths, spent: float, **changes: Any) -> Progress:
    changes = {
        "states": paths.states[-1],
        "weights": paths.weights[-1],
        "spent": progress.spent + spent,
    } | changes
    return dataclasses.replace(progress, **changes)


def _wanted_functions(eigenpairs: int, group: Group) -> int:
    """Beside the constant."""
    return (eigenpairs - group.holds_constant) * group.functions_per_level


def _find_coordinates(walk: Walk, progress: Progress, eigenpairs: int) -> Changes:
    chain = walk.chain
    group = group_of(chain, progress.states[:_FEW_STATES])
    wanted = _wanted_functions(eigenpairs, group)
    plan = effort.Effort(chain, wanted, progress.round)
    features = local_features(chain.graph, group.elements, plan.most_features)
    lag = min(progress.lag, max(1, round(progress.lag / 2)))  # a short lag settles the fast features best
    size = plan.size(lag, effort.feature_cost(len(features)), share=1)
    paths = _walk_on(walk, progress, lag, size)
    matrices = group.represented(features.representation)
    moments = moments_of(paths, features, matrices, chain.reversible)
    white = whitening(moments.same + _RIDGE / paths.pairs * np.eye(len(features)))
    coordinates = slow_coordinates(features, moments, matrices, white, lag)

    last_wanted, first_unwanted = _rates_around(coordinates, wanted)
    if chain.shorter and math.exp(-last_wanted * lag) < _LEAST_SIGNAL and lag > effort.SHORTEST_LAG:
        return {"progress": _moved_on(progress, paths, size.cost, lag=lag / 4)}
    lag = plan.affordable_lag(_DECAY_IN_A_LAG / max(first_unwanted, 1e-9))
    slowest = max(1, round(lag)) if lag < 1 and not chain.shorter else lag
    well = deepest_well(walk, paths, features, moments.mean, white, slowest, last_wanted)
    spread = progress.spread or coordinates.form.combined(coordinates.form.coefficients[:, : wanted + 2])
    progress = _moved_on(
        progress, paths, size.cost, lag=lag, coordinates=coordinates, spread=spread, well_rate=np.inf
    )
    if well is None:
        return {"progress": progress}
    least_rate = float(well.rate - 3 * well.error)
    if least_rate <= 0 and chain.inside is None and plan.allows_another(progress.spent):
        # The first vector may lie there. The walk takes it in, and the better of the two will prevail.
        states = np.concatenate([progress.states, well.states])
        weights = np.r_[progress.weights, np.full(len(well.states), 1 / len(well.states))]
        return {"progress": progress.next_round(states=states, weights=weights, spread=None)}
    return {"progress": dataclasses.replace(progress, well_rate=least_rate)}


def _rates_around(coordinates: Coordinates, wanted: int) -> tuple[float, float]:
    """Upper bounds on the rate of the last wanted function, and on that of the next level."""
    shares = np.bincount(coordinates.levels, coordinates.in_sector)
    rates = coordinates.rates[np.unique(coordinates.levels, return_index=True)[1]]
    if not shares.sum() > 0.25:
        return (2 * rates[0],) * 2 if len(rates) else (1.0, 1.0)
    rates, sizes = rates[shares > 0.25], np.cumsum(np.bincount(coordinates.levels)[shares > 0.25])
    last = int(np.searchsorted(sizes, wanted)) if wanted else -1
    return rates[min(last, len(rates) - 1)] if wanted else 0.0, rates[min(last + 1, len(rates) - 1)]


def _find_levels(walk: Walk, progress: Progress, eigenpairs: int) -> Changes:
    chain, space, coordinates = walk.chain, walk.chain.graph.space, progress.coordinates
    assert coordinates is not None
    few = progress.states[walk.comb(np.ones(len(progress.states)), _FEW_STATES)]
    group = group_of(chain, few)
    if space.functions.get("tests") and all(turn_of_tests(space, few, g)[1] for g in group.sector_elements):
        group = group_of(chain, few, keeps=lambda symmetry: turn_of_tests(space, few, symmetry)[1])
        coordinates = with_user_tests(coordinates, space, progress.states)
    wanted = _wanted_functions(eigenpairs, group)
    plan = effort.Effort(chain, wanted, progress.round)
    basis = PolynomialBasis(space, coordinates, _DECAY_IN_A_LAG / progress.lag, plan.most_monomials)
    size = plan.size(progress.lag, effort.monomial_cost(len(basis.monomials)), share=2)
    paths = _walk_on(walk, progress, progress.lag, size)

    fitted = 2 * size.snapshots // 3
    matrices = basis.group(group, few)
    moments = moments_of(paths.between(0, fitted), basis.form.on(space), matrices, chain.reversible)
    candidates = candidates_in(moments, matrices, chain.reversible, wanted)
    levels = held_out(
        candidates,
        paths.between(fitted, size.snapshots),
        lambda matrix, states: basis.form.combined(matrix).on(space)(states),
    )
    outcome = outcome_of(levels, basis, moments, matrices, wanted, progress.well_rate, chain.reversible)

    progress = _moved_on(progress, paths, size.cost)
    lag = plan.affordable_lag(_DECAY_IN_A_LAG / max(outcome.rates[-1], 1e-9))
    settled = outcome.doubt is None and outcome.is_precise and lag <= 3 * progress.lag
    if not settled and plan.allows_another(progress.spent):
        return {"progress": progress.next_round(lag=lag, spread=outcome.spread)}
    shares = progress.weights / progress.weights.sum()
    return outcome.fields(eigenpairs) | {
        "searched": True,
        "progress": None,
        "reseeds": True,
        "start_states": progress.states[walk.comb(shares, len(shares))],
        "seed_states": progress.states,
        "seed_weights": np.ascontiguousarray((outcome.seeds.on(space)(progress.states) * shares).T),
    }
