"""What the table of each site's draw depends on, and its logits before any fit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from mpimc.families.factors.choice_kernel import FORBIDDEN
from mpimc.families.factors.factor import Layer, LogTable, log_sizes, product_over
from mpimc.families.factors.features import kinds_of
from mpimc.functions.rows import Tables, indices_of

_CONTEXTS = 256  # entries of a site's table
_MOST_CONTEXTS = 4096  # if that lets it hold the site's own factors whole
_SITES_AHEAD = 4  # later sites whose factors a table allows for


def influences(layer: Layer, closeness: np.ndarray) -> np.ndarray:
    """[x, variable]: a guess at how much each site that is already known matters to the draw of new site x.

    It is the regression coefficient in a Gaussian model, with a spring for each two sites of a factor and
    weaker ones for the guide. So a known site screens those behind it.
    """
    sites = len(closeness)
    springs = np.zeros((sites, 2 * sites))
    for factor in layer:
        springs[np.ix_(factor.new, factor.variables)] = 1
    among_new, to_old = springs[:, 1::2] + closeness, springs[:, ::2] + 1e-3 / sites
    stiffness = np.diag(among_new.sum(axis=1) + to_old.sum(axis=1)) - among_new
    root = np.linalg.cholesky(stiffness[::-1, ::-1])[::-1, ::-1]  # eliminates the last site first
    springs[:, 1::2] = -np.tril(root.T, -1)
    springs[:, ::2] = scipy.linalg.solve_triangular(root, to_old)
    return (springs / np.diag(root)[:, None]).astype(np.float32)


def site_tables(layers: Sequence[Layer], influence: Sequence[np.ndarray], site_states: int) -> Tables:
    """Logits from the factors alone. A state is forbidden only where every layer that has it weighs 0."""
    contexts, tables = [], []
    for layer, weights in zip(layers, influence, strict=True):
        for context, logs in _conditionals(layer, weights, site_states):
            logs = logs.reshape(-1, site_states)
            logs[logs.max(axis=1) == -np.inf] = 0  # a dead end, which the exact element will weigh 0
            logs = np.maximum(logs - logs.max(axis=1, keepdims=True), -FORBIDDEN)
            contexts.append(context)
            tables.append(logs[:, 1] - logs[:, 0] if site_states == 2 else logs.reshape(-1))
    indices = indices_of(contexts, 2 * len(influence[0]), site_states, kinds_of(site_states))
    return Tables(indices, np.cumsum([0, *map(len, tables[:-1])]), np.concatenate(tables, dtype=np.float32))


def _conditionals(
    layer: Layer, influence: np.ndarray, site_states: int
) -> Iterator[tuple[list[int], np.ndarray]]:
    """For each site the variables that its table sees, and ln(weight) by their states and then its own."""
    touching: dict[int, list[LogTable]] = defaultdict(list)
    for factor in layer:
        table = factor.variables, log_sizes(factor.table)
        for site in factor.new:
            touching[2 * site + 1].append(table)
    for site, weights in enumerate(influence):
        own = 2 * site + 1
        context = _context(touching[own], own, weights, site_states)
        seen = [*context, own]
        later = {v for variables, _ in touching[own] for v in variables if v > own and v & 1}
        tables: list[LogTable] = []
        taken: set[int] = set()
        for ahead in sorted(later)[: _SITES_AHEAD * (site_states ** len(seen) <= 16 * _MOST_CONTEXTS)]:
            its = [t for t in touching[ahead] if id(t) not in taken and _bears_on(t, ahead, seen)]
            taken.update(map(id, its))
            shared = [v for v in seen if any(v in variables for variables, _ in its)]
            tables.append(([*shared, ahead], product_over([*shared, ahead], its, site_states)))
        tables += [table for table in touching[own] if id(table) not in taken]
        yield context, product_over(seen, tables, site_states)


def _bears_on(table: LogTable, ahead: int, seen: Sequence[int]) -> bool:
    return table[0] == (ahead,) or any(variable in seen for variable in table[0])


def _context(tables: Sequence[LogTable], own: int, influence: np.ndarray, site_states: int) -> list[int]:
    """The known variables of the site's constraints, of its other factors, and then the most influential."""
    direct = {v for variables, _ in tables for v in variables if influence[v] > 0}
    hard = direct.intersection(v for variables, logs in tables if logs.min() == -np.inf for v in variables)
    most = sites_within(_MOST_CONTEXTS, site_states)
    count = max(
        sites_within(_CONTEXTS, site_states), len(direct) if len(direct) <= most else min(len(hard), most)
    )
    priority = influence.astype(float)
    priority[list(direct)] += 1
    priority[list(hard)] += 1
    return [int(v) for v in np.argsort(-priority, kind="stable")[:count] if priority[v] > 0]


def sites_within(entries: int, site_states: int) -> int:
    return int(np.log(entries + 0.5) / np.log(site_states))
