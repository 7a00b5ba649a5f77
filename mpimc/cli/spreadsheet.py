"""Results as CSV: a row for each file and eigenpair."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from mpimc.cli.console import printable

if TYPE_CHECKING:
    from mpimc.result import Result

_OF_THE_RUN = (
    "status",
    "method",
    "seed",
    "particles",
    "runs",
    "iterations",
    "particle_steps",
    "cpu_seconds",
    "direct",
)


def render(results: Sequence[tuple[str, "Result"]]) -> bytes:
    """Columns are named as the JSON keys are. An unknown number is an empty cell."""
    reports = [(path, result.to_json()) for path, result in results]
    for _, report in reports:
        report["options"] |= report.get("point", {})
    options = list(dict.fromkeys(name for _, report in reports for name in report["options"]))
    rows = [row for path, report in reports for row in _rows(path, report, options)]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO(newline="")
    # All text is quoted, so that a spreadsheet which splits at semicolons cannot start a cell inside it.
    writer = csv.DictWriter(text, columns, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode()


def _rows(path: str, report: dict[str, Any], options: Sequence[str]) -> Iterator[dict[str, Any]]:
    gaps: list[dict[str, Any]] = [{}, *report["gaps"]]
    for n, (eigenvalue, gap) in enumerate(zip(report["eigenvalues"], gaps, strict=True)):
        ours = {
            "sector": report["sector"],
            "eigenpair": n + 1,
            **{key: value for key, value in eigenvalue.items() if key != "labels"},
            "gap": gap.get("value"),
            "gap_error": gap.get("error"),
            "gap_exact": gap.get("exact"),
            **{name: report[name] for name in _OF_THE_RUN},
            **{f"label {name}": label for name, label in eigenvalue["labels"].items()},
            **{
                f"<{name}> {key}": part
                for name, entries in report["expectations"].items()
                for key, part in entries[n].items()
            },
            **{
                f"response to {name} {key}": None if n else response[key]
                for name, response in report["responses"].items()
                for key in ("value", "error", "reliable")
            },
        }
        source = {"result": path, "model": report["model"]}
        # A user's parameter may have the name of one of our columns, such as seed.
        titles = {name: f"option {name}" if name in source | ours else name for name in options}
        yield source | {title: report["options"].get(name) for name, title in titles.items()} | ours


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or isinstance(value, int | float):
        return value
    text = printable(str(value))
    # A spreadsheet would run this as a formula; the apostrophe keeps it text.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
