"""One page that shows whether a run can be trusted."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from mpimc.cli import tables
from mpimc.cli.console import printable
from mpimc.cli.plots.convergence import (
    draw_bias,
    draw_coherence,
    draw_ladder,
    draw_reblocking,
    draw_trace,
    label_columns,
)
from mpimc.cli.plots.observables import draw_observables, observable_panels
from mpimc.cli.plots.style import ALARM, CALM, Page, colour_of, entitle, styled, with_deviation
from mpimc.result import Result

_WIDTH, _ROW, _LINE = 12.0, 1.9, 0.2  # inches
_COLUMNS = 3
_LINE_LENGTH = 165


class Line(NamedTuple):
    text: str
    colour: str = "black"
    weight: str = "normal"


def render(name: str, result: Result, image_format: str) -> bytes:
    with styled():
        return figure(name, result).rendered(image_format)


def figure(name: str | None, result: Result) -> Page:
    """The verdict, a row for each eigenpair, and below them the sign coherence and the projections."""
    diagnostics = result._diagnostics
    lines = _heading(name, result)
    if result.direct:
        return _direct_figure(lines, result)
    if diagnostics is None and result._ladder:  # it shows a finished population, whose series is gone
        heights = [_LINE * (len(lines) + 1), _ROW + 0.7]
        page = Page((_WIDTH, sum(heights)), layout="constrained")
        top, bottom = np.ravel(np.asarray(page.subfigures(2, height_ratios=heights)))
        _write(top, lines)
        draw_ladder(bottom.add_subplot(), result)
        return page
    if diagnostics is None:
        lines.append(Line("There is no estimate to plot."))
        page = Page((_WIDTH, _LINE * (len(lines) + 1)))
        _write(page, lines)
        return page

    count = len(diagnostics.chosen_histories)  # an unknown level has no row
    panels = 1 + observable_panels(result) + bool(result._ladder)
    last_rows = math.ceil(panels / _COLUMNS)
    heights = [_LINE * (len(lines) + 1), _ROW * count + 0.7, (_ROW + 0.7) * last_rows]
    page = Page((_WIDTH, sum(heights)), layout="constrained")
    top, middle, bottom = np.ravel(np.asarray(page.subfigures(3, height_ratios=heights)))
    _write(top, lines)
    grid = middle.subplots(count, _COLUMNS, sharex="col", squeeze=False, width_ratios=(2, 1, 1))
    for n, (trace, blocks, histories) in enumerate(grid):
        draw_trace(trace, result, diagnostics, n)
        draw_reblocking(blocks, result, diagnostics, n)
        draw_bias(histories, result, diagnostics, n)
    label_columns(grid, result)
    middle.align_ylabels()

    columns = min(_COLUMNS, panels)
    draw_coherence(bottom.add_subplot(last_rows, columns, 1), result, diagnostics)
    draw_observables(bottom, last_rows, columns, result)
    if result._ladder:
        draw_ladder(bottom.add_subplot(last_rows, columns, panels), result)
    return page


def _direct_figure(lines: list[Line], result: Result) -> Page:
    """There was no run to judge, so it shows the values and what is known of the vectors."""
    lines += map(
        Line, _packed([f"λ{n + 1} = {tables.eigenvalue(result, n)}" for n in range(len(result.errors))])
    )
    panels = 1 + observable_panels(result)
    rows, columns = math.ceil(panels / _COLUMNS), min(_COLUMNS, panels)
    heights = [_LINE * (len(lines) + 1), (_ROW + 0.7) * rows]
    page = Page((_WIDTH, sum(heights)), layout="constrained")
    top, bottom = np.ravel(np.asarray(page.subfigures(2, height_ratios=heights)))
    _write(top, lines)
    levels = bottom.add_subplot(rows, columns, 1)
    for n, gap in enumerate([0.0, *result.gaps]):
        levels.plot(n + 1, gap, color=colour_of(n), marker="o")
    levels.xaxis.set_major_locator(MaxNLocator(integer=True))
    levels.set_xlabel("eigenpair")
    entitle(levels, "Levels", "gap from the first")
    draw_observables(bottom, rows, columns, result)
    return page


def _heading(name: str | None, result: Result) -> list[Line]:
    doubted = ", ".join(f"λ{n + 1}" for n in np.flatnonzero(~result.reliable))
    if not doubted and not all(each.reliable.all() for each in result.expectations.values()):
        doubted = "some expectation values"
    if not doubted and not all(each.reliable for each in result.responses.values()):
        doubted = "some responses"
    verdict = f"NOT RELIABLE: {doubted}" if doubted else "RELIABLE: every check passed"
    if result.status != "complete":
        verdict += " (the run is unfinished)"
    gaps = [f"gap 1-{n + 1} = {with_deviation(tables.gap(result, n))}" for n in range(1, len(result.errors))]
    where = f"{printable(name)}: " if name else ""
    paragraphs = [
        Line(verdict, ALARM if doubted else CALM, "bold"),
        *(Line(printable(warning[:1].upper() + warning[1:]), ALARM) for warning in result.warnings),
        *(Line(line, ALARM) for line in tables.disagreements(result)),
        Line(f"{where}{tables.describe_model(result.source)}; sector: {printable(result.sector)}"),
        Line(tables.describe_run(result)),
        *map(Line, _packed(gaps) if result._diagnostics or result.direct else []),
    ]
    return [
        line._replace(text=part) for line in paragraphs for part in textwrap.wrap(line.text, _LINE_LENGTH)
    ]


def _packed(entries: Sequence[str]) -> list[str]:
    """Lines that break only between entries, so that no value is parted from its error."""
    lines: list[str] = []
    for entry in entries:
        if lines and len(longer := f"{lines[-1]};   {entry}") <= _LINE_LENGTH:
            lines[-1] = longer
        else:
            lines.append(entry)
    return lines


def _write(area: Figure | SubFigure, lines: Sequence[Line]) -> None:
    for row, (text, colour, weight) in enumerate(lines):
        height, size = 1 - (row + 1.4) / (len(lines) + 1), None if row else 12
        area.text(0.01, height, text, color=colour, weight=weight, size=size, va="baseline", parse_math=False)
