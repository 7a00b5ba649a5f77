"""Reads layers and starts as a user gives them, and names what is wrong with them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.families.factors.factor import Factor, Layer

MAX_TABLE_ENTRIES = 2**22


def checked_layers(given: Any, sites: int, site_states: int) -> list[Layer]:
    layers = _listed(given, "layers must be a list of layers, each a list of (new_sites, old_sites, table)")
    if not layers:
        raise InputError("layers is empty; it needs at least one list of (new_sites, old_sites, table)")
    return [_checked_layer(layer, f"layers[{n}]", sites, site_states) for n, layer in enumerate(layers)]


def _listed(given: Any, complaint: str) -> list[Any]:
    if isinstance(given, str | bytes | dict | set | frozenset):
        raise InputError(complaint)
    try:
        return list(given)
    except TypeError:
        raise InputError(complaint) from None


def _checked_layer(given: Any, name: str, sites: int, site_states: int) -> Layer:
    listed = _listed(given, f"{name} must be a list of factors (new_sites, old_sites, table)")
    layer = [_checked_factor(factor, f"{name}[{n}]", sites, site_states) for n, factor in enumerate(listed)]
    if untouched := set(range(sites)).difference(*(factor.new for factor in layer)):
        site = min(untouched)
        raise InputError(
            f"no factor of {name} touches new site {site}; "
            f"to carry it over unchanged, add (({site},), ({site},), np.eye({site_states}))"
        )
    return layer


def _checked_factor(given: Any, name: str, sites: int, site_states: int) -> Factor:
    complaint = f"{name} must be a factor (new_sites, old_sites, table); a single layer is layers=[[...]]"
    parts = _listed(given, complaint)
    if len(parts) != 3:
        raise InputError(complaint)
    new, old = _checked_sites(parts[0], name, "new", sites), _checked_sites(parts[1], name, "old", sites)
    shape = (site_states,) * (len(new) + len(old))
    if site_states ** len(shape) > MAX_TABLE_ENTRIES:
        raise InputError(f"{name} has too many sites: a table can have {MAX_TABLE_ENTRIES} entries")
    try:
        table = np.array(parts[2])
    except ValueError:
        raise InputError(f"the table of {name} has rows of unequal length") from None
    if table.dtype.kind not in "biufc" or table.imag.any():
        raise InputError(f"the table of {name} must hold real numbers")
    if table.shape != shape:
        advice = "; reshape it" if table.size == site_states ** len(shape) else ""
        raise InputError(
            f"the table of {name} has shape {table.shape}, not {shape}: "
            f"one axis for each of its {len(new)} new and {len(old)} old sites{advice}"
        )
    if not np.isfinite(table).all():
        raise InputError(f"the table of {name} holds a NaN or an infinity")
    if not table.any():
        raise InputError(f"the table of {name} is all zero, and so is the matrix")
    return Factor(new, old, table.real.astype(float))


def _checked_sites(given: Any, name: str, side: str, sites: int) -> tuple[int, ...]:
    listed = _listed(given, f"the {side} sites of {name} must be a tuple, such as (0,) or ()")
    for site in listed:
        if isinstance(site, bool) or not isinstance(site, int | np.integer) or not 0 <= site < sites:
            raise InputError(
                f"{name} has {side} site {site}, but sites are whole numbers from 0 to {sites - 1}"
            )
    if len(set(listed)) < len(listed):
        raise InputError(f"{name} lists {side} site {max(listed, key=listed.count)} twice")
    return tuple(map(int, listed))


def checked_starts(given: Any, layers: Sequence[Layer], sites: int, site_states: int) -> np.ndarray:
    """A row of site states for each start."""
    try:
        starts = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        starts = np.empty((0, 0))
    if starts.shape[1:] != (sites,) or not len(starts):
        raise InputError(f"start must list a state for each of the {sites} sites, or be several such lists")
    if not np.isin(starts, np.arange(site_states)).all():
        raise InputError(f"start must hold site states, which are whole numbers from 0 to {site_states - 1}")
    starts = starts.astype(np.int8)
    for number, start in enumerate(starts):
        _require_successor(
            start, "the start" if len(starts) == 1 else f"start[{number}]", layers, site_states
        )
    return starts


def _require_successor(start: np.ndarray, name: str, layers: Sequence[Layer], site_states: int) -> None:
    """Strikes out the site states that some factor rules out, until it is stuck or a site has none left."""
    old = np.eye(site_states, dtype=bool)[start]
    for depth, layer in enumerate(layers):
        possible = np.stack([old, np.ones_like(old)], axis=1).reshape(-1, site_states)
        waiting = {n for n, factor in enumerate(layer) if not factor.table.all()}
        touching = defaultdict(set)
        for n in waiting:
            for variable in layer[n].variables:
                touching[variable].add(n)
        while waiting:
            n = waiting.pop()
            variables, entries = layer[n].variables, np.argwhere(layer[n].table)
            entries = entries[possible[variables, entries].all(axis=1)]
            if not len(entries):
                raise InputError(f"no layer can follow {name}: the factor layers[{depth}][{n}] forbids it")
            for variable, states in zip(variables, entries.T, strict=True):
                left = np.bincount(states, minlength=site_states) > 0
                if (left != possible[variable]).any():
                    possible[variable] = left
                    waiting |= touching[variable] - {n}
        old = possible[1::2]
