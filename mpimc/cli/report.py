"""`mpimc report`: reads result files, and writes what was asked for without harming any of them."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import mpimc
from mpimc.cli import console, spreadsheet, tables
from mpimc.errors import InputError, RunError
from mpimc.models import derived
from mpimc.scans.points import file_name

if TYPE_CHECKING:
    from mpimc.deterministic.solution import Solution
    from mpimc.result import Result

Found = TypeVar("Found", "Result", "Solution")


def report(paths: Sequence[str], *, plot: str | None, csv: str | None, as_json: bool) -> None:
    if plot is not None:
        _check_target("--plot", plot, (".png", ".pdf", ".svg"))
        if len(paths) > 1:
            raise InputError(f"--plot draws one result or one scan's folder, not {len(paths)}")
    if csv is not None:
        _check_target("--csv", csv, (".csv",))
    results = [named for path in paths for named in (_load_scan if os.path.isdir(path) else _load)(path)]
    found = [result for _, result in results]

    if is_scan := len(paths) == 1 and bool(found[0].point):
        show_scan(found, as_json=as_json)
    elif len(results) == 1:
        show(found[0], tables.one_result, as_json=as_json)
    else:
        _show_many(results, as_json=as_json)
    if csv is not None:
        _save(csv, spreadsheet.render(results))
    if plot is not None:
        # matplotlib refuses to load if this names a backend that is not installed, as a notebook's may.
        os.environ["MPLBACKEND"] = "agg"
        from mpimc.cli.plots import page, scan

        kind = Path(plot).suffix[1:].lower()
        _save(plot, scan.render(found, kind) if is_scan else page.render(*results[0], kind))


def show_scan(results: Sequence["Result"], *, as_json: bool) -> None:
    if as_json:
        for result in results:
            console.result_as_json(result.to_json() | _derived_json([result]))
    else:
        console.result(tables.scan(results))
    for warning in tables.scan_warnings(results):
        console.note(f"warning: {warning}")


def show(found: Found, table: Callable[[Found], str], *, as_json: bool) -> None:
    if as_json:
        console.result_as_json(found.to_json() | _derived_json([found]))
    else:
        console.result(table(found))
    for warning in found.warnings:
        console.note(f"warning: {warning}")


def _derived_json(results: Sequence["Result | Solution"]) -> dict[str, Any]:
    quantities = {name.replace(" ", "_"): each.to_json() for name, each in derived(results).items()}
    return {"derived": quantities} if quantities else {}


def _show_many(results: Sequence[tuple[str, "Result"]], *, as_json: bool) -> None:
    if as_json:
        shared = _derived_json([result for _, result in results])
        for _, result in results:
            console.result_as_json(result.to_json() | shared)
    else:
        console.result(tables.many_results(results))
    for path, result in results:
        for warning in result.warnings:
            console.note(f"warning: {path}: {warning}")


def _load_scan(folder: str) -> list[tuple[str, "Result"]]:
    from mpimc.scans.outcomes import stored_outcomes

    return [(os.path.join(folder, file_name(result.point)), result) for result in stored_outcomes(folder)]


def _load(path: str) -> list[tuple[str, "Result"]]:
    try:
        # The sampled vectors are large, and no report shows them.
        return [(path, dataclasses.replace(mpimc.load(path), vectors=None))]
    except InputError as problem:
        if path in str(problem):
            raise
        raise InputError(f"{path}: {problem}") from None


def _check_target(flag: str, name: str, suffixes: tuple[str, ...]) -> None:
    """The suffix matters: `report --csv *.h5` must not write over the first result."""
    from mpimc.storage.main_file import FILE_TYPE

    path = Path(name)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} needs a name that ends in {' or '.join(suffixes)}, not {name!r}")
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {name}: there is no folder {path.parent}")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"cannot write {name}: {'it is a folder' if path.is_dir() else 'no permission'}")
        if path.is_file():
            with path.open("rb") as file:
                if file.read(64).startswith((f"{FILE_TYPE}\n".encode(), b"\x89HDF")):
                    raise InputError(f"{flag} would replace {name}, which holds a result")
    except OSError as problem:
        raise InputError(f"cannot write {name}: {problem.strerror}") from None


def _save(name: str, content: bytes) -> None:
    try:
        Path(name).write_bytes(content)
    except OSError as problem:
        raise RunError(f"cannot write {name}: {problem.strerror}") from None
