"""Results as text for people to read."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

from mpimc.cli import console, numbers
from mpimc.cli.console import printable
from mpimc.cli.numbers import UNKNOWN, Digits, counted, shown
from mpimc.models import derived
from mpimc.scans.points import described as described_point

if TYPE_CHECKING:
    from mpimc.deterministic.solution import Solution
    from mpimc.result import Result

Row = Mapping[str, str]

_TEXT_COLUMNS = ("", "result", "model", "method", "sector", "expectation", "response", "reliable", "status")
_LARGE_DEVIATION = 3.0  # standard errors; chance gives more in one value of 370


class Estimate(NamedTuple):
    """An eigenvalue or a gap, in numbers that do not overflow."""

    real: Decimal
    imag: Decimal
    error: Decimal
    exact: Decimal
    only_modulus: bool = False  # a complex value that overflowed has lost its phase

    def __str__(self) -> str:
        digits = self._digits()
        value = digits.complex(self.real, self.imag)
        value = f"modulus {value}" if self.only_modulus else value
        return f"{value} ± {digits(self.error)}" if self.error.is_finite() else value

    def exact_text(self) -> str:
        return self._digits()(self.exact)

    def sigmas(self) -> float:
        """From the closed form. NaN where either is unknown."""
        if not all(number.is_finite() for number in (self.real, self.error, self.exact)) or not self.error:
            return math.nan
        return numbers.difference_over(self.real, self.exact, self.error)

    def deviation_text(self) -> str:
        if math.isnan(sigmas := self.sigmas()):
            return UNKNOWN
        return f"{sigmas:+z.1f}σ" if abs(sigmas) < 1000 else f"{sigmas:+.0e}σ"

    def _digits(self) -> Digits:
        parts = [part.copy_abs() for part in (self.real, self.imag) if part.is_finite()]
        return Digits(max(parts) if self.real.is_finite() else self.exact, self.error)


def eigenvalue(result: "Result | Solution", n: int) -> Estimate:
    value, log_abs = complex(result.eigenvalues[n]), result.log_abs[n]
    exact = numbers.widen(result.exact[n], result.exact_log_abs[n])
    if numbers.in_range(value, log_abs):
        return Estimate(Decimal(value.real), Decimal(value.imag), numbers.widen(result.errors[n]), exact)
    only_modulus = abs(value.imag) > 0
    real = numbers.widen(math.inf if only_modulus else value.real, log_abs)
    return Estimate(real, Decimal(0), numbers.product(real, result.relative_errors[n]), exact, only_modulus)


def gap(result: "Result | Solution", n: int) -> Estimate:
    """Between the first eigenpair and eigenpair n, counted from 0."""
    value, error, exact = (a[n - 1] for a in (result.gaps, result.gap_errors, result.exact_gaps))
    return Estimate(numbers.widen(value), Decimal(0), numbers.widen(error), numbers.widen(exact))


def expectation(found: "Result | Solution", name: str, n: int) -> Estimate:
    value, error = complex(found.expectations[name].values[n]), found.expectations[name].errors[n]
    return Estimate(Decimal(value.real), Decimal(value.imag), numbers.widen(error), Decimal("nan"))


def response(found: "Result | Solution", name: str) -> Estimate:
    value, error = map(numbers.widen, found.responses[name][:2])
    return Estimate(value, Decimal(0), error, Decimal("nan"))


def disagreements(found: "Result | Solution") -> list[str]:
    """A line if something is marked reliable far from its closed form, which the verdict never reads."""
    pairs = range(len(found.eigenvalues))
    trusted = {f"λ{n + 1}": eigenvalue(found, n) for n in pairs if found.reliable[n]}
    trusted |= {f"gap 1-{n + 1}": gap(found, n) for n in pairs if n and found.reliable[[0, n]].all()}
    far = [name for name, estimate in trusted.items() if abs(estimate.sigmas()) > _LARGE_DEVIATION]
    where = f"more than {_LARGE_DEVIATION:g} errors from the closed form"
    return (
        [f"{', '.join(far)}: marked reliable, but {where}; the checks may have missed a bias"] if far else []
    )


def describe_model(source: Mapping[str, Any]) -> str:
    model, options = source.get("model"), source.get("options", {})
    given = ", ".join(
        name.replace("_", "-") + ("" if v is True else f" {_option(v)}")
        for name, v in options.items()
        if v is not None
    )
    return f"{model or 'an operator built in Python'}{': ' if given else ''}{given}" + (
        f" ({source['read']})" if "read" in source else ""
    )


def describe_run(result: "Result") -> str:
    if not result.sector:
        return "this point of the scan has not run"
    if result.direct:
        return "solved directly, which was cheaper than sampling; errors are bounds"
    runs = result.settings["runs"]
    return (
        f"{result.settings['method']} method, {counted(result.settings['particles'], 'particle')}, "
        f"{f'{runs} runs of ' if runs > 1 else ''}{counted(result.iterations, 'iteration')} "
        f"(burn-in {result.burn_in:,}), seed {result.seed}"
    )


def one_result(result: "Result") -> str:
    if result.direct:
        work = f"{result.status} in {numbers.duration(result.iteration_seconds)}"
        return _page(result, [describe_run(result), work], _bounded_rows(result))
    work = (
        f"{result.status}: {result.particle_steps:.3g} particle steps "
        f"in {numbers.duration(result.iteration_seconds)} on {counted(result.ranks, 'rank')}"
        + (f", {result.pilot_share:.0%} of it in the pilot" if result.pilot_share >= 0 else "")
    )
    return _page(result, [describe_run(result), work], _rows(result))


def one_solution(solution: "Solution") -> str:
    rows = _bounded_rows(solution)
    work = (
        f"deterministic, {counted(solution.dimension, 'state')}, {counted(solution.iterations, 'iteration')}"
    )
    return _page(solution, [f"{work}; errors are bounds"], rows)


def _page(found: "Result | Solution", work: list[str], rows: Sequence[Row]) -> str:
    from mpimc.models.correlations import wave_vectors

    waves = list(wave_vectors(found.expectations))
    hidden = set(sorted(waves, key=lambda name: -found.expectations[name].values[0].real)[1:])
    note = [f"The structure factor is shown at its peak. JSON, CSV and plot have all {len(waves)} values."]
    averages = [
        {
            "expectation": printable(name),
            "": f"λ{n + 1}",
            "estimate": str(expectation(found, name, n)),
            "reliable": _yes(reliable),
        }
        for name, each in found.expectations.items()
        for n, reliable in enumerate(each.reliable)
        if name not in hidden
    ]
    responses = _response_rows(found)
    paragraphs = [
        [describe_model(found.source), f"sector: {printable(found.sector)}", *work],
        _layout(rows),
        [console.spell(line, sys.stdout) for line in disagreements(found)],
        [*_layout(averages), *note * bool(hidden)] if averages else [],
        _layout(responses) if responses else [],
        _derived_lines([found]),
    ]
    return "\n\n".join(filter(None, map("\n".join, paragraphs)))


def _derived_lines(results: Sequence["Result | Solution"]) -> list[str]:
    rows = [
        {
            "": name,
            "estimate": str(Estimate(numbers.widen(value), Decimal(0), numbers.widen(error), Decimal("nan"))),
            "reliable": _yes(reliable),
        }
        for name, (value, error, reliable) in derived(results).items()
    ]
    return list(_layout(rows)) if rows else []


def many_results(results: Sequence[tuple[str, "Result"]]) -> str:
    """A row for each file and eigenpair. What all the files share goes above the table."""
    described = [
        {"model": r.source.get("model"), **r.source.get("options", {}), **r.point} for _, r in results
    ]
    names = dict.fromkeys(name for entry in described for name in entry)
    shared = {
        n: described[0].get(n) for n in names if all(e.get(n) == described[0].get(n) for e in described)
    }
    varying = [name for name in names if name not in shared]
    settings = [name for name in ("method", "particles") if len({r.settings[name] for _, r in results}) > 1]
    names_sectors = any(result.sector != "the whole space" for _, result in results)
    rows = [
        {
            "result": printable(path),
            **{name.replace("_", "-"): _option(entry.get(name)) for name in varying},
            **{name: str(result.settings[name]) for name in settings},
            **({"sector": printable(result.sector)} if names_sectors else {}),
            **_level_cells(result, n),
        }
        for (path, result), entry in zip(results, described, strict=True)
        for n in range(len(result.eigenvalues))
    ]
    title = [describe_model({"model": shared.pop("model"), "options": shared})] if "model" in shared else []
    notes = [f"{printable(path)}: {line}" for path, result in results for line in disagreements(result)]
    paragraphs = [title, _layout(rows), notes, _derived_lines([result for _, result in results])]
    return "\n\n".join(filter(None, map("\n".join, paragraphs)))


def scan(results: Sequence["Result"]) -> str:
    """A row for each point and eigenpair."""
    rows = [
        _point_cells(result) | _level_cells(result, n)
        for result in results
        for n in range(len(result.eigenvalues))
    ]
    responses = [_point_cells(result) | row for result in results for row in _response_rows(result)]
    notes = [f"{printable(described_point(r.point))}: {line}" for r in results for line in disagreements(r)]
    paragraphs = [[scan_title(results)], _layout(_labelled(rows, results)), notes] if rows else []
    paragraphs += [_layout(responses)] if responses else []
    return "\n\n".join(filter(None, map("\n".join, paragraphs)))


def _point_cells(result: "Result") -> dict[str, str]:
    """The space keeps a parameter's column apart from ours of the same name."""
    return {f"{printable(name.replace('_', '-'))} ": _option(value) for name, value in result.point.items()}


def _labelled(rows: Sequence[Row], results: Sequence["Result"]) -> list[Row]:
    """`rows` has one for each result and eigenpair."""
    cells = _label_cells([own for result in results for own in result.labels], rows[0])
    return [_before_verdict(row, own) for row, own in zip(rows, cells, strict=True)]


def _response_rows(found: "Result | Solution") -> list[dict[str, str]]:
    return [
        {"response": printable(name), "estimate": str(response(found, name)), "reliable": _yes(each.reliable)}
        for name, each in found.responses.items()
    ]


def scan_title(results: Sequence["Result"]) -> str:
    """The model, with the options that all points share."""
    sources = [result.source for result in results if result.sector] or [results[0].source]
    shared = {
        name: value
        for name, value in sources[0].get("options", {}).items()
        if name not in results[0].point
        and all(each.get("options", {}).get(name) == value for each in sources)
    }
    is_one_model = all(each.get("model") == sources[0].get("model") for each in sources)
    return describe_model({"model": sources[0].get("model"), "options": shared} if is_one_model else {})


def scan_warnings(results: Sequence["Result"]) -> list[str]:
    return [
        f"{described_point(result.point)}: {warning}" for result in results for warning in result.warnings
    ]


def _level_cells(result: "Result", n: int) -> dict[str, str]:
    is_direct = result.direct and result.status == "complete"
    return {
        "n": str(n + 1),
        **_cells(eigenvalue(result, n)),
        **({"deviation": UNKNOWN} if is_direct else {}),
        "gap": str(gap(result, n)) if n else UNKNOWN,
        "reliable": _yes(result.reliable[n]),
        "status": "solved directly" if is_direct else result.status,
    }


def _bounded_rows(found: "Result | Solution") -> list[Row]:
    """Where errors are bounds, there is no deviation in σ."""
    return [{**row, "deviation": UNKNOWN} for row in _rows(found)]


def _rows(found: "Result | Solution") -> list[Row]:
    values: list[Row] = [
        {"": f"λ{n + 1}", **_cells(eigenvalue(found, n), relative), "reliable": _yes(found.reliable[n])}
        for n, relative in enumerate(found.relative_errors)
    ]
    gaps: list[Row] = [
        {"": f"gap 1-{n + 1}", **_cells(gap(found, n)), "reliable": _yes(all(found.reliable[[0, n]]))}
        for n in range(1, len(values))
    ]
    cells = _label_cells([*found.labels, *[{}] * len(gaps)], values[0])
    return [_before_verdict(row, own) for row, own in zip(values + gaps, cells, strict=True)]


def _label_cells(labels: Sequence[Mapping[str, Any]], taken: Row) -> list[Row]:
    names = dict.fromkeys(name for own in labels for name in own)
    titles = {name: f"label {name}" if name in taken else printable(name) for name in names}
    return [{title: _label(own.get(name)) for name, title in titles.items()} for own in labels]


def _before_verdict(row: Row, cells: Row) -> Row:
    place, items = list(row).index("reliable"), list(row.items())
    return dict([*items[:place], *cells.items(), *items[place:]])


def described_labels(result: "Result", n: int) -> str:
    labels = result.labels[n] if n < len(result.labels) else {}
    return "\n".join(f"{printable(name)} {_label(value)}" for name, value in labels.items())


def _label(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_label, value))
    return f"{round(2 * value)}/2" if isinstance(value, float) and value % 1 == 0.5 else _option(value)


def _cells(estimate: Estimate, relative_error: float = math.nan) -> dict[str, str]:
    return {
        "estimate": str(estimate),
        "rel. error": shown(relative_error, ".1e"),
        "exact": estimate.exact_text(),
        "deviation": estimate.deviation_text(),
    }


def _yes(reliable: bool) -> str:
    return "yes" if reliable else "NO"


def _option(value: Any) -> str:
    if value is None:
        return UNKNOWN
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))


def _layout(rows: Sequence[Row]) -> Iterator[str]:
    """Aligned lines, without the columns that would hold nothing."""
    columns = []
    for title in rows[0]:
        cells = [row[title] for row in rows]
        if title == "estimate" or set(cells) != {UNKNOWN}:
            # Spelt first, because +/- is wider than ±.
            cells = [console.spell(cell, sys.stdout) for cell in (title, *_align_errors(cells))]
            width = max(map(len, cells))
            left = title in _TEXT_COLUMNS
            columns.append([cell.ljust(width) if left else cell.rjust(width) for cell in cells])
    return ("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _align_errors(cells: Sequence[str]) -> list[str]:
    """Pads on the right, so that right-aligned cells have their ± above one another."""
    width = max(len(cell.partition(" ± ")[2]) for cell in cells)
    parts = (cell.partition(" ± ") for cell in cells)
    return [value + sign + error.ljust(width) if sign else value for value, sign, error in parts]
