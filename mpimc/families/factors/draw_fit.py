"""Fits the draw by natural gradient: what a site's surprise predicts of a step's factor moves into its logit.

The surprises of different sites are uncorrelated, so each site has its own small regression.
"""

from collections.abc import Iterator

import numpy as np

from mpimc.families.factors.draw_kernel import Draw, Workspace
from mpimc.families.factors.rows import SCORE_UNIT, owners_of
from mpimc.families.factors.sampler import Sampler
from mpimc.families.factors.score_kernel import add_field_scores, add_table_scores
from mpimc.families.factors.terms import Ties
from mpimc.families.factors.trail import Trail, own_part
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES

_LEAST_PRIOR = 0.1  # as if so many walkers had shown each term to be right
_LARGEST_STEP = (
    3.0  # of a logit's coefficients together: beyond that the regression's straight line means little
)
_APART = 3  # how many times smaller a variance like entries' errors have about their mean
_TROOPS_AT_ONCE = 4  # whose workspace stays in the cache


def refit_fields(sampler: Sampler, trail: Trail, ties: Ties, pace: float, team: Team) -> Draw:
    """Collective."""
    fields, walkers, labels = sampler.draw.fields, trail.logs.shape[1], ties.kinds
    scores = np.zeros((2, len(labels)), np.int64)  # of the even steps, and of the odd ones
    for step, layer, workspace, gains in replay(sampler, trail, trail.gains, team):
        add_field_scores(fields, layer, workspace, gains, scores[step % 2])
    halves = team.sum(scores).T * (SCORE_UNIT / trail.logs.size)
    means = halves.sum(axis=1)

    kinds, prior = labels.max(initial=0) + 1, (_LEAST_PRIOR + trail.variance) / walkers
    own_steps, shared = np.zeros(halves.shape, np.int64), np.zeros((kinds, kinds), np.int64)
    for layer, (rows, surprises) in enumerate(last_step(sampler, trail)):
        for n in range(team.rank, sampler.logits, team.size):
            terms = slice(*fields.ends[layer * sampler.logits + n :][:2])
            weighted = rows[fields.rows[terms]] * np.sqrt(abs(surprises[n]) - surprises[n] ** 2)
            fisher = weighted @ weighted.T / walkers + prior * np.eye(len(weighted))
            own_steps[terms] = np.rint(np.linalg.solve(fisher, halves[terms]) / SCORE_UNIT)
            np.add.at(
                shared, np.ix_(labels[terms], labels[terms]), np.rint(fisher / SCORE_UNIT).astype(np.int64)
            )
    shared_fisher = team.sum(shared) * SCORE_UNIT + prior * np.eye(kinds)
    together = np.linalg.solve(shared_fisher, np.bincount(labels, means, kinds))[labels]
    own = team.sum(own_steps) * SCORE_UNIT
    apart = own.sum(axis=1) - together
    # James and Stein's share of what sets a site apart. The halves share that, and differ by their noise.
    noise, whole = (np.diff(own) * np.diff(halves)).sum(), (apart * means).sum()
    trusted = 1 - noise / whole if whole > noise else 0.0
    steps = ties.twins.averaged(together + trusted * apart)

    owners = owners_of(fields)
    steps /= np.maximum(np.sqrt(np.bincount(owners, steps**2))[owners] / _LARGEST_STEP, 1)
    coefficients = fields.coefficients + (pace * share(sampler) * steps).astype(np.float32)
    return sampler.draw._replace(fields=fields._replace(coefficients=coefficients))


def refit_tables(sampler: Sampler, trail: Trail, ties: Ties, pace: float, team: Team) -> Draw:
    """Collective."""
    tables, labels = sampler.draw.tables, ties.kinds
    sums, entries = np.zeros((len(labels), 2), np.int64), np.empty(LANES, np.uint32)
    for _, layer, workspace, gains in replay(sampler, trail, trail.gains, team):
        add_table_scores(tables, layer, sampler.space.sites, workspace, gains, entries, sums)
    scores, information = team.sum(sums).T * SCORE_UNIT
    # If all entries were equally far off, and explained half of the noise, this would be the best ridge.
    prior = 2 * information.sum() / trail.logs.size + 1
    together = (np.bincount(labels, scores) / (np.bincount(labels, information) + prior))[labels]
    apart = (scores - information * together) / (information + _APART * prior)
    steps = np.clip(ties.twins.averaged(together + apart), -_LARGEST_STEP / 2, _LARGEST_STEP / 2)
    steps *= pace * share(sampler)
    return sampler.draw._replace(tables=tables._replace(values=tables.values + steps.astype(np.float32)))


def share(sampler: Sampler) -> float:
    """With a logit for each state, a step of one is also a step of the others the opposite way."""
    q = sampler.space.site_states
    return 1.0 if q == 2 else (q - 1) / q


def replay(
    sampler: Sampler, trail: Trail, gains: np.ndarray, team: Team
) -> Iterator[tuple[int, int, Workspace, np.ndarray]]:
    """Draws this rank's steps again, a few troops at a time, for (step, layer, what its draw saw, gains)."""
    own, whole = own_part(team, trail.logs.shape[1]), sampler.workspace(_TROOPS_AT_ONCE)
    for step in range(len(trail.logs)):
        key = trail.key(step)
        for first in range(own.start, own.stop, _TROOPS_AT_ONCE * LANES):
            part = slice(first, min(first + _TROOPS_AT_ONCE * LANES, own.stop))
            workspace = whole._replace(rows=whole.rows[: (part.stop - first) // LANES])
            for layer, _ in enumerate(
                sampler.layer_by_layer(trail.parents[step, part], key, first, workspace)
            ):
                yield step, layer, workspace, gains[..., step, part].astype(np.float32)


def last_step(sampler: Sampler, trail: Trail) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each layer of the trail's last step, its rows and its surprises, with a column for each walker."""
    workspace = sampler.workspace(trail.logs.shape[1] // LANES)
    for _ in sampler.layer_by_layer(trail.parents[-1], trail.key(len(trail.logs) - 1), 0, workspace):
        rows, surprises = (np.hstack(list(groups)) for groups in (workspace.rows, workspace.surprises))
        yield rows, surprises
