"""The panels that judge a run: its trace, reblocking, bias and sign coherence."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, SymmetricalLogLocator

from mpimc.cli import tables
from mpimc.cli.plots.style import ALARM, GUIDE, POINTS, SHADE, colour_of, entitle, with_deviation
from mpimc.result import Result
from mpimc.statistics.diagnostics import Diagnostics

_MOST_POINTS = 1000
_TREND_POINTS = 25
_MOST_RUNS = 20
_ROUNDING = 1e-11  # relative scatter below this is not sampling noise


def label_columns(grid: np.ndarray, result: Result) -> None:
    paper = result.settings["method"] == "paper"
    entitle(grid[0, 1], "Reblocking: should level off", "dotted: length used; solid: reported error")
    if paper:
        entitle(grid[0, 2], "Bias: should stay in the band", "estimate from the summed matrices")
    else:
        entitle(grid[0, 2], "Bias by history: should level off", "dotted: history used; band: reported error")
    labels = (
        "iteration (grey: burn-in; black: local mean, which should not drift)",
        "block length",
        "history",
    )
    for column, label in zip(grid.T, labels, strict=True):
        for lowest in [axes for axes in column if axes.axison][-1:]:
            lowest.set_xlabel(label)
            lowest.tick_params(labelbottom=True)


def draw_ladder(axes: Axes, result: Result) -> None:
    """Each level's energy against the population. The axis is linear within the least reported error."""
    particles = [rung.particles for rung in result._ladder]
    for n in np.flatnonzero(np.isfinite(result.errors)).tolist():
        values, errors = np.array([(rung.values[n], rung.errors[n]) for rung in result._ladder]).T
        axes.axhspan(-result.errors[n], result.errors[n], color=colour_of(n), alpha=0.12, linewidth=0)
        shifts = values - result.eigenvalues[n].real
        axes.errorbar(particles, shifts, errors, color=colour_of(n), marker="o", label=f"λ{n + 1}")
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=min(result.errors[result.errors > 0], default=1.0))
    axes.set_xlabel("particles")
    entitle(axes, "Energy by population: should level off", "less the reported value; band: reported error")


def draw_trace(axes: Axes, result: Result, diagnostics: Diagnostics, n: int) -> None:
    """Each iteration's own estimate, scaled to the part after the burn-in."""
    title = f"λ{n + 1} = {with_deviation(tables.eigenvalue(result, n))}"
    if result.reliable[n]:
        axes.set_title(title, loc="left")
    else:
        axes.set_title(f"{title}  NOT RELIABLE", loc="left", color=ALARM)
    if result.relative_errors[n] > 1 and _is_noiseless(result, diagnostics, n):
        return _leave_empty(axes, "no sampling noise: it is 0 to within rounding")

    runs = [run[:, n] for run in diagnostics.deviations]
    kept = [np.zeros(1)]
    for run in runs[:_MOST_RUNS]:
        iterations, means = _thinned(run, _MOST_POINTS)
        axes.plot(
            iterations, means, color=colour_of(n), linewidth=0.6, alpha=max(0.25, 0.7 * len(runs) ** -0.5)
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


def draw_reblocking(axes: Axes, result: Result, diagnostics: Diagnostics, n: int) -> None:
    lengths, errors = diagnostics.block_lengths, diagnostics.block_errors[:, n]
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    if _is_noiseless(result, diagnostics, n):
        return _leave_empty(axes, "no noise to reblock")
    if not np.isfinite(errors).any():
        return _leave_empty(axes, "too few iterations")
    # The standard deviation of a standard error that comes from this many Gaussian blocks.
    spread = errors / np.sqrt(2 * np.maximum(diagnostics.block_counts - 1, 1))
    axes.errorbar(lengths, errors, spread, color=colour_of(n), **POINTS)
    axes.axvline(diagnostics.block_length, linestyle=":", **GUIDE)
    if math.isfinite(result.relative_errors[n]):
        axes.axhline(result.relative_errors[n], **GUIDE)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    _scaled_axis(axes, "error")


def draw_bias(axes: Axes, result: Result, diagnostics: Diagnostics, n: int) -> None:
    """In units of the reported error, which is what a bias has to be small against."""
    unit = result.relative_errors[n]
    axes.set_xscale("symlog", base=2, linthresh=1, linscale=0.5)
    axes.xaxis.set_major_locator(
        SymmetricalLogLocator(base=4, linthresh=1)
    )  # or long histories' labels overlap
    axes.xaxis.set_major_formatter("{x:g}")
    if _is_noiseless(result, diagnostics, n):
        return _leave_empty(axes, "no noise, so no bias")
    if not (0 < unit < math.inf and np.isfinite(diagnostics.history_shifts[:, n]).any()):
        return _leave_empty(axes, "no reweighting")
    shifts, errors = diagnostics.history_shifts[:, n] / unit, diagnostics.history_errors[:, n] / unit
    axes.errorbar(diagnostics.histories, shifts, errors, color=colour_of(n), elinewidth=0.5, **POINTS)
    if result.settings["method"] != "paper":
        axes.axvline(diagnostics.chosen_histories[n], linestyle=":", **GUIDE)
    axes.axhline(0, **GUIDE)
    axes.axhspan(-1, 1, color=SHADE, zorder=0)
    # Lags beyond the one used may be wild, and must not flatten the rest.
    near = shifts[(diagnostics.histories <= diagnostics.chosen_histories[n]) & np.isfinite(shifts)]
    reach = max(3, 1.1 * np.max(abs(near), initial=0) + 1.5)
    axes.set(ylim=(-reach, reach), ylabel="shift / reported error")


def draw_coherence(axes: Axes, result: Result, diagnostics: Diagnostics) -> None:
    count = len(diagnostics.chosen_histories)
    for index, run in enumerate(diagnostics.coherence[:_MOST_RUNS]):
        for n in range(count):
            label = None if index else f"λ{n + 1}"
            axes.plot(*_thinned(run[:, n], _MOST_POINTS), color=colour_of(n), linewidth=0.7, label=label)
    _mark_burn_in(axes, result)
    entitle(axes, "Sign coherence: should stay clear of 0", "signal over total weight, relative to its best")
    axes.set(xlabel="iteration", ylim=(0, 1.05))
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=math.ceil(count / 8), handlelength=1)
    for line in legend.get_lines():
        line.set_linewidth(2)


def _mark_burn_in(axes: Axes, result: Result) -> None:
    axes.axvspan(0, result.burn_in, color=SHADE, zorder=0)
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
