"""Fits the draw by natural gradient: what a site's score predicts of a step's factor moves into its logit.

The scores of different sites are uncorrelated, so each site has its own small regression.
"""

from collections.abc import Iterator

import numpy as np

from mpimc.families.factors.draw_kernel import Draw, Workspace
from mpimc.families.factors.sampler import Sampler
from mpimc.families.factors.score_kernel import add_field_scores, add_table_scores
from mpimc.functions.rows import SCORE_UNIT, owners_of
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.pilot.guide.gains import Groups
from mpimc.pilot.guide.ties import Ties
from mpimc.pilot.subpopulations import Trajectories, own_part

_LEAST_PRIOR = 0.1  # as if so many walkers had shown each term to be right
_LARGEST_STEP = (
    3.0  # of a logit's coefficients together: beyond that the regression's straight line means little
)
_APART = 3  # how many times smaller a variance like entries' errors have about their mean
_GROUPS_AT_ONCE = 4  # whose workspace stays in the cache


def refit_fields(sampler: Sampler, trajectories: Trajectories, ties: Ties, pace: float, team: Team) -> Draw:
    """Collective."""
    fields, walkers, labels = sampler.draw.fields, trajectories.logs.shape[1], ties.kinds[ties.orbits]
    groups = Groups.of_subpopulations(trajectories.logs)
    gradient = np.zeros((2, len(labels)), np.int64)  # of the even steps, and of the odd ones
    for step, layer, workspace, gains in replay(sampler, trajectories, groups.gains(trajectories.logs), team):
        add_field_scores(fields, layer, workspace, gains, gradient[step % 2])
    halves = team.sum(gradient).T * (SCORE_UNIT / trajectories.logs.size)
    means = halves.sum(axis=1)

    kinds, prior = labels.max(initial=0) + 1, (_LEAST_PRIOR + groups.variance(trajectories.logs)) / walkers
    own_steps, shared = np.zeros(halves.shape, np.int64), np.zeros((kinds, kinds), np.int64)
    for layer, (rows, scores) in enumerate(last_step(sampler, trajectories)):
        for n in range(team.rank, sampler.logits, team.size):
            terms = slice(*fields.ends[layer * sampler.logits + n :][:2])
            weighted = rows[fields.rows[terms]] * np.sqrt(abs(scores[n]) - scores[n] ** 2)
            fisher = weighted @ weighted.T / walkers + prior * np.eye(len(weighted))
            own_steps[terms] = np.rint(np.linalg.solve(fisher, halves[terms]) / SCORE_UNIT)
            signed = fisher * np.outer(ties.signs[terms], ties.signs[terms])
            np.add.at(
                shared, np.ix_(labels[terms], labels[terms]), np.rint(signed / SCORE_UNIT).astype(np.int64)
            )
    shared_fisher = team.sum(shared) * SCORE_UNIT + prior * np.eye(kinds)
    together = (
        ties.signs * np.linalg.solve(shared_fisher, np.bincount(labels, ties.signs * means, kinds))[labels]
    )
    own = team.sum(own_steps) * SCORE_UNIT
    apart = own.sum(axis=1) - together
    # James and Stein's share of what sets a site apart. The halves share that, and differ by their noise.
    noise, whole = (np.diff(own) * np.diff(halves)).sum(), (apart * means).sum()
    trusted = 1 - noise / whole if whole > noise else 0.0
    steps = ties.averaged(together + trusted * apart)

    owners = owners_of(fields)
    steps /= np.maximum(np.sqrt(np.bincount(owners, steps**2))[owners] / _LARGEST_STEP, 1)
    coefficients = fields.coefficients + (pace * share(sampler) * steps).astype(np.float32)
    return sampler.draw._replace(fields=fields._replace(coefficients=coefficients))


def refit_tables(sampler: Sampler, trajectories: Trajectories, ties: Ties, pace: float, team: Team) -> Draw:
    """Collective."""
    tables, labels = sampler.draw.tables, ties.kinds[ties.orbits]
    all_gains = Groups.of_subpopulations(trajectories.logs).gains(trajectories.logs)
    sums, entries = np.zeros((len(labels), 2), np.int64), np.empty(LANES, np.uint32)
    for _, layer, workspace, gains in replay(sampler, trajectories, all_gains, team):
        add_table_scores(tables, layer, sampler.space.sites, workspace, gains, entries, sums)
    gradient, information = team.sum(sums).T * SCORE_UNIT
    # If all entries were equally far off, and explained half of the noise, this would be the best ridge.
    prior = 2 * information.sum() / trajectories.logs.size + 1
    together = (
        ties.signs
        * (np.bincount(labels, ties.signs * gradient) / (np.bincount(labels, information) + prior))[labels]
    )
    apart = (gradient - information * together) / (information + _APART * prior)
    steps = np.clip(ties.averaged(together + apart), -_LARGEST_STEP / 2, _LARGEST_STEP / 2)
    steps *= pace * share(sampler)
    return sampler.draw._replace(tables=tables._replace(values=tables.values + steps.astype(np.float32)))


def share(sampler: Sampler) -> float:
    """With a logit for each state, a step of one is also a step of the others the opposite way."""
    q = sampler.space.site_states
    return 1.0 if q == 2 else (q - 1) / q


def replay(
    sampler: Sampler, trajectories: Trajectories, gains: np.ndarray, team: Team
) -> Iterator[tuple[int, int, Workspace, np.ndarray]]:
    """Draws this rank's steps again, a few groups at a time, for (step, layer, what its draw saw, gains)."""
    own, whole = own_part(team, trajectories.logs.shape[1]), sampler.workspace(_GROUPS_AT_ONCE)
    for step in range(len(trajectories.logs)):
        key = trajectories.key(step)
        for first in range(own.start, own.stop, _GROUPS_AT_ONCE * LANES):
            part = slice(first, min(first + _GROUPS_AT_ONCE * LANES, own.stop))
            workspace = whole._replace(rows=whole.rows[: (part.stop - first) // LANES])
            for layer, _ in enumerate(
                sampler.layer_by_layer(trajectories.parents[step, part], key, first, workspace)
            ):
                yield step, layer, workspace, gains[..., step, part].astype(np.float32)


def last_step(sampler: Sampler, trajectories: Trajectories) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each layer of the last step, its rows and its scores, with a column for each walker."""
    workspace = sampler.workspace(trajectories.logs.shape[1] // LANES)
    for _ in sampler.layer_by_layer(
        trajectories.parents[-1], trajectories.key(len(trajectories.logs) - 1), 0, workspace
    ):
        rows, scores = (np.hstack(list(groups)) for groups in (workspace.rows, workspace.scores))
        yield rows, scores
