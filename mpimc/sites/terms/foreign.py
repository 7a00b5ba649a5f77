"""Reads the operators of OpenFermion, Qiskit and NetKet by their public attributes, and imports none."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.terms.algebra import Product, SiteMatrix, as_number, named_factor

_PACKAGES = ("openfermion", "qiskit", "netket")
_TAKEN = (
    "OpenFermion's qubit, fermion, boson, Majorana and interaction operators, Qiskit's SparsePauliOp"
    " and NetKet's LocalOperator and FermionOperator2nd"
)
# γ(2p) = c + c† and γ(2p + 1) = i (c† - c), on orbital p.
_MAJORANAS = [SiteMatrix(f"γ{axis}", named_factor(axis).matrix, anticommutes=True) for axis in "xy"]
_OF_FERMIONS = {"FermionOperator", "MajoranaOperator", "PolynomialTensor", "DiagonalCoulombHamiltonian"}


class Implied(NamedTuple):
    """The keywords of a TermOperator that such an operator settles."""

    sites: int | None = None
    site_states: int | list[int] | None = 2
    fermions: bool | None = None


def _classes(given: Any) -> set[str]:
    return {kind.__name__ for kind in type(given).__mro__ if kind.__module__.partition(".")[0] in _PACKAGES}


def is_foreign(given: Any) -> bool:
    return not isinstance(given, tuple | list) and bool(_classes(given))


def implied_by(given: Any) -> Implied:
    if not is_foreign(given):
        return Implied()
    classes = _classes(given)
    if hasattr(given, "hilbert"):
        sizes = [int(size) for size in given.hilbert.shape]
        return Implied(
            len(sizes),
            sizes[0] if len(set(sizes)) == 1 else sizes,
            "SpinOrbitalFermions" in _classes(given.hilbert) or None,
        )
    if "SparsePauliOp" in classes:
        return Implied(given.num_qubits)
    if "PolynomialTensor" in classes:
        sites = given.n_qubits
    elif "DiagonalCoulombHamiltonian" in classes:
        sites = len(given.one_body)
    else:
        sites = 1 + max((site for term in converted(given, ()) for site, _ in term.factors), default=0)
    return Implied(sites, None if "BosonOperator" in classes else 2, bool(classes & _OF_FERMIONS) or None)


def implied_count(given: Any) -> int | None:
    """Of a NetKet space with a fixed Sᶻ or number of particles."""
    space: Any = getattr(given, "hilbert", None)
    if not is_foreign(given) or not getattr(space, "constrained", False):
        return None
    constraint: Any = getattr(space, "constraint", None)
    if "SumConstraint" not in _classes(constraint):
        raise InputError(
            f"of NetKet's constraints only a total_sz, n_particles or n_fermions is taken, not that of"
            f" {space!r:.80}; give a start or a count"
        )
    first, second = (float(space.local_states[n]) for n in (0, 1))
    return round((float(constraint.sum_value) - space.size * first) / (second - first))


def converted(given: Any, sizes: Sequence[int]) -> Iterator[Any]:
    """Products and pairs (sites, matrix). Qubit or mode i is site i, and `sizes` cuts off the bosons."""
    classes = _classes(given)
    if classes & {"QubitOperator", "IsingOperator"}:
        for paulis, value in given.terms.items():
            yield _product(value, [(site, named_factor(axis.lower())) for site, axis in paulis])
    elif "FermionOperator" in classes:
        for ladders, value in given.terms.items():
            yield _fermions(value, ladders)
    elif "BosonOperator" in classes:
        for ladders, value in given.terms.items():
            named = [(site, "b+" if raises else "b") for site, raises in ladders]
            yield _product(
                value, [(s, named_factor(name, sizes[s] if s < len(sizes) else 2)) for s, name in named]
            )
    elif "MajoranaOperator" in classes:
        for modes, value in given.terms.items():
            yield _product(value, [(mode // 2, _MAJORANAS[mode % 2]) for mode in modes])
    elif "PolynomialTensor" in classes:
        for raises, tensor in given.n_body_tensors.items():
            for sites in np.argwhere(tensor).tolist():
                yield _fermions(np.asarray(tensor)[tuple(sites)], list(zip(sites, raises, strict=True)))
    elif "DiagonalCoulombHamiltonian" in classes:
        yield _product(given.constant, [])
        for p, q in itertools.product(range(len(given.one_body)), repeat=2):
            yield _fermions(given.one_body[p, q], [(p, 1), (q, 0)])
            yield _fermions(given.two_body[p, q], [(p, 1), (p, 0), (q, 1), (q, 0)])
    elif "SparsePauliOp" in classes:
        for label, value in given.to_list():
            yield _paulis(value, label[::-1])  # qubit 0 is on the right
    else:
        yield from _local_terms(given)


def _local_terms(given: Any) -> Iterator[Any]:
    """NetKet's. A site's state is its place in the space's `local_states`."""
    classes = _classes(given)
    if "LocalOperatorBase" in classes or "LocalOperator" in classes:
        yield _product(np.asarray(given.constant), [])
        for sites, matrix in zip(given.acting_on, given.operators, strict=True):
            yield tuple(map(int, sites)), matrix
    elif "PauliStringsBase" in classes:
        for label, value in zip(given.operators, np.asarray(given.weights), strict=True):
            yield _paulis(value, label)
    elif "FermionOperator2ndBase" in classes:
        for ladders, value in given.operators.items():
            yield _fermions(np.asarray(value), ladders)
    elif "SumOperator" in classes:
        for part, value in zip(given.operators, np.asarray(given.coefficients), strict=True):
            for term in _local_terms(part):
                is_product = isinstance(term, Product)
                yield _product(value * term[0], term[1]) if is_product else (term[0], value * term[1])
    elif hasattr(given, "to_local_operator"):
        yield from _local_terms(given.to_local_operator())
    else:
        raise InputError(f"a {type(given).__name__} is not taken as terms; mpimc takes {_TAKEN}")


def _paulis(value: Any, label: str) -> Product:
    return _product(
        value, [(site, named_factor(axis)) for site, axis in enumerate(label.lower()) if axis != "i"]
    )


def _fermions(value: Any, ladders: Sequence[tuple[int, int]]) -> Product:
    return _product(value, [(site, named_factor("c+" if raises else "c")) for site, raises in ladders])


def _product(value: Any, factors: list[tuple[int, SiteMatrix]]) -> Product:
    try:
        number = as_number(complex(value))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"the coefficient {value!s:.60} is not a number; give its symbols values") from None
    assert number is not None
    return Product(number, tuple((int(site), factor) for site, factor in factors))
