"""Lays out the guide's ratio under each move. The hops follow all of it but the user's own part."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpimc.families.terms.moves import MoveLayout, look_up_costs, tables_of
from mpimc.families.terms.rate_kernel import Ratios, Work
from mpimc.functions.guide import TERM_COST, Guide
from mpimc.functions.rows import Sums
from mpimc.particles.lanes import new_rows
from mpimc.sites.couplings import Table

# Measured nanoseconds for one particle, beside the sums and look-ups: a rate, and the rest of an attempt.
_RATE_COST, _ATTEMPT_COST = 0.3, 0.7


class Costs(NamedTuple):
    """Roughly, in nanoseconds for one particle."""

    attempts: np.ndarray  # of each move
    evaluation: float  # of the local growth
    guide: float


def ratios_of(layout: MoveLayout, guide: Guide) -> Ratios:
    form, rows, moves = guide.form, guide.layout, layout.moves
    assert not form.powered
    count, features = len(guide.scratch.rows), rows.first_feature + np.arange(len(rows.modes))
    coefficients = form.coefficients.astype(float) / np.log(2)
    half = sparse.csr_array((coefficients[: len(form.pairs)], tuple(form.pairs.T)), (count, count))
    second = half + half.T  # the second derivatives by the rows
    near, stiffnesses = second[features], second.diagonal()[rows.first_mode :]
    near.eliminate_zeros()

    owners = np.repeat(np.arange(len(moves.sizes)), np.diff(moves.starts) * rows.channels)
    changed = (moves.sites[:, None] * rows.channels + np.arange(rows.channels)).ravel()
    later = np.repeat(
        np.arange(len(changed)), np.arange(len(changed)) - moves.starts[owners] * rows.channels + 1
    )
    earlier = (
        moves.starts[owners[later]] * rows.channels + np.arange(len(later)) - np.searchsorted(later, later)
    )
    left, right = changed[later], changed[earlier]
    curvatures = near[left, features[right]] + (rows.modes[left] * rows.modes[right] * stiffnesses).sum(
        axis=1
    )

    tables = np.split(coefficients[len(form.pairs) :], guide.terms.windows.firsts[1:])
    shaped = [
        (sites, table.reshape((rows.site_states,) * len(sites)))
        for sites, table in zip(guide.windows, tables, strict=False)
    ]
    windows = _absorbed(shaped)
    far = (rows.modes * stiffnesses).astype(np.float32)
    return Ratios(
        Sums(near.indptr.astype(np.uint32), near.indices.astype(np.uint32), near.data.astype(np.float32)),
        far,
        np.ascontiguousarray(far.T),
        np.searchsorted(owners[later], np.arange(len(moves.sizes))),
        np.where(later == earlier, curvatures / 2, curvatures).astype(np.float32),
        *tables_of(windows, layout.space, np.float32),
        *_touches(layout, [sites for sites, _ in windows]),
    )


def _absorbed(tables: list[Table]) -> list[Table]:
    """The same sum, with each table added into a wider one that holds its sites, if there is one."""
    kept: list[Table] = []
    holders: dict[int, list[Table]] = defaultdict(list)
    for sites, table in sorted(tables, key=lambda each: -len(each[0])):
        for wider, total in holders[sites[0]]:
            if set(sites) <= set(wider):
                shape = [len(table) if site in sites else 1 for site in wider]
                total += table.transpose(np.argsort([wider.index(site) for site in sites])).reshape(shape)
                break
        else:
            kept.append((sites, table.copy()))
            for site in sites:
                holders[site].append(kept[-1])
    return kept


def _touches(layout: MoveLayout, windows: list[tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(where each move's windows start, those windows, the strides in them of the move's sites)."""
    moves, space = layout.moves, layout.space
    entries = [
        (site, number, space.site_states**power)
        for number, sites in enumerate(windows)
        for power, site in enumerate(sites[::-1])
    ]
    sites, numbers, strides = np.array(entries, int).reshape(-1, 3).T
    found = sparse.csr_array((strides, (sites, numbers)), (space.sites, len(windows) + 1))[
        moves.sites
    ].tocoo()
    owners = np.searchsorted(moves.starts, found.row, "right") - 1
    keys, touches = np.unique(owners * (len(windows) + 1) + found.col, return_inverse=True)
    by_site = np.zeros((len(keys), np.diff(moves.starts).max()), np.float32)
    by_site[touches, found.row - moves.starts[owners]] = found.data
    movers, touched = np.divmod(keys, len(windows) + 1)
    return np.searchsorted(movers, np.arange(len(moves.starts))), touched, by_site


def work_for(layout: MoveLayout, guide: Guide, ratios: Ratios) -> Work:
    sites = ratios.strides.shape[1]
    return Work(
        guide.scratch,
        new_rows(len(guide.layout.modes)),
        new_rows(2 * len(ratios.window_sizes)),
        new_rows(sites),
        new_rows(sites * guide.layout.channels),
        new_rows(2 * np.diff(ratios.touch_starts).max()),
        new_rows(1),
        new_rows(1, dtype=float),
        new_rows(len(layout.moves.starts), dtype=float),
        new_rows(3, dtype=float),
    )


def costs_of(layout: MoveLayout, guide: Guide, ratios: Ratios) -> Costs:
    moves, channels, modes = layout.moves, guide.layout.channels, ratios.far_fields.shape[1]
    fields = TERM_COST * (np.diff(ratios.near_fields.ends) + modes).reshape(-1, channels).sum(axis=1)
    look_ups = np.r_[0, np.cumsum(look_up_costs(ratios.window_sizes)[ratios.touched] + 6 * TERM_COST)]
    changed = np.diff(moves.starts) * channels
    rates = _RATE_COST + TERM_COST * changed * (changed + 4) + look_up_costs(moves.sizes)
    rates += np.diff(look_ups[ratios.touch_starts])
    updates = np.add.reduceat(fields[moves.sites] + 2 * TERM_COST * modes * channels, moves.starts[:-1])
    return Costs(
        _ATTEMPT_COST + rates + updates, layout.diagonal_cost + fields.sum() + rates.sum(), guide.cost
    )
