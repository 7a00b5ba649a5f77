"""A scan's levels, gaps, responses and expectation values against its swept parameter."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mpimc.cli import tables
from mpimc.cli.console import printable
from mpimc.cli.plots.style import ALARM, POINTS, Page, colour_of, styled
from mpimc.models.correlations import wave_vectors
from mpimc.result import Result
from mpimc.scans.points import described, lines, natural_order, swept_name

_COLUMNS, _MOST_PANELS, _MOST_IN_LEGEND = 3, 48, 24
_PANEL = 4.0, 2.8  # inches
_DISTINCT_COLOURS = 9
_WIDEST_RATIO = math.log(1e3)  # of the sizes of eigenvalues that a linear axis can show
_FLAG: dict[str, Any] = {"marker": "x", "markersize": 7, "color": ALARM, "linestyle": "", "zorder": 3}


class _Reading(NamedTuple):
    """By default that of a quantity which a point does not have, such as a correlation beyond its size."""

    value: float | None = None
    error: float | None = None
    reliable: bool = True


def render(results: Sequence[Result], image_format: str) -> bytes:
    with styled():
        return figure(results).rendered(image_format)


def figure(results: Sequence[Result]) -> Page:
    points = [result.point for result in results]
    swept, curves, panels = swept_name(points), lines(points), _panels(results)
    places, ticks = _places([point[swept] for point in points])
    shown = list(panels.items())[:_MOST_PANELS]
    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    page = Page((max(columns, 2) * _PANEL[0], rows * _PANEL[1] + 1), layout="constrained")
    colours: list[Any] = [colour_of(n) for n in range(len(curves))]
    if len(curves) > _DISTINCT_COLOURS:
        colours = list(colormaps["viridis"](np.linspace(0, 0.9, len(curves))))
    for place, (title, readings) in enumerate(shown, 1):
        axes = page.add_subplot(rows, columns, place)
        values, errors, reliable = np.array(readings, float).T
        doubted = (reliable == 0) | [result.status != "complete" for result in results]
        for curve, colour in zip(curves, colours, strict=True):
            axes.errorbar(places[curve], values[curve], errors[curve], color=colour, **POINTS)
        axes.plot(places[doubted], values[doubted], **_FLAG)
        if level := re.fullmatch(r"(?:ln \|)?λ(\d+)\|?", title):
            for curve in curves:
                labels = [tables.described_labels(results[n], int(level[1]) - 1) for n in curve]
                _mark_changes(axes, places[curve], values[curve], labels)
        missing = places[doubted & np.isnan(values)]
        axes.plot(
            missing,
            0 * missing,
            transform=axes.get_xaxis_transform(),
            clip_on=False,
            in_layout=False,
            **_FLAG,
        )
        axes.set_title(textwrap.shorten(printable(title), 50), loc="left", parse_math=False)
        axes.set_xlabel(printable(swept.replace("_", "-")), parse_math=False)
        if ticks:
            axes.set_xticks(
                range(len(ticks)), ticks, rotation=90 * (len("".join(ticks)) > 40), parse_math=False
            )
        elif all(isinstance(point[swept], int) for point in points):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))

    left_out = f"; {len(panels) - len(shown)} more quantities are only in the CSV" * (
        len(panels) > len(shown)
    )
    page.suptitle(
        textwrap.fill(tables.scan_title(results) + left_out, 45 * max(columns, 2)), parse_math=False
    )
    key = [
        Line2D([], [], color=colour, label=printable(_without(points[curve[0]], swept)), **POINTS)
        for curve, colour in list(zip(curves, colours, strict=True))[
            :: math.ceil(len(curves) / _MOST_IN_LEGEND)
        ]
        if len(points[0]) > 1
    ]
    key.append(Line2D([], [], label="not reliable or unfinished; on the axis, no value", **_FLAG))
    legend = page.legend(
        key, [str(each.get_label()) for each in key], loc="outside lower center", ncols=columns + 1
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return page


def _mark_changes(axes: Axes, places: np.ndarray, values: np.ndarray, labels: Sequence[str]) -> None:
    """A level's labels stand at a curve's first point, and wherever they change, as at a crossing."""
    for place, value, own, before in zip(places, values, labels, ["", *labels], strict=False):
        if own and own != before and np.isfinite(value):
            style: dict[str, Any] = {"fontsize": "x-small", "parse_math": False, "in_layout": False}
            axes.annotate(own, (place, value), (3, 3), textcoords="offset points", **style)


def _without(point: Mapping[str, Any], swept: str) -> str:
    return described({name: value for name, value in point.items() if name != swept})


def _places(values: Sequence[Any]) -> tuple[np.ndarray, list[str]]:
    """Where each value is on the axis. Values that are no numbers, such as 8x8, get a label each."""
    if all(isinstance(value, int | float) for value in values):
        return np.array(values, float), []
    distinct = sorted(set(values), key=natural_order)
    return np.array([distinct.index(value) for value in values], float), [printable(str(v)) for v in distinct]


def _panels(results: Sequence[Result]) -> dict[str, list[_Reading]]:
    """By title, a reading for each point. Each quantity of the first eigenpair comes before the second's."""
    reports = [result.to_json() for result in results]
    # A transfer matrix's first eigenvalue grows exponentially with its size, and may overflow.
    firsts = [result for result in results if np.isfinite(result.log_abs[0])]
    as_logs = any(np.isinf(result.eigenvalues).any() for result in results) or (
        all(result.eigenvalues[0].real >= 0 and result.log_abs[0] > 0 for result in firsts)
        and np.ptp([result.log_abs[0] for result in firsts] or [0]) > _WIDEST_RATIO
    )

    def readings(report: Mapping[str, Any]) -> dict[str, _Reading]:
        found = {}
        for n, level in enumerate(report["eigenvalues"], 1):
            keys = ("log_abs", "relative_error") if as_logs else ("value", "error")
            found[f"ln |λ{n}|" if as_logs else f"λ{n}"] = _Reading(*map(level.get, (*keys, "reliable")))
        others = {f"gap 1-{n}": gap for n, gap in enumerate(report["gaps"], 2)}
        others |= {f"response to {name}": each for name, each in report.get("responses", {}).items()}
        waves = wave_vectors(report["expectations"])  # whose numbers mean another q at another size
        averages = {name: each for name, each in report["expectations"].items() if name not in waves}
        for n in range(len(report["eigenvalues"])):
            others |= {f"{name} in λ{n + 1}": each[n] for name, each in averages.items()}
        return found | {title: _Reading(*map(each.get, _Reading._fields)) for title, each in others.items()}

    every = list(map(readings, reports))
    titles = dict.fromkeys(title for each in sorted(every, key=len, reverse=True) for title in each)
    return {title: [each.get(title, _Reading()) for each in every] for title in titles}
