"""The options that several built-in models share, and their parsers."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from mpimc import parsing
from mpimc.models.networks import Edges, is_network

REQUIRED: Any = object()
UNSET: Any = object()  # the default of an option that results list only where it was given
MOST_SITES = 4096


@dataclass(frozen=True)
class Option:
    """`derive` gives a default that depends on the options before this one. A switch has no `metavar`."""

    parse: Callable[[Any], Any]
    default: Any
    metavar: str | None
    help: str
    derive: Callable[[Mapping[str, Any]], Any] | None = None


def file_name(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError("must be a file name")
    return os.path.abspath(os.path.expanduser(value))


def graph(value: Any) -> Any:
    if isinstance(value, Edges) or is_network(value):
        return value
    try:
        return file_name(value)
    except ValueError:
        raise ValueError("must be a file name or a networkx graph") from None


def layer(value: Any) -> str:
    sides = (_sides(value) * 2)[:2] if len(_sides(value)) < 3 else []
    if not sides or min(sides) < 2 or math.prod(sides) > MOST_SITES:
        raise ValueError(f"must be two sides such as 4x4, each at least 2, with at most {MOST_SITES} sites")
    return _joined(sides, "x")


def shape(value: Any) -> int | str:
    sides = _sides(value)
    if not 1 <= len(sides) <= 3 or math.prod(sides) > MOST_SITES:
        raise ValueError(f"must be one to three sides, such as 16 or 4x4, with at most {MOST_SITES} sites")
    return sides[0] if len(sides) == 1 else _joined(sides, "x")


def _sides(value: Any) -> list[int]:
    """Empty if it is not a list of sides."""
    try:
        return [parsing.count(1, MOST_SITES)(side) for side in re.split("[xX×]", _joined(value, "x"))]
    except ValueError:
        return []


def _momentum(value: Any) -> int | str:
    try:
        numbers = [
            parsing.count(-MOST_SITES, MOST_SITES)(n) for n in _joined(value, ",").strip("() ").split(",")
        ]
    except ValueError:
        raise ValueError(
            "must be a whole number n for the wave number 2πn/L, or one for each side, as in 2,0"
        ) from None
    return numbers[0] if len(numbers) == 1 else _joined(numbers, ",")


def _flip(value: Any) -> int:
    try:
        return {1: 1, -1: -1}[parsing.count(-1, 1)(value)]
    except (ValueError, KeyError):
        raise ValueError("must be 1 or -1") from None


def _spin(value: Any) -> float:
    numerator, slash, denominator = str(value).partition("/")
    try:
        spin = Fraction(parsing.number(-1e4, 1e4)(numerator)) / (
            parsing.count(1, 2)(denominator) if slash else 1
        )
        if spin.denominator <= 2:
            return int(spin) if spin.denominator == 1 else float(spin)
    except ValueError:
        pass
    raise ValueError("must be a whole or half-odd number, such as 0, -1, 0.5 or 3/2")


def _digits(value: Any) -> str:
    digits = _joined(value, "").strip()
    if not re.fullmatch("[0-9]+", digits):
        raise ValueError("must be a digit for each site, such as 111000")
    return digits


def boundary(value: Any) -> str:
    words = re.findall(r"[^\s,]+", _joined(value, ",").lower())
    if not words or not {*words} <= {"periodic", "ring", "open"}:
        raise ValueError("must be periodic or open, or such a word for each axis, as in open,periodic")
    return ",".join(words).replace("ring", "periodic")


def row_boundary(value: Any) -> str:
    """A transfer matrix's row has one axis, and its results call a periodic one a ring."""
    return parsing.choice(("ring", "open"))(_joined(value, ",").lower().replace("periodic", "ring"))


def _joined(value: Any, separator: str) -> str:
    is_list = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
    return separator.join(map(str, value)) if is_list else str(value)


LATTICES = ("chain", "square", "cubic", "triangular", "honeycomb", "kagome")
GEOMETRY = {
    "size": Option(
        shape, UNSET, "LxW", f"cells along each side: L, LxW or LxWxH; at most {MOST_SITES} sites"
    ),
    "lattice": Option(
        parsing.choice(LATTICES),
        UNSET,
        "KIND",
        "triangular, honeycomb or kagome (default: chain, square or cubic)",
    ),
    "boundary": Option(
        boundary,
        UNSET,
        "KIND",
        "periodic (default; a side of 2 has its bond twice) or open; open,periodic for a cylinder",
    ),
    "graph": Option(
        graph, UNSET, "EDGES", "in place of a size, a file of edges; weights multiply the coupling"
    ),
}
START = {
    "start": Option(_digits, UNSET, "DIGITS", "only what this state reaches: a digit a site, site 0 first")
}
MOMENTUM = {
    "momentum": Option(_momentum, UNSET, "N", "only the wave number 2πn/L; n,m for two periodic sides")
}
FLIP = {"flip": Option(_flip, UNSET, "SIGN", "only this parity, 1 or -1, under reversing every spin")}
SZ = {"sz": Option(_spin, UNSET, "SZ", "only this total Sz, such as 0 or 1/2")}
EXPECTATIONS = {
    "expectations": Option(
        parsing.switch, UNSET, None, "also find the order parameter's square, and correlations by distance"
    ),
    "responses": Option(
        parsing.switch, UNSET, None, "also find the susceptibility, and a stiffness if a count is conserved"
    ),
}
