"""`mpimc.exact`: the eigenpairs of an operator's vector space, as a Solution."""

import functools

import numpy as np

from mpimc import parsing
from mpimc.deterministic.eigenpairs import Found, Request, eigenpairs_of
from mpimc.deterministic.expectations import Measured, doubts_of, same_level, with_measurements
from mpimc.deterministic.labels import labels_of
from mpimc.deterministic.solution import Solution
from mpimc.interface.budget import Budget
from mpimc.interface.family import Family, VectorSpace
from mpimc.interruption import doing
from mpimc.settings import MOST_EIGENPAIRS
from mpimc.sites.labels.parts import Labels

DEFAULT_STEPS = 20_000


@doing("solving directly")
def solution_of(family: Family, eigenpairs: int, iterations: int) -> Solution:
    count = parsing.parse("eigenpairs", parsing.count(1, MOST_EIGENPAIRS), eigenpairs)
    limit = parsing.parse("iterations", parsing.count(1, 10**9), iterations)
    budget = Budget(count, np.dtype(family.dtype).itemsize, family.symmetric)
    return solution_in(family.vector_space(budget), family, count, limit, budget)


def solution_in(space: VectorSpace, family: Family, count: int, limit: int, budget: Budget) -> Solution:
    request = Request(count, limit, family.which, family.shift, space.dtype or family.dtype, budget)
    found, measured = with_measurements(space, request)
    causes = (
        (~found.converged, f"did not converge in {limit} iterations: other eigenvalues lie too close"),
        (
            found.sensitive,
            "cannot be found precisely: the matrix is so far from normal that rounding moves them",
        ),
    )
    warnings = [
        f"{', '.join(f'λ{n + 1}' for n in np.flatnonzero(affected))} {cause}"
        for affected, cause in causes
        if affected.any()
    ]
    if space.coarser:
        # The error falls as the square of the cell's width, so this change is about three times what is left.
        found = found._replace(
            errors=found.errors + abs(found.values - eigenpairs_of(space.coarser, request).values)
        )
        precision, cells = (found.errors / abs(found.values)).max(), space.dimension
        warnings.append(
            f"discretised into {cells} cells: half as many change the values by a relative {precision:.1e}"
        )
    return _solution(family, space, found, warnings + doubts_of(measured), measured)


def _solution(
    family: Family,
    space: VectorSpace,
    found: Found,
    warnings: list[str],
    measured: Measured,
) -> Solution:
    values, log_scale = found.values, space.log_scale
    signs, exact_logs = np.full((2, len(values)), np.nan)
    if known := family.closed_form:
        listed = min(len(values), len(known.signs))
        signs[:listed], exact_logs[:listed] = known.signs[:listed], known.log_abs[:listed]
    with np.errstate(all="ignore"):
        logs, exact_values = np.log(abs(values)) + log_scale, signs * np.exp(exact_logs)
        errors = found.errors + abs(values) * abs(log_scale) * 4 * np.finfo(float).eps
        relative = errors / abs(values)
        if log_scale:
            values, errors = np.sign(values) * np.exp(logs), np.exp(np.log(errors) + log_scale)
        if family.which == "magnitude":
            gaps, exact_gaps = logs[0] - logs[1:], exact_logs[0] - exact_logs[1:]
            gap_errors = relative[0] + relative[1:]
        else:
            gaps, exact_gaps = abs((values[1:] - values[0]).real), abs(exact_values[1:] - exact_values[0])
            gap_errors = errors[0] + errors[1:]
    describe, vectors = space.describe, functools.cache(functools.partial(found.restored, found.right))
    labels: list[Labels] = [{} for _ in values]
    if space.labels:
        labels = space.labels(vectors())
    elif space.basis and family.labelling:
        labels = labels_of(family.labelling, space.basis, vectors, same_level(found), found.reliable)
    return Solution(
        source=family.source,
        sector=family.sector_name,
        labels=tuple(labels),
        expectations=measured.expectations,
        responses=measured.responses,
        dimension=space.dimension,
        iterations=found.iterations,
        eigenvalues=values,
        errors=errors,
        log_abs=logs,
        relative_errors=relative,
        reliable=found.reliable,
        exact=exact_values,
        exact_log_abs=exact_logs,
        warnings=tuple(warnings),
        gaps=gaps,
        gap_errors=gap_errors,
        exact_gaps=exact_gaps,
        _describe=lambda: describe(vectors()),
    )
