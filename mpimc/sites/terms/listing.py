"""Makes one flat list of whatever a user gives as terms."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.sites.terms.algebra import Product, as_number, as_sum
from mpimc.sites.terms.foreign import converted, is_foreign


def listed(terms: Any, sizes: Sequence[int], owner: str = "terms") -> list[Any]:
    """Products and pairs (sites, matrix). Anything else stays in its place, for the reader to refuse."""
    if not (_is_collection(terms) or as_sum(terms) is not None or is_foreign(terms)):
        raise InputError(
            f"{owner} must be a list of (sites, matrix) or a sum of products, not a {type(terms).__name__}"
        )
    return list(_flattened(terms, sizes, outermost=True))


def _flattened(entry: Any, sizes: Sequence[int], outermost: bool = False) -> Iterator[Any]:
    if isinstance(entry, Product):
        yield entry
    elif (products := as_sum(entry)) is not None:
        yield from products
    elif is_foreign(entry):
        yield from converted(entry, sizes)
    elif _is_constant(entry):
        yield from as_sum(np.sum(entry)) or ()
    elif _is_collection(entry) and not _is_pair(entry, outermost) and not _is_bare_matrix(entry):
        for inner in entry:
            yield from _flattened(inner, sizes)
    elif _is_collection(entry) and isinstance(entry[0], Iterator):  # its sites are read more than once
        yield tuple(entry[0]), entry[1]
    else:
        yield entry


def _is_collection(entry: Any) -> bool:
    if hasattr(entry, "shape"):  # an array of numbers is a matrix
        return isinstance(entry, np.ndarray) and entry.dtype == object and entry.ndim > 0
    return isinstance(entry, Iterable) and not isinstance(entry, str | bytes | Mapping)


def _is_row(entry: Any) -> bool:
    if isinstance(entry, np.ndarray):
        return entry.ndim == 1 and entry.dtype != object
    return isinstance(entry, tuple | list | range) and all(as_number(each) is not None for each in entry)


def _is_matrix(entry: Any) -> bool:
    if hasattr(entry, "shape"):
        return len(entry.shape) > 0 and not _is_collection(entry) and not is_foreign(entry)
    return (
        isinstance(entry, tuple | list) and len(entry) > 0 and all(_is_row(row) and len(row) for row in entry)
    )


def _is_constant(entry: Any) -> bool:
    """Nested lists that look like a matrix, but are one number, or the zeros of empty sums."""
    if not isinstance(entry, list) or not _is_matrix(entry) or len({len(row) for row in entry}) > 1:
        return False
    return np.size(entry) == 1 or not np.any(entry)


def _is_pair(entry: Any, outermost: bool) -> bool:
    """Also of a pair with a mistake in it, whose sites or coefficient must not be added up as constants."""
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        return False
    first, second = entry
    if (_is_matrix(first) and hasattr(first, "shape")) or (_is_matrix(second) and _is_site_list(first)):
        return True
    if as_number(first) is not None:
        is_wide = _is_matrix(second) and (second.shape[0] if hasattr(second, "shape") else len(second)) > 1
        return is_wide or (isinstance(entry, tuple) and not outermost)
    names_sites = _is_row(first) and len(first) > 0 and all(isinstance(s, int | np.integer) for s in first)
    return names_sites and (not isinstance(first, list) or _is_row(second) or as_number(second) is not None)


def _is_site_list(entry: Any) -> bool:
    return _is_row(entry) or isinstance(entry, Iterator | set | frozenset)


def _is_bare_matrix(entry: Any) -> bool:
    return _is_matrix(entry) and len(entry) > 1 and all(len(row) == len(entry) for row in entry)
