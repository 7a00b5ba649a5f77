"""The panels that show the eigenvectors: projections, expectation values and responses."""

import itertools
import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from mpimc.cli import tables
from mpimc.cli.console import printable
from mpimc.cli.plots.style import ALARM, GUIDE, POINTS, colour_of, entitle
from mpimc.models.correlations import wave_vectors
from mpimc.result import Result
from mpimc.statistics.projections import Projection
from mpimc.text import plain

_MOST_CURVES, _MOST_LABELS = 10, 12
# After a letter or a digit a hyphen is no minus sign, as in corr-2.
_LAST_NUMBER = re.compile(
    r"(?P<number>(?:(?<![^\W_])-)?(?:\d{1,30}(?:\.\d+)?|(?<!\w)\.\d+)(?:[eE][-+]?\d\d?)?)"
    r"(?:/(?P<divisor>\d+))?(?P<rest>\D*)$"
)


class Group(NamedTuple):
    """The expectation values of one panel. `stem` is their name without its number, if they make a curve."""

    stem: str
    places: Sequence[float]
    names: Sequence[str]


def observable_panels(result: Result) -> int:
    return len(result.projections) + len(_groups(result)) + len(_shown_responses(result)) + bool(_map(result))


def _map(result: Result) -> dict[str, tuple[int, ...]]:
    """The wave vectors of a structure factor with several axes. That of a chain is a curve."""
    return {name: n for name, n in wave_vectors(result.expectations).items() if len(n) > 1}


def _groups(result: Result) -> list[Group]:
    mapped = _map(result)
    return expectation_groups(name for name in result.expectations if name not in mapped)


def _shown_responses(result: Result) -> list[str]:
    return list(result.responses)[:_MOST_CURVES]


def draw_observables(part: SubFigure, rows: int, columns: int, result: Result) -> None:
    """Fills a grid from its second place on."""
    panels = (part.add_subplot(rows, columns, place) for place in itertools.count(2))
    for observable, projection in result.projections.items():
        _projection(next(panels), observable, projection)
    for group in _groups(result):
        _expectations(next(panels), result, group)
    if waves := _map(result):
        _structure_factor(next(panels), result, waves)
    for name in _shown_responses(result):
        _response(next(panels), result, name)


def _structure_factor(axes: Axes, result: Result, waves: dict[str, tuple[int, ...]]) -> None:
    """Of the first eigenpair. With three axes, in the plane through its peak."""
    numbers = np.array(list(waves.values()))
    values, _, reliable = np.array([[part[0].real for part in result.expectations[name]] for name in waves]).T
    plane = numbers[np.nan_to_num(values).argmax(), 2:]
    shown = (numbers[:, 2:] == plane).all(axis=1)
    grid = np.full(numbers.max(axis=0)[1::-1] + 1, np.nan)
    grid[numbers[shown, 1], numbers[shown, 0]] = values[shown]
    axes.figure.colorbar(axes.imshow(grid, origin="lower", aspect="auto"), ax=axes)
    axes.plot(*numbers[shown & (reliable == 0), :2].T, "x", color=ALARM)
    where = "".join(f", at n3 = {n}" for n in plane)
    entitle(axes, "Structure factor", f"of λ1{where}; red cross: not reliable")
    axes.set(xlabel="n1, for q = 2πn / L", ylabel="n2")
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))


def _response(axes: Axes, result: Result, name: str) -> None:
    response = result.responses[name]
    colour = colour_of(0) if response.reliable else ALARM
    axes.errorbar(response.times, response.correlation, response.correlation_errors, color=colour, **POINTS)
    axes.axhline(0, **GUIDE)
    entitle(
        axes, "", f"response {tables.response(result, name)}{'' if response.reliable else '; not reliable'}"
    )
    axes.set_title(textwrap.shorten(printable(name), 50), loc="left", pad=16, parse_math=False)
    axes.set(xlabel="t", ylabel="connected ⟨O(t) O(0)⟩")


def _projection(axes: Axes, observable: str, projection: Projection) -> None:
    # A symmetry may forbid every other bin, which would draw a saw.
    order = np.argsort(projection.centres)
    order = order[projection.values[order].any(axis=1)]
    centres, values = projection.centres[order], projection.values[order]
    for n, (value, error) in enumerate(zip(np.real(values).T, projection.errors[order].T, strict=True)):
        marker = "o" if len(centres) <= 70 else ""
        axes.plot(centres, value, color=colour_of(n), marker=marker, markersize=2.5, linewidth=1)
        axes.fill_between(centres, value - error, value + error, color=colour_of(n), alpha=0.25, linewidth=0)
    axes.axhline(0, **GUIDE)
    title = "Eigenvectors" + (", real part" if np.iscomplexobj(values) else "")
    entitle(axes, title, "summed over each bin; band: error")
    axes.set_xlabel(printable(observable), parse_math=False)


def expectation_groups(names: Iterable[str]) -> list[Group]:
    """Names that differ only in their last number make a curve. All others share one more panel."""
    names, curves = list(names), defaultdict(list)
    for name in names:
        if (last := _LAST_NUMBER.search(plain(name))) and float(last["divisor"] or 1):
            stem = (name[: last.start()] + "…" + last["rest"]).removesuffix("…").strip() or "name"
            curves[stem].append((float(last["number"]) / float(last["divisor"] or 1), name))
    longest = sorted((stem for stem in curves if len(curves[stem]) > 1), key=lambda stem: -len(curves[stem]))
    groups = [Group(stem, *zip(*sorted(curves[stem]), strict=True)) for stem in longest[:_MOST_CURVES]]
    drawn = {name for group in groups for name in group.names}
    others = [name for name in names if name not in drawn]
    return groups + [Group("", range(len(others)), others)] * bool(others)


def _expectations(axes: Axes, result: Result, group: Group) -> None:
    stem, places, names = group.stem, np.array(group.places), group.names
    values, errors, reliable = (
        np.array(part) for part in zip(*map(result.expectations.get, names), strict=True)
    )
    for n in range(values.shape[1]):
        shifted, doubted = places + (0 if stem else n / (4 * values.shape[1])), ~reliable[:, n]
        axes.errorbar(
            shifted,
            values[:, n].real,
            errors[:, n],
            color=colour_of(n),
            linestyle="-" if stem else "",
            **POINTS,
        )
        axes.plot(shifted[doubted], values[doubted, n].real, "x", color=ALARM, zorder=3)
    entitle(axes, "Expectation values", "real part; red cross: not reliable")
    if stem:
        axes.set_xlabel(textwrap.shorten(printable(stem), 60), parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=not (places % 1).any()))
    else:
        step = math.ceil(len(names) / _MOST_LABELS)
        labels = [textwrap.fill(printable(name), 16, max_lines=3) for name in names[::step]]
        axes.set_xticks(places[::step], labels, rotation=90 * (len(names) > 3), parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
