"""The stages of the search. Each walks afresh, fits, and hands on plain data."""

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np

from mpimc.functions.local_features import LocalFeatures
from mpimc.functions.site_functions import SiteFunctionsForm, unpadded
from mpimc.parallel.team import Team
from mpimc.particles.random import MAX_RUNS, Stream
from mpimc.pilot.search import effort
from mpimc.pilot.search.chain import BLOCK, Chain, Importance, Paths, Source, Walk, with_walk
from mpimc.pilot.search.coordinates import Coordinates, local_features, slow_coordinates, with_strings
from mpimc.pilot.search.doubts import LASTING_CAUSES
from mpimc.pilot.search.given import GivenCoordinates, with_parities, with_user_tests, with_zeros
from mpimc.pilot.search.group import Group, group_of
from mpimc.pilot.search.levels import candidates_in, held_out
from mpimc.pilot.search.moments import Moments, moments_of, rate_of, whitening
from mpimc.pilot.search.outcome import outcome_of
from mpimc.pilot.search.polynomial_basis import PolynomialBasis
from mpimc.pilot.search.tuning import Progress, SearchTuning
from mpimc.pilot.search.wells import MOST_PARITIES, Well, surveyed_wells, wells_beside
from mpimc.settings import Settings

OwnTuning = TypeVar("OwnTuning", bound=SearchTuning)
Changes = dict[str, Any]  # of the tuning's fields

_RIDGE = 8.0  # changes that each feature is credited with, so that a rare one is not slow by chance
_SLOWER_BY_STRINGS = 0.8  # a factor on a rate, which is more than a fit to noise gives
_MOST_DENSITY = 1e4
# The weight that wells are fed with in a lag: much to find their coordinates, and little to measure rates.
_AMPLE_FEED, _SCANT_FEED = 0.1, 0.01
_FEW_STATES = 256  # to try a symmetry on
_DECAY_IN_A_LAG = 0.5  # of the first level that is not wanted
_LEAST_SIGNAL = 0.25  # of the last wanted level after a lag; less calls for a shorter one


def search_modes(chain: Chain, settings: Settings, tuning: OwnTuning, team: Team) -> OwnTuning:
    """Collective. One stage. Call it until the tuning is `searched`."""
    assert settings.seed is not None

    def stage(walk: Walk) -> OwnTuning:
        progress = tuning.progress or _outset(walk, tuning, settings.eigenpairs)
        find = _find_coordinates if progress.coordinates is None else _find_levels
        return dataclasses.replace(
            tuning,
            **find(walk, progress, settings.eigenpairs),
            stage=tuning.stage + 1,
            iterations=tuning.iterations + math.ceil(walk.jumps),
            particle_steps=tuning.particle_steps + walk.particle_steps,
        )

    return with_walk(chain, Stream(settings.seed, MAX_RUNS + tuning.stage, 0), team, stage)


def _outset(walk: Walk, tuning: SearchTuning, eigenpairs: int) -> Progress:
    """The family's walkers in the part of the space that has most of them. The wells' see to the others."""
    assert tuning.start_states is not None
    _, parts, counts = np.unique(
        walk.chain.parts_of(tuning.start_states), return_inverse=True, return_counts=True
    )
    states = tuning.start_states[walk.comb(1.0 * (parts == counts.argmax()), effort.MOST_WALKERS)]
    progress = Progress(states=_over_images(walk, states), weights=np.full(len(states), 1 / len(states)))
    # The walkers hold some of each phase. Unless that is fed, it drains while its level is being fitted.
    if eigenpairs > 1 and walk.chain.sector is None and (wells := surveyed_wells(walk)):
        fed_rate = wells[: eigenpairs + 1][-1].least_rate
        return dataclasses.replace(_taking_in(walk, progress, wells), feeds=0, fed_rate=fed_rate)
    return progress


def _over_images(walk: Walk, states: np.ndarray) -> np.ndarray:
    """A random image of each, so that no image of a well is lost. A start may not reach the images."""
    if not walk.chain.reaches_all_inside:
        return states
    digits = walk.chain.graph.space.for_user(states)
    for element in group_of(walk.chain, states[:_FEW_STATES]).elements:
        moved = walk.random.random(len(states)) < 0.5
        digits[moved] = element.apply(digits[moved])
    return walk.chain.graph.space.pack(digits)


def _walk_on(walk: Walk, progress: Progress, lag: float, size: effort.Size, feed: float) -> Paths:
    """Paths from where the walkers are, without the first few snapshots."""
    importance = _importance(walk.chain, progress.spread)
    density = importance(progress.states, progress.weights)
    picked = walk.comb(progress.weights * density, size.walkers)
    source = None if progress.wells is None else Source(progress.wells, feed)
    last = size.settling + size.snapshots
    paths = walk.paths(progress.states[picked], 1 / density[picked], lag, last + 1, importance, source)
    return paths.between(size.settling, last)


def _importance(chain: Chain, spread: SiteFunctionsForm | None) -> Importance:
    """A level may lie mostly where the first vector is small, and can only be fitted where walkers go."""
    if spread is None or not spread.coefficients.size:
        return lambda states, weights: np.ones(len(states))
    functions = spread.on(chain.graph.space)

    def density(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        values, shares = functions(states), weights / weights.sum()
        squares = (values - (values @ shares)[:, None]) ** 2
        return np.minimum(1 + (1 / (squares @ shares + 1e-6)) @ squares / len(squares), _MOST_DENSITY)

    return density


def _moved_on(progress: Progress, paths: Paths, spent: float, **changes: Any) -> Progress:
    changes = {
        "states": paths.states[-1],
        "weights": paths.leaving[-1],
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
    features = local_features(chain, group.elements, plan.most_features)
    lag = min(progress.lag, max(1, round(progress.lag / 2)))  # a short lag settles the fast features best
    widest = with_strings(features, chain, group) or features
    size = plan.size(lag, effort.feature_cost(len(widest)), share=1)
    paths = _walk_on(walk, progress, lag, size, _AMPLE_FEED)
    kept = group if widest is features else group_of(chain, progress.states[:_FEW_STATES], widest.is_kept_by)
    coordinates, moments, white = _fitted(paths, widest, kept, chain.reversible)
    if widest is not features and _strings_matter(widest, features, moments, paths, wanted):
        features = widest
    elif widest is not features:
        coordinates = _fitted(paths, features, group, chain.reversible)[0]

    last_wanted, first_unwanted = _rates_around(coordinates, max(wanted, 1))
    if (
        wanted
        and chain.shorter
        and math.exp(-last_wanted * lag) < _LEAST_SIGNAL
        and lag > effort.SHORTEST_LAG
    ):
        return {"progress": _moved_on(progress, paths, size.cost, lag=lag / 4)}
    lag = plan.affordable_lag(_DECAY_IN_A_LAG / max(first_unwanted, progress.fed_rate, 1e-9))
    # What is left of a draining well looks slower than it is, so the limit is the next level's rate.
    measured = () if progress.rates is None else progress.rates[:wanted]
    limit = max(first_unwanted, progress.fed_rate, *measured) if len(coordinates.rates) else np.inf
    limit = limit if wanted else 0.0
    too_many = len(chain.parting) > MOST_PARITIES
    wells, has_barriers = (
        ([], False) if too_many else wells_beside(walk, paths, widest, moments, white, lag, limit)
    )
    if group.sector_elements:  # whose first level may lie far above the tails of other sectors' coordinates
        wells = [well for well in wells if not well.is_tail]
    progress = _moved_on(progress, paths, size.cost + effort.eigenproblem_cost(len(widest)), lag=lag)
    if has_barriers and not chain.survey.relaxed.is_complete:
        progress = dataclasses.replace(progress, rugged=True)
    taken = [well for well in wells if well.usable and well.least_rate <= limit]
    if taken and not group.sector_elements and progress.feeds < effort.MOST_FEEDS:
        return {"progress": _taking_in(walk, progress, taken)}

    if len(np.unique(chain.parts_of(progress.states))) > 1 and chain.site_stride == 1:
        coordinates = with_parities(coordinates, chain, features)
    if not len(coordinates.rates):  # the walk has come to rest on one state
        coordinates = with_zeros(coordinates, 1, 1.0)
    slowest = coordinates.form.coefficients[:, np.argsort(coordinates.rates, kind="stable")[: wanted + 2]]
    # A deeper well that was not taken in may catch one walk and be lost by the next, so it stays on record.
    in_doubt = too_many or progress.well_rate <= 0
    progress = dataclasses.replace(
        progress,
        coordinates=coordinates,
        spread=progress.spread or coordinates.form.combined(slowest),
        well_rate=0.0 if in_doubt else float(min((well.least_rate for well in wells), default=np.inf)),
    )
    return {"progress": progress}


def _fitted(
    paths: Paths, features: LocalFeatures, group: Group, reversible: bool
) -> tuple[Coordinates, Moments, np.ndarray]:
    """Also what whitens the features."""
    matrices = group.represented(features.representation)
    moments = moments_of(paths, features, matrices, reversible)
    white = _whitening(moments.same, paths)
    return slow_coordinates(features, moments, matrices, white, paths.lag), moments, white


def _whitening(covariance: np.ndarray, paths: Paths) -> np.ndarray:
    return whitening(covariance + _RIDGE / paths.pairs * np.eye(len(covariance)))


def _strings_matter(
    widest: LocalFeatures, local: LocalFeatures, moments: Moments, paths: Paths, wanted: int
) -> bool:
    """Whether they lower a rate that counts. They cost time in a run, and may cost it symmetries."""

    def rates(taken: np.ndarray) -> np.ndarray:
        same, cross = (each[np.ix_(taken, taken)] for each in (moments.same, moments.cross))
        white = _whitening(same, paths)
        values = np.linalg.svd(white.T @ cross @ white, compute_uv=False)[: wanted + 2]
        return np.array([rate_of(value, paths.lag) for value in values])

    known = set(local.supports)
    is_local = np.array([support in known for support in widest.supports])
    without = rates(is_local)
    return bool((rates(np.ones_like(is_local))[: len(without)] < _SLOWER_BY_STRINGS * without).any())


def _taking_in(walk: Walk, progress: Progress, wells: list[Well]) -> Progress:
    """The walk's own states are fed too, since a well may prove the deeper and drain them."""
    own = progress.states[walk.comb(progress.weights, BLOCK)] if progress.wells is None else progress.wells
    found = _over_images(walk, np.concatenate([well.states for well in wells]))
    fed_rate = max(progress.fed_rate, float(min(well.least_rate for well in wells)))
    return dataclasses.replace(
        progress, wells=np.concatenate([own, found]), feeds=progress.feeds + 1, fed_rate=fed_rate, spread=None
    )


def _rates_around(coordinates: Coordinates, wanted: int) -> tuple[float, float]:
    """Upper bounds on the rate of the last wanted function, and on that of the next level."""
    shares = np.bincount(coordinates.levels, coordinates.in_sector)
    rates = coordinates.rates[np.unique(coordinates.levels, return_index=True)[1]]
    if not shares.sum() > 0.25:
        return (2 * rates[0],) * 2 if len(rates) else (1.0, 1.0)
    rates, sizes = rates[shares > 0.25], np.cumsum(np.bincount(coordinates.levels)[shares > 0.25])
    last = int(np.searchsorted(sizes, wanted))
    return rates[min(last, len(rates) - 1)], rates[min(last + 1, len(rates) - 1)]


def _find_levels(walk: Walk, progress: Progress, eigenpairs: int) -> Changes:
    chain, space, coordinates = walk.chain, walk.chain.graph.space, progress.coordinates
    assert coordinates is not None
    few = progress.states[walk.comb(np.ones(len(progress.states)), _FEW_STATES)]
    if space.functions.get("tests"):
        extended = with_user_tests(coordinates, space, progress.states)
        tried = GivenCoordinates(extended, space, few)
        if all(tried.turn(element)[1] for element in group_of(chain, few).sector_elements):
            coordinates = extended
    given = GivenCoordinates(coordinates, space, few)
    features = LocalFeatures(space, unpadded(coordinates.form.supports))
    group = group_of(chain, few, keeps=lambda each: features.is_kept_by(each) and given.turn(each)[1])
    wanted = _wanted_functions(eigenpairs, group)
    plan = effort.Effort(chain, wanted, progress.round)
    basis = PolynomialBasis(space, coordinates, _DECAY_IN_A_LAG / progress.lag, plan.most_monomials)
    size = plan.size(progress.lag, effort.monomial_cost(len(basis.monomials)), share=2)
    paths = _walk_on(walk, progress, progress.lag, size, _SCANT_FEED)

    fitted = 2 * size.snapshots // 3
    matrices = basis.group(group, given)
    moments = moments_of(paths.between(0, fitted), basis.form.on(space), matrices, chain.reversible)
    candidates = candidates_in(moments, matrices, chain.reversible, wanted, fitted * size.walkers)
    levels = held_out(
        candidates,
        paths.between(fitted, size.snapshots),
        lambda matrix, states: basis.form.combined(matrix).on(space)(states),
    )
    outcome = outcome_of(levels, basis, moments, matrices, wanted, progress, chain)

    progress = _moved_on(progress, paths, size.cost)
    lag = plan.affordable_lag(_DECAY_IN_A_LAG / max(outcome.rates[-1], 1e-9))
    lasting = all(doubt.cause in LASTING_CAUSES for doubt in outcome.doubts)
    settled = lasting and outcome.is_precise and lag <= 3 * progress.lag
    if not settled and plan.allows_another(progress.spent):
        return {"progress": progress.next_round(lag=lag, spread=outcome.spread, rates=outcome.all_rates)}
    shares = progress.weights / progress.weights.sum()
    return outcome.fields() | {
        "searched": True,
        "progress": None,
        "renews_trials": True,
        "has_wells": progress.wells is not None,
        "start_states": progress.states[walk.comb(shares, len(shares))],
        "trial_states": progress.states,
        "trial_weights": np.ascontiguousarray((outcome.trials.on(space)(progress.states) * shares).T),
    }
