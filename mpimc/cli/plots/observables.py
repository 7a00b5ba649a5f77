"""The panels that show the eigenvectors: projections and expectation values."""

import re
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from mpimc.cli.console import printable
from mpimc.cli.plots.style import ALARM, GUIDE, POINTS, colour_of, entitle
from mpimc.result import Result
from mpimc.statistics.projections import Projection

_MOST_GROUPS = 6  # of expectation values


def draw_observables(part: SubFigure, rows: int, columns: int, result: Result) -> None:
    """Fills a grid from its second place on."""
    for place, (observable, projection) in enumerate(result.projections.items(), 2):
        _projection(part.add_subplot(rows, columns, place), observable, projection)
    for place, (title, names) in enumerate(expectation_groups(result).items(), 2 + len(result.projections)):
        _expectations(part.add_subplot(rows, columns, place), result, title, names)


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


def expectation_groups(result: Result) -> dict[str, list[str]]:
    """Names that differ only in a last number make a curve. The others share the empty stem."""
    groups: dict[str, list[str]] = {}
    for name in result.expectations:
        numbered = re.fullmatch(r"(.*\D)\d+", name)
        groups.setdefault(numbered[1] if numbered else "", []).append(name)
    return dict(list(groups.items())[:_MOST_GROUPS])


def _expectations(axes: Axes, result: Result, stem: str, names: Sequence[str]) -> None:
    places = np.array([int(name.removeprefix(stem)) for name in names] if stem else range(len(names)))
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
        axes.set_xlabel(printable(stem), parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    else:
        labels = [textwrap.fill(printable(name), 16, max_lines=3) for name in names]
        axes.set_xticks(places, labels, rotation=90 * (len(names) > 3), parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
