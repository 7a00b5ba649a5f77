"""From `mpimc scan`'s flags, or from a scan's folder, to the points and the model of a scan."""

import functools
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import mpimc
from mpimc import models, parsing
from mpimc.cli import jobs
from mpimc.cli.arguments import RUN_FLAGS, Request, dashed
from mpimc.errors import InputError
from mpimc.models.catalogue import FILE_OPTIONS, MODELS
from mpimc.scans.points import MOST_POINTS, Point, combinations

_FORMS = "as in --vary field=0.9:1.3:5 or --vary size=8x8,12x12"
_ITEM = re.compile(r"\(([^()]*)\)|([^,()]*)")


class ScanRequest(NamedTuple):
    source: dict[str, Any]
    points: list[Point]
    settings: dict[str, Any]

    def function(self) -> Any:
        return functools.partial(mpimc.model, self.source["model"], **self.source["options"])


def gather(request: Request) -> ScanRequest:
    """Checks every value of every point that can be checked without building an operator."""
    texts = _varied_texts(request.varied)
    if both := [name for name in texts if name in request.values and name not in RUN_FLAGS]:
        raise InputError(f"{both[0]} is varied, so leave out {dashed(both[0])}")
    job = jobs.gather(request, varied=texts)
    known, varied = MODELS[job.model].options, {}
    for name, items in texts.items():
        if job.model == "operator" and name not in ("file", "name"):
            varied[name] = [_typed(item) for item in items]
        elif name in known and job.model != "operator":
            values = [_typed(item) if known[name].metavar is None else item for item in items]
            varied[name] = [parsing.parse(name, known[name].parse, value) for value in values]
        elif name in RUN_FLAGS:
            raise InputError(
                f"a scan varies the model's options, and {dashed(name)} is a setting of all its runs"
            )
        elif job.model == "operator":
            raise InputError(f"{name!r} cannot be varied; call the function's parameter something else")
        else:
            raise parsing.unknown(f"{job.model} option", name, known)
    points = combinations(varied)
    models.complete_options(job.model, job.options | points[0])
    fixed = {name: parsing.parse(name, known[name].parse, value) for name, value in job.options.items()}
    return ScanRequest(_source(job.model, fixed, points), points, job.settings)


def stored(folder: str, changes: Mapping[str, Any]) -> ScanRequest:
    from mpimc.scans.plan import read_plan

    plan = read_plan(folder)
    if not plan.source:
        raise InputError(f"the scan in {folder} was run from Python; continue it there, with the same call")
    points = [entry.point for entry in plan.entries.values()]
    source = _source(plan.source["model"], plan.source["options"], points)
    return ScanRequest(source, points, {"output": folder, **changes})


def _source(model: str, options: dict[str, Any], points: Sequence[Point]) -> dict[str, Any]:
    keys = MODELS[model].options.keys() & FILE_OPTIONS
    files = {each[key] for each in (options, *points) for key in keys & each.keys()}
    return {
        "model": model,
        "options": options,
        "sha256": {file: models.digest(file) for file in sorted(files)},
    }


def _varied_texts(flags: Sequence[str]) -> dict[str, list[Any]]:
    if not flags:
        raise InputError(f"a scan needs something to vary, {_FORMS}")
    varied: dict[str, list[Any]] = {}
    for flag in flags:
        name, _, text = flag.partition("=")
        if not (name := name.strip().replace("-", "_")).isidentifier() or not text.strip():
            raise InputError(f"--vary needs a name and its values, {_FORMS}, not {flag!r}")
        if name in varied:
            raise InputError(f"{name} is varied twice; list all its values in one --vary, with commas")
        varied[name] = []
        for part in re.split(r",(?![^()]*\))", text):
            if not part.strip() or not (item := _ITEM.fullmatch(part.strip())):
                raise InputError(f"--vary {flag} has an empty value, or a bracket that is not closed")
            varied[name] += _range(item[2], name) if ":" in (item[2] or "") else [item[1] or item[2] or ""]
    return varied


def _range(text: str, name: str) -> list[int] | list[float]:
    """In exact arithmetic, so that 0.9:1.3:5 has 1.1 as one would type it."""
    try:
        first, last, number = text.split(":")
        start, end = (Fraction(str(parsing.number()(each))) for each in (first, last))
        count = parsing.count(1 if start == end else 2, MOST_POINTS)(number)
    except ValueError:
        raise InputError(
            f"the range {text!r} of {name} must be from:to:count, with a whole count of points, not a step"
        ) from None
    values = [start + (end - start) * n / max(count - 1, 1) for n in range(count)]
    if all(isinstance(_typed(each), int) for each in (first, last)) and all(
        v.denominator == 1 for v in values
    ):
        return list(map(int, values))
    return list(map(float, values))


def _typed(item: Any) -> Any:
    """As a user's function gets it. Digits after a leading 0 are a text, such as the state 0011."""
    if not isinstance(item, str):
        return item
    text = item.strip().replace("\N{MINUS SIGN}", "-")
    if "," in text:
        return tuple(_typed(part) for part in text.split(",") if part.strip())
    if re.fullmatch(r"[-+]?(?:0|[1-9]\d{0,99})", text):
        return int(text)
    if not text.isdigit() and re.fullmatch(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)
