"""The draw of layers site by site, for 64 particles at a time."""

import math
from typing import NamedTuple

import numpy as np

from mpimc.compiled import inlined, kernel
from mpimc.families.factors.choice_kernel import (
    choose_of_many,
    choose_of_two,
)
from mpimc.families.factors.features import Features, set_site, unpack
from mpimc.functions.rows import Sums, Tables, add_entries, pack, sum_of
from mpimc.particles.lanes import (
    LANES,
    PARTS,
    load,
    load_part,
    multiply_add,
    store,
    store_part,
    to_double,
    zeros,
)
from mpimc.particles.variates import VARIATE_BITS, next_variate, seed_variates

SEGMENTS = 4  # parts of a layer, over each of which a control variate's strength is constant
# A product of chances that begins at the top of a float's range cannot underflow within so many sites.
_TOP, _SITES_PER_PRODUCT = 2.0**1000, 2000 // VARIATE_BITS


class Draw(NamedTuple):
    """The logits of site x in layer l are entries of table l N + x, plus a sum each from `fields`."""

    tables: Tables
    fields: Sums


class Elements(NamedTuple):
    """ln|element| of layer l is the sum of the tables from ends[l] to ends[l + 1].

    `negatives` is 1 for each of the tables' values that is negative, and is empty if none is.
    """

    ends: np.ndarray
    logs: Tables
    negatives: np.ndarray


class Workspace(NamedTuple):
    """With an entry for each group of 64 particles it keeps their last layer. A single one is reused."""

    rows: np.ndarray
    scores: np.ndarray  # for each logit, whether its state was drawn less the chance of that
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray]  # a row of singles, four of words, and one of doubles


class Paths(NamedTuple):
    """What `draw_layers` fills, for a whole number of groups of 64 particles."""

    arrivals: np.ndarray  # as 32-bit words
    logs: np.ndarray  # ln|elements / chance of the path|
    negatives: np.ndarray  # how many of their factors were negative
    increments: np.ndarray  # [layer and segment, direction, particle]: Σ direction × score


@inlined
def _divide(logs: np.ndarray, group: int, chances: np.ndarray) -> None:
    """Divides the weights by the product of chances, and begins that again."""
    for lane in range(LANES):
        logs[group * LANES + lane] -= math.log(chances[lane]) - math.log(_TOP)
    store(chances, 0, _TOP)


@kernel
def draw_layers(
    features: Features,
    draw: Draw,
    elements: Elements,
    directions: np.ndarray,
    first_layer: int,
    steps: int,
    parents: np.ndarray,
    key: np.ndarray,
    first: int,
    workspace: Workspace,
    paths: Paths,
) -> None:
    """Draws `steps` layers after each parent. Summed by arrival, ±exp(log) estimates the column."""
    sites, groups, logits = len(features.ends) - 1, len(paths.logs) // LANES, workspace.scores.shape[1]
    kinds, (spare, words, chances) = logits // sites, workspace.scratch
    store(chances, 0, _TOP)
    for group in range(groups):
        rows, scores = (
            workspace.rows[group % len(workspace.rows)],
            workspace.scores[group % len(workspace.rows)],
        )
        unpack(features, parents, group * LANES, rows, words)
        seed_variates(key, first + group * LANES, first_layer, words)
        store(paths.logs, group, 0.0)
        store(paths.negatives, group, 0.0)
        for step in range(steps):
            layer, swapped = (first_layer + step) % (len(elements.ends) - 1), step & 1
            for site in range(sites):
                n = layer * sites + site
                store(spare, 0, sum_of(draw.tables.indices, n, rows, swapped))
                for a in range(kinds):
                    store(scores, site * kinds + a, sum_of(draw.fields, n * kinds + a, rows, swapped))
                    add_entries(
                        draw.tables.values, draw.tables.firsts[n] + a, spare, scores, site * kinds + a
                    )
                for part in range(PARTS):
                    variate, place = next_variate(words, part), site * kinds * PARTS + part
                    if kinds == 1:
                        state, chance = choose_of_two(variate, scores, place)
                    else:
                        state, chance = choose_of_many(variate, scores, place, kinds)
                    store_part(spare, part, state)
                    store_part(chances, part, load_part(chances, part) * to_double(chance))
                set_site(features, site, load(spare, 0), rows, 1 - swapped)
                if (step * sites + site + 1) % _SITES_PER_PRODUCT == 0:
                    _divide(paths.logs, group, chances)
            for n in range(elements.ends[layer], elements.ends[layer + 1]):
                store(spare, 0, sum_of(elements.logs.indices, n, rows, swapped))
                add_entries(elements.logs.values, elements.logs.firsts[n], spare, paths.logs, group)
                if len(elements.negatives):
                    add_entries(elements.negatives, elements.logs.firsts[n], spare, paths.negatives, group)
            for d in range(len(directions)):
                for segment in range(SEGMENTS):
                    increment = zeros()
                    begin, end = sites * segment // SEGMENTS, sites * (segment + 1) // SEGMENTS
                    for n in range(begin * kinds, end * kinds):  # a site's scores are not independent
                        increment = multiply_add(load(scores, n), directions[d, layer, n], increment)
                    store(
                        paths.increments,
                        ((step * SEGMENTS + segment) * len(directions) + d) * groups + group,
                        increment,
                    )
        _divide(paths.logs, group, chances)
        pack(rows, range(steps & 1, 2 * sites, 2), features.site_bits, words, paths.arrivals, group * LANES)
