"""The points of a scan. Each has a name and a seed that no other point affects."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

from mpimc.errors import InputError

Point = dict[str, Any]  # a value for each varied name

MOST_POINTS = 100_000
_LONGEST_NAME = 150  # of a file, so that the names of its lock and its partial copies fit too


def combinations(varied: Mapping[str, Iterable[Any]]) -> list[Point]:
    """In the order of nested loops, whose innermost is over the last name."""
    if not isinstance(varied, Mapping) or not varied or not all(isinstance(name, str) for name in varied):
        raise InputError('a scan needs the values of each name, as in {"field": [0.9, 1.0, 1.1]}')
    lists = []
    for name, values in varied.items():
        if isinstance(values, str | Mapping | Set) or not hasattr(values, "__iter__"):
            raise InputError(f"the values of {name} must be a list, not {values!r}")
        lists.append([plain(value, name) for value in itertools.islice(values, MOST_POINTS + 1)])
        if not lists[-1]:
            raise InputError(f"{name} has no values")
    if math.prod(map(len, lists)) > MOST_POINTS:
        raise InputError(f"a scan can have {MOST_POINTS} points, and these values make more")
    return [dict(zip(varied, values, strict=True)) for values in itertools.product(*lists)]


def plain(value: Any, name: str) -> Any:
    """As it comes back from a file: NumPy's numbers are Python's, and a list is a tuple."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(plain(part, name) for part in value)
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise InputError(
        f"a value of {name} must be a finite real number, a text or a tuple of them, not {value!r}; "
        "vary a name for it, and look that up in the function"
    )


def file_name(point: Mapping[str, Any]) -> str:
    """Such as field=1.1,size=8x8.h5. Values that differ only by rounding, as on two grids, share it."""
    rounded = {name: _rounded(point[name]) for name in sorted(point)}
    name = ",".join(f"{name}={value}" for name, value in rounded.items())
    safe = re.sub(r"[^A-Za-z0-9_=.,+-]+|^[-.]", "_", name)[:_LONGEST_NAME]
    # Some file systems take A and a for one letter.
    if safe != name or any(isinstance(value, str) and value != value.lower() for value in rounded.values()):
        safe += "-" + hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:12]
    return f"{safe}.h5"


def seed_of(point: Point, seed: int) -> int:
    """The points' noise is independent, so that a fit may treat their errors so."""
    digest = hashlib.sha256(f"{seed} {file_name(point)}".encode()).digest()
    return int.from_bytes(digest[:8]) >> 11  # 53 bits survive every reader of JSON


def described(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name.replace('_', '-')} {_rounded(value)}" for name, value in point.items())


def swept_name(points: Sequence[Mapping[str, Any]]) -> str:
    """The parameter that curves run along: a coupling before a size, and then the one with most values."""

    def merit(name: str) -> tuple[bool, bool, bool, int]:
        values = {point[name] for point in points}
        numeric = all(isinstance(value, int | float) for value in values)
        fractional = numeric and any(isinstance(value, float) for value in values)
        return len(values) > 1, numeric and name != "size", fractional, len(values)

    return max(points[0], key=merit)


def lines(points: Sequence[Mapping[str, Any]]) -> list[list[int]]:
    """The points' indices, in lines along the swept parameter. Neighbours follow each other in a line."""
    swept = swept_name(points)
    others = [name for name in points[0] if name != swept]
    keys = [[natural_order(point[name]) for name in (*others, swept)] for point in points]
    ordered = sorted(range(len(points)), key=keys.__getitem__)
    return [list(line) for _, line in itertools.groupby(ordered, lambda n: keys[n][:-1])]


def natural_order(value: Any) -> tuple[float, list[Any]]:
    """A key by which numbers come first, and 8x8 before 12x12."""
    if isinstance(value, int | float):
        return value, []
    return math.inf, [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", str(value)))]


def _rounded(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_rounded, value))
    if isinstance(value, float):
        value = float(f"{value:.14g}")
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value
