"""The guide's logarithm: tables over small windows of sites, and a quadratic form in the features."""

from typing import NamedTuple

import numpy as np

from mpimc.compiled import kernel
from mpimc.families.factors.rows import Features, Sums, Tables, add_entries, in_units, sum_of, unpack
from mpimc.particles.lanes import LANES, load, multiply_add, store, to_integer, total, zeros


class GuideTerms(NamedTuple):
    """ln g is the sum of the windows' entries, and of each feature f times sum f of `pairs`."""

    windows: Tables
    pairs: Sums


@kernel
def evaluate(
    features: Features,
    terms: GuideTerms,
    states: np.ndarray,
    rows: np.ndarray,
    words: np.ndarray,
    logs: np.ndarray,
) -> None:
    (windows, pairs), spare = terms, rows[1]  # a new row, which the guide does not read
    for group in range(len(logs) // LANES):
        unpack(features, states, group * LANES, rows, words)
        log = zeros()
        for feature in range(len(pairs.ends) - 1):
            log = multiply_add(sum_of(pairs, feature, rows, 0), load(rows, 2 * feature), log)
        store(logs, group, log)
        for n in range(len(windows.firsts)):
            store(spare, 0, sum_of(windows.indices, n, rows, 0))
            add_entries(windows.values, windows.firsts[n], spare, logs, group)


@kernel
def add_gradient(
    features: Features,
    terms: GuideTerms,
    states: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    words: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Adds Σ weight × ∂ ln g / ∂ parameter, for the pairs' coefficients and then the windows' entries."""
    windows, pairs = terms
    for group in range(len(weights) // LANES):
        unpack(features, states, group * LANES, rows, words)
        for feature in range(len(pairs.ends) - 1):
            weighted = load(rows, 2 * feature) * load(weights, group)
            for term in range(pairs.ends[feature], pairs.ends[feature + 1]):
                gradient[term] += in_units(total(weighted * load(rows, pairs.rows[term])))
        for n in range(len(windows.firsts)):
            store(words, 0, to_integer(sum_of(windows.indices, n, rows, 0)))
            start = np.uint64(len(pairs.rows) + windows.firsts[n])
            for lane in range(LANES):
                gradient[start + words[0, lane]] += in_units(weights[group * LANES + lane])
