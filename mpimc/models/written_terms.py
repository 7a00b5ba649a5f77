"""The model `terms FILE`: a sum of terms from OpenFermion's text."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.families.terms.operator import TermOperator, add_labels, conserves_charge, starts_with_charge
from mpimc.interface.family import family_of
from mpimc.models import sectors
from mpimc.models.geometry import Geometry, lattice
from mpimc.models.term_files import Written, read_terms
from mpimc.sites.symmetry import Symmetry
from mpimc.sites.terms.algebra import Product, TermSum, named_factor


def terms(
    file: str,
    which: str,
    size: int | str | None = None,
    site_states: int | None = None,
    start: str | None = None,
    momentum: int | str | None = None,
    flip: int | None = None,
    sz: float | None = None,
    count: int | None = None,
) -> TermOperator:
    written = read_terms(file, "fermions" if site_states is None else "bosons")
    if (written.kind == "bosons") != (site_states is not None):
        raise InputError(
            f"{file} holds {written.kind}, and bosons alone need site-states, as in --site-states 4"
        )
    if written.kind == "bosons" and (flip, sz) != (None, None):
        raise InputError(f"{file} holds bosons, which have no spin for flip or sz")
    states, spinful = site_states or 2, written.kind == "fermions" and (flip, sz) != (None, None)
    cells = None if size is None else lattice(size=size)
    sites = max(written.sites, len(start or ""), cells.sites if cells else 0)
    sites += sites % 2 * spinful
    keywords: dict[str, Any] = {
        "sites": sites,
        "site_states": states,
        "terms": _sum(written, states),
        "which": which,
    }
    starts = None if start is None else sectors.start_digits(start, sites, states)[None]
    counts = f"count = {count}" if count is not None else None if start is None else f"what {start} reaches"
    try:
        operator = TermOperator(**keywords, start=starts, count=count)
    except InputError as problem:
        raise InputError(f"{file}: {problem}") from None
    if sz is not None:
        starts = _starts_with_sz(operator, sz, spinful)
        counts = f"{counts} at {sectors.sz_name(sz)}" if counts else sectors.sz_name(sz)
    flips = sectors.spin_flip(flip, **({"sites": np.arange(sites) ^ 1} if spinful else {"states": [1, 0]}))
    if (momentum, flip, sz) != (None, None, None):
        operator = _in_sector(
            dataclasses.replace(operator, start=starts, count=count if sz is None else None),
            cells,
            momentum,
            flips,
            written.kind,
        )
    add_labels(operator, _usual_labels(operator, cells, written.kind))
    family = family_of(operator)
    family.sector_name = sectors.sector_name(counts, momentum, flip)
    read = len(written.terms)
    family.source["read"] = (
        f"{read} term{'s' * (read != 1)} on {sites} site{'s' * (sites != 1)} of {written.kind}"
    )
    return operator


def _sum(written: Written, states: int) -> TermSum:
    return TermSum(
        Product(c if c.imag else c.real, tuple((site, named_factor(name, states)) for site, name in factors))
        for c, factors in written.terms
    )


def _cells(operator: TermOperator, cells: Geometry | None, kind: str) -> list[Geometry]:
    """A step moves by one cell. Without a size that is a site, or else a fermion's two orbitals."""
    if cells is not None:
        return [cells]
    in_pairs = kind == "fermions" and operator.sites % 2 == 0
    return [lattice("chain", operator.sites // per_cell) for per_cell in (1, 2)[: 1 + in_pairs]]


def _usual_labels(operator: TermOperator, cells: Geometry | None, kind: str) -> Iterator[tuple[str, Any]]:
    """Candidates for what --momentum and --flip choose."""
    sites = operator.sites
    for one in _cells(operator, cells, kind):
        if sites % one.sites == 0 and one.sites > 1:
            yield "momentum", sectors.steps(dataclasses.replace(one, sites=sites))
    if kind == "qubits":
        yield "flip", Symmetry(states=[1, 0])
    elif kind == "fermions" and sites % 2 == 0:
        yield "flip", Symmetry(sites=np.arange(sites) ^ 1)


def _in_sector(
    operator: TermOperator, cells: Geometry | None, momentum: Any, flips: list[Symmetry], kind: str
) -> TermOperator:
    if cells is None and momentum is not None and "," in str(momentum):
        raise InputError(f"momentum {momentum} needs the lattice's sides, as in --size 4x4")
    for choice in _cells(operator, cells, kind)[: 1 if momentum is None else 2]:
        if operator.sites % choice.sites:
            raise InputError(f"the file's {operator.sites} sites do not fill {choice.sites} cells evenly")
        steps = sectors.translations(dataclasses.replace(choice, sites=operator.sites), momentum)
        try:
            return dataclasses.replace(operator, symmetries=steps + flips)
        except InputError as problem:
            refusal = problem
    raise refusal


def _starts_with_sz(operator: TermOperator, sz: float, spinful: bool) -> np.ndarray:
    """Enough starts to reach every state with that Sᶻ, or the operator's own if it has one."""
    sites = operator.sites
    charges = np.resize([1, -1] if spinful else [1], sites)
    if not conserves_charge(operator, charges):
        raise InputError("the terms do not conserve Sz, so sz picks no sector")
    total = round(2 * sz) if spinful else sectors.down_spins(sz, sites)
    if operator.start is not None:
        if operator.start[0] @ charges != total:
            raise InputError(f"the start does not have {sectors.sz_name(sz)}")
        if operator.count is None:
            return operator.start
    starts, wanted = starts_with_charge(operator, charges, total), ""
    if operator.count is not None:
        starts, wanted = starts[starts.sum(axis=1) == operator.count], f" and the count {operator.count}"
    if not len(starts):
        raise InputError(f"no state of {sites} sites has {sectors.sz_name(sz)}{wanted}")
    return starts
