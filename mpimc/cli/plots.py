"""One page that shows whether a run can be trusted."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from mpimc.cli import tables
from mpimc.cli.console import printable
from mpimc.result import Result
from mpimc.statistics.diagnostics import Diagnostics
from mpimc.statistics.projections import Projection

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
}
_ALARM, _CALM, _SHADE = "#b2182b", "#1b7837", "0.9"
_GUIDE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8}
_POINTS: dict[str, Any] = {"marker": "o", "markersize": 3, "linewidth": 1}

_WIDTH, _ROW, _LINE = 12.0, 1.9, 0.2  # inches
_COLUMNS = 3
_MOST_POINTS = 1000
_TREND_POINTS = 25
_MOST_RUNS = 20
_MOST_GROUPS = 6  # of expectation values
_LINE_LENGTH = 165
_ROUNDING = 1e-11  # relative scatter below this is not sampling noise


class Line(NamedTuple):
    text: str
    colour: str = "black"
    weight: str = "normal"


def render(name: str, result: Result, image_format: str) -> bytes:
    image = io.BytesIO()
    # From the defaults, since a user's matplotlibrc may ask for LaTeX.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure(name, result).savefig(image, format=image_format, dpi=110)
    return image.getvalue()


def figure(name: str, result: Result) -> Figure:
    """The verdict, a row for each eigenpair, and below them the sign coherence and the projections."""
    count, diagnostics = len(result.eigenvalues), result._diagnostics
    lines = _heading(name, result)
    if result.direct:
        return _direct_figure(lines, result)
    if diagnostics is None:
        lines.append(Line("There is no estimate to plot."))
        page = Figure((_WIDTH, _LINE * (len(lines) + 1)))
        _write(page, lines)
        return page

    groups = _expectation_groups(result)
    panels = 1 + len(result.projections) + len(groups)
    last_rows = math.ceil(panels / _COLUMNS)
    heights = [_LINE * (len(lines) + 1), _ROW * count + 0.7, (_ROW + 0.7) * last_rows]
    page = Figure((_WIDTH, sum(heights)), layout="constrained")
    top, middle, bottom = np.ravel(np.asarray(page.subfigures(3, height_ratios=heights)))
    _write(top, lines)
    grid = middle.subplots(count, _COLUMNS, sharex="col", squeeze=False, width_ratios=(2, 1, 1))
    for n, (trace, blocks, lags) in enumerate(grid):
        _trace(trace, result, diagnostics, n)
        _reblocking(blocks, result, diagnostics, n)
        _bias(lags, result, diagnostics, n)
    _label_columns(grid, result)
    middle.align_ylabels()

    columns = min(_COLUMNS, panels)
    _coherence(bottom.add_subplot(last_rows, columns, 1), result, diagnostics)
    _observables(bottom, last_rows, columns, result)
    return page


def _direct_figure(lines: list[Line], result: Result) -> Figure:
    """There was no run to judge, so it shows the values and what is known of the vectors."""
    lines += map(
        Line, _packed([f"λ{n + 1} = {tables.eigenvalue(result, n)}" for n in range(len(result.errors))])
    )
    panels = 1 + len(result.projections) + len(_expectation_groups(result))
    rows, columns = math.ceil(panels / _COLUMNS), min(_COLUMNS, panels)
    heights = [_LINE * (len(lines) + 1), (_ROW + 0.7) * rows]
    page = Figure((_WIDTH, sum(heights)), layout="constrained")
    top, bottom = np.ravel(np.asarray(page.subfigures(2, height_ratios=heights)))
    _write(top, lines)
    levels = bottom.add_subplot(rows, columns, 1)
    for n, gap in enumerate([0.0, *result.gaps]):
        levels.plot(n + 1, gap, color=_colour(n), marker="o")
    levels.xaxis.set_major_locator(MaxNLocator(integer=True))
    levels.set_xlabel("eigenpair")
    _title(levels, "Levels", "gap from the first")
    _observables(bottom, rows, columns, result)
    return page


def _observables(part: SubFigure, rows: int, columns: int, result: Result) -> None:
    """Fills a grid from its second place on."""
    for place, (observable, projection) in enumerate(result.projections.items(), 2):
        _projection(part.add_subplot(rows, columns, place), observable, projection)
    for place, (title, names) in enumerate(_expectation_groups(result).items(), 2 + len(result.projections)):
        _expectations(part.add_subplot(rows, columns, place), result, title, names)


def _heading(name: str, result: Result) -> list[Line]:
    doubted = ", ".join(f"λ{n + 1}" for n in np.flatnonzero(~result.reliable))
    if not doubted and not all(each.reliable.all() for each in result.expectations.values()):
        doubted = "some expectation values"
    verdict = f"NOT RELIABLE: {doubted}" if doubted else "RELIABLE: every check passed"
    if result.status != "complete":
        verdict += " (the run is unfinished)"
    gaps = [f"gap 1-{n + 1} = {_with_deviation(tables.gap(result, n))}" for n in range(1, len(result.errors))]
    paragraphs = [
        Line(verdict, _ALARM if doubted else _CALM, "bold"),
        *(Line(printable(warning[:1].upper() + warning[1:]), _ALARM) for warning in result.warnings),
        *(Line(line, _ALARM) for line in tables.disagreements(result)),
        Line(
            f"{printable(name)}: {tables.describe_model(result.source)}; sector: {printable(result.sector)}"
        ),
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


def _label_columns(grid: np.ndarray, result: Result) -> None:
    paper = result.settings["method"] == "paper"
    _title(grid[0, 1], "Reblocking: should level off", "dotted: length used; solid: reported error")
    if paper:
        _title(grid[0, 2], "Bias: should stay in the band", "estimate from the summed matrices")
    else:
        _title(grid[0, 2], "Bias by lag: should level off", "dotted: lag used; band: reported error")
    labels = ("iteration (grey: burn-in; black: local mean, which should not drift)", "block length", "lag")
    for column, label in zip(grid.T, labels, strict=True):
        for lowest in [axes for axes in column if axes.axison][-1:]:
            lowest.set_xlabel(label)
            lowest.tick_params(labelbottom=True)


def _title(axes: Axes, title: str, key: str) -> None:
    axes.set_title(title, loc="left", pad=16)
    axes.annotate(key, (0, 1), (0, 4), "axes fraction", "offset points", color="0.35", size=8)


def _with_deviation(estimate: tables.Estimate) -> str:
    deviation = estimate.deviation_text()
    return str(estimate) if deviation == tables.UNKNOWN else f"{estimate}  ({deviation} from exact)"


def _trace(axes: Axes, result: Result, diagnostics: Diagnostics, n: int) -> None:
    """Each iteration's own estimate, scaled to the part after the burn-in."""
    title = f"λ{n + 1} = {_with_deviation(tables.eigenvalue(result, n))}"
    if result.reliable[n]:
        axes.set_title(title, loc="left")
    else:
        axes.set_title(f"{title}  NOT RELIABLE", loc="left", color=_ALARM)
    if result.relative_errors[n] > 1 and _is_noiseless(result, diagnostics, n):
        return _leave_empty(axes, "no sampling noise: it is 0 to within rounding")

    runs = [run[:, n] for run in diagnostics.deviations]
    kept = [np.zeros(1)]
    for run in runs[:_MOST_RUNS]:
        iterations, means = _thinned(run, _MOST_POINTS)
        axes.plot(
            iterations, means, color=_colour(n), linewidth=0.6, alpha=max(0.25, 0.7 * len(runs) ** -0.5)
        )
        kept.append(means[(iterations > result.burn_in) & np.isfinite(means)])
    measured = np.mean([run[result.burn_in : min(map(len, runs))] for run in runs], axis=0)
    iterations, trend = _thinned(measured, min(_TREND_POINTS, 1 + len(measured) // 5))
    axes.plot(result.burn_in + iterations, trend, color="black", linewidth=1.2, zorder=3)
    axes.axhline(0, color="0.4", linewidth=0.5)
    _mark_burn_in(axes, result)

    reach = max(1.8 * np.quantile(np.abs(np.concatenate(kept)), 0.99), _rounding(result, n))
    axes.set_ylim(-reach, reach)
    _scaled_axis(axes, "deviation" if np.imag(result.eigenvalues[n]) == 0 else "Re deviation")
    if _is_noiseless(result, diagnostics, n):
        _remark(axes, "no sampling noise: the error is that of rounding", 0.7)


def _is_noiseless(result: Result, diagnostics: Diagnostics, n: int) -> bool:
    return all((abs(run[result.burn_in :, n]) < _rounding(result, n)).all() for run in diagnostics.deviations)


def _rounding(result: Result, n: int) -> float:
    """Relative to an eigenvalue near 0, such as a Markov generator's, rounding can have any size."""
    error = result.relative_errors[n]
    return max(_ROUNDING, error / 100) if math.isfinite(error) or result.eigenvalues[n] == 0 else _ROUNDING


def _reblocking(axes: Axes, result: Result, diagnostics: Diagnostics, n: int) -> None:
    lengths, errors = diagnostics.block_lengths, diagnostics.block_errors[:, n]
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    if _is_noiseless(result, diagnostics, n):
        return _leave_empty(axes, "no noise to reblock")
    if not np.isfinite(errors).any():
        return _leave_empty(axes, "too few iterations")
    # The standard deviation of a standard error that comes from this many Gaussian blocks.
    spread = errors / np.sqrt(2 * np.maximum(diagnostics.block_counts - 1, 1))
    axes.errorbar(lengths, errors, spread, color=_colour(n), **_POINTS)
    axes.axvline(diagnostics.block_length, linestyle=":", **_GUIDE)
    if math.isfinite(result.relative_errors[n]):
        axes.axhline(result.relative_errors[n], **_GUIDE)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    _scaled_axis(axes, "error")


def _bias(axes: Axes, result: Result, diagnostics: Diagnostics, n: int) -> None:
    """In units of the reported error, which is what a bias has to be small against."""
    unit = result.relative_errors[n]
    axes.set_xscale("symlog", base=2, linthresh=1, linscale=0.5)
    axes.xaxis.set_major_formatter("{x:g}")
    if _is_noiseless(result, diagnostics, n):
        return _leave_empty(axes, "no noise, so no bias")
    if not (0 < unit < math.inf and np.isfinite(diagnostics.lag_shifts[:, n]).any()):
        return _leave_empty(axes, "no reweighting")
    shifts, errors = diagnostics.lag_shifts[:, n] / unit, diagnostics.lag_errors[:, n] / unit
    axes.errorbar(diagnostics.lags, shifts, errors, color=_colour(n), elinewidth=0.5, **_POINTS)
    if result.settings["method"] != "paper":
        axes.axvline(diagnostics.chosen_lags[n], linestyle=":", **_GUIDE)
    axes.axhline(0, **_GUIDE)
    axes.axhspan(-1, 1, color=_SHADE, zorder=0)
    # Lags beyond the one used may be wild, and must not flatten the rest.
    near = shifts[(diagnostics.lags <= diagnostics.chosen_lags[n]) & np.isfinite(shifts)]
    reach = max(3, 1.1 * np.max(abs(near), initial=0) + 1.5)
    axes.set(ylim=(-reach, reach), ylabel="shift / reported error")


def _coherence(axes: Axes, result: Result, diagnostics: Diagnostics) -> None:
    count = len(result.eigenvalues)
    for index, run in enumerate(diagnostics.coherence[:_MOST_RUNS]):
        for n in range(count):
            label = None if index else f"λ{n + 1}"
            axes.plot(*_thinned(run[:, n], _MOST_POINTS), color=_colour(n), linewidth=0.7, label=label)
    _mark_burn_in(axes, result)
    _title(axes, "Sign coherence: should stay clear of 0", "signal over total weight, relative to its best")
    axes.set(xlabel="iteration", ylim=(0, 1.05))
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=math.ceil(count / 8), handlelength=1)
    for line in legend.get_lines():
        line.set_linewidth(2)


def _projection(axes: Axes, observable: str, projection: Projection) -> None:
    # A symmetry may forbid every other bin, which would draw a saw.
    order = np.argsort(projection.centres)
    order = order[projection.values[order].any(axis=1)]
    centres, values = projection.centres[order], projection.values[order]
    for n, (value, error) in enumerate(zip(np.real(values).T, projection.errors[order].T, strict=True)):
        marker = "o" if len(centres) <= 70 else ""
        axes.plot(centres, value, color=_colour(n), marker=marker, markersize=2.5, linewidth=1)
        axes.fill_between(centres, value - error, value + error, color=_colour(n), alpha=0.25, linewidth=0)
    axes.axhline(0, **_GUIDE)
    title = "Eigenvectors" + (", real part" if np.iscomplexobj(values) else "")
    _title(axes, title, "summed over each bin; band: error")
    axes.set_xlabel(printable(observable), parse_math=False)


def _expectation_groups(result: Result) -> dict[str, list[str]]:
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
            color=_colour(n),
            linestyle="-" if stem else "",
            **_POINTS,
        )
        axes.plot(shifted[doubted], values[doubted, n].real, "x", color=_ALARM, zorder=3)
    _title(axes, "Expectation values", "real part; red cross: not reliable")
    if stem:
        axes.set_xlabel(printable(stem), parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    else:
        labels = [textwrap.fill(printable(name), 16, max_lines=3) for name in names]
        axes.set_xticks(places, labels, rotation=90 * (len(names) > 3), parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)


def _mark_burn_in(axes: Axes, result: Result) -> None:
    axes.axvspan(0, result.burn_in, color=_SHADE, zorder=0)
    axes.set_xlim(0, max(result.iterations, 1))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _scaled_axis(axes: Axes, quantity: str) -> None:
    """The power of ten goes in the label, since above the axes it would collide with the title."""
    power = math.floor(math.log10(axes.get_ylim()[1] / 2))
    power = 0 if -1 <= power <= 2 else power
    axes.yaxis.set_major_formatter(lambda value, _: f"{value / 10.0**power:zg}".replace("-", "−"))
    axes.set_ylabel(f"{quantity} / |λ|" + (f"  ($10^{{{power}}}$)" if power else ""))


def _remark(axes: Axes, text: str, height: float) -> None:
    axes.text(0.5, height, text, color="0.35", ha="center", transform=axes.transAxes)


def _leave_empty(axes: Axes, reason: str) -> None:
    _remark(axes, reason, 0.5)
    axes.set_axis_off()


def _thinned(series: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Iterations and values, averaged over nearly equal bins if there are more than `most`."""
    bins = min(most, len(series))
    starts = np.arange(bins) * len(series) // bins
    lengths = np.diff(starts, append=len(series))
    return starts + (lengths + 1) / 2, np.add.reduceat(series, starts) / lengths


def _colour(n: int) -> str:
    # Red is kept for warnings.
    return f"C{(0, 1, 2, 4, 5, 9, 6, 8, 7)[n % 9]}"
