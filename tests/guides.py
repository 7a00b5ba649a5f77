"""Guides with random coefficients, and what they should give."""

import itertools
from dataclasses import replace

import numpy as np

from mpimc.functions.guide import GuideForm, layout_of
from mpimc.functions.site_functions import padded


def random_form(random, space, channels, size, powered=0):
    """With every kind of term. A window lies within another, and in another order."""
    features = space.sites * channels
    modes = random.normal(size=(features, 2)) / features**0.5
    layout = layout_of(space, channels, modes)
    rows, first = layout.first_feature + np.arange(features), layout.first_mode
    pairs = [
        *itertools.combinations_with_replacement([*rows[:20], space.sites], 2),
        (first,) * 2,
        (first + 1,) * 2,
    ]
    pairs += [(first + 2, first), (first + 3, first + 3)] * powered
    pairs = np.unique(-np.sort(-np.array(pairs)), axis=0).astype(np.int32)
    windows = [(1,), (0, 1), tuple(random.permutation(min(space.sites, 4)))]
    count = len(pairs) + sum(space.site_states ** len(sites) for sites in windows)
    return GuideForm(
        channels=channels,
        modes=modes.astype(np.float32),
        powered=powered,
        pairs=pairs,
        windows=padded(windows),
        coefficients=(size * random.normal(size=count)).astype(np.float32),
    )


def shaken(form, random, size):
    return replace(form, coefficients=size * random.standard_normal(len(form.coefficients), np.float32))


def derivatives(form, space, digits):
    """[coefficient, state] of ln g, by NumPy."""
    q, rows = space.site_states, [*(digits.T - 0.5), np.ones(len(digits))]
    features = digits - (space.sizes - 1) / 2
    if form.channels > 1:
        features = (np.eye(q)[digits] - 1 / q).reshape(len(digits), -1)
    modes = list((features @ form.modes).T)
    rows += [*features.T] * (q > 2) + modes + [y**power for y in modes[: form.powered] for power in (2, 3)]
    found = [rows[a] * rows[b] for a, b in form.pairs]
    for sites in (row[row >= 0] for row in form.windows):
        index = np.ravel_multi_index(tuple(digits[:, sites].T), (q,) * len(sites))
        found += list(np.eye(q ** len(sites))[index].T)
    return np.array(found)
