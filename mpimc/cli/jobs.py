"""A job: the model, its options and the settings, gathered from operands, flags and a job file."""

import contextlib
import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from mpimc import parsing
from mpimc.cli import console, job_files
from mpimc.cli.arguments import RUN_FLAGS, SETTINGS, Request, dashed
from mpimc.errors import InputError
from mpimc.models import complete_options
from mpimc.models.catalogue import FILE_OPTIONS, MODELS
from mpimc.settings import Settings

if TYPE_CHECKING:
    from mpimc.result import Result

# What a resumed run may change. Every other setting decides the numbers that are already in the file.
ADJUSTABLE = ("iterations", "target_error", "walltime", "checkpoint_every")
_FIXED = [name for name in SETTINGS if name not in (*ADJUSTABLE, "output", "overwrite")]

_MATRIX_NAME = re.compile(r"\.(mtx|npz|npy)(\.(gz|bz2|xz))?$", re.IGNORECASE)


class JobRequest(NamedTuple):
    model: str
    options: dict[str, Any]
    settings: dict[str, Any]  # only those that were given
    resume: bool


def gather(request: Request, varied: Collection[str] = ()) -> JobRequest:
    """Checks every name and value that can be checked without building the operator.

    A scan's `varied` options are left out, and it has yet to check the others with them.
    """
    if not request.operands:
        raise InputError(f"name a model; `mpimc {request.command} --help` lists them")
    target, *extra = request.operands
    flags = {name: value for name, value in request.values.items() if name != "json"}
    filed: dict[str, str | bool] = {}
    if is_job_file := target.lower().endswith(".toml"):
        filed = job_files.read(target)
        model, located = _model(_model_key(filed, target))
        _check_keys(filed, model, target)
        if located and "file" in filed:
            raise InputError(f"{target} names two operators, by its keys model and file; delete one")
    else:
        model, located = _model(target)
    if extra and "file" in MODELS[model].options and not located:
        located["file"] = extra.pop(0)
    if extra:
        raise InputError(f"unexpected argument {extra[0]!r}; {_flag_advice(extra[0], model)}")

    # These two are alternatives, so a flag for one also overrides the file's choice of the other.
    neither = {"resume": False, "overwrite": False} if flags.keys() & {"resume", "overwrite"} else {}
    values = filed | neither | located | flags
    resume = parsing.parse("resume", parsing.switch, values.pop("resume", False))
    settings = {name: values.pop(name) for name in SETTINGS if name in values}
    values = {name: value for name, value in values.items() if name not in varied}
    _check_options(model, [*values, *({"file"} & {*varied} & MODELS[model].options.keys())])
    options: dict[str, Any] = values if varied else complete_options(model, values)
    checked = Settings(**settings)  # type: ignore[arg-type]
    if checked.output is not None:
        _spare_inputs(checked.output, [*map(options.get, FILE_OPTIONS), target if is_job_file else None])
    if resume and checked.output is None:
        raise InputError("resume needs an output file to continue")
    if resume and checked.overwrite:
        raise InputError("resume and overwrite contradict each other; choose one")
    return JobRequest(model, values, {name: getattr(checked, name) for name in settings}, resume)


def require_same(job: JobRequest, source: Mapping[str, Any], earlier: "Result") -> None:
    """Refuses to continue another calculation. A setting left to mpimc accepts what it chose before."""
    settings = Settings(**job.settings)
    ours = {"model": source["model"], **dict.fromkeys(earlier.source.get("options", {})), **source["options"]}
    ours |= {name: getattr(settings, name) for name in _FIXED if getattr(settings, name) is not None}
    theirs = {"model": earlier.source.get("model"), **earlier.source.get("options", {}), **earlier.settings}
    theirs["seed"] = earlier.seed
    # A file is known by its contents, so that it may move.
    differences = [
        f"its {name.replace('_', '-')} is {'unset' if theirs.get(name) is None else theirs[name]}, "
        f"not {'unset' if value is None else value}"
        for name, value in ours.items()
        if name not in FILE_OPTIONS and value != theirs.get(name)
    ]
    if source.get("sha256") != earlier.source.get("sha256"):
        differences.append(
            f"{ours.get('file') or ours.get('graph') or 'its input file'} has changed since the run began"
        )
    if differences:
        remedy = "choose another output, or replace it with --overwrite"
        raise InputError(f"cannot resume {settings.output}: {differences[0]}; {remedy}")


def _model(target: str) -> tuple[str, dict[str, str | bool]]:
    if target.lower().endswith(".py"):
        return "operator", {"file": target}
    if target in MODELS:
        return target, {}
    if _MATRIX_NAME.search(target):
        raise InputError(f"a matrix file needs the word matrix before it: matrix {console.operand(target)}")
    if target.lower().endswith((".h5", ".hdf5")):
        raise InputError(
            f"{target} is not a model; to continue its run: mpimc resume {console.operand(target)}"
        )
    if "." in target or os.path.isfile(target):
        kinds = "a job file ends in .toml, an operator in .py, and a matrix is given as: matrix FILE"
        raise InputError(f"unknown model {target!r}; {kinds}")
    raise parsing.unknown("model", target, [name for name in MODELS if name != "operator"])


def _flag_advice(word: str, model: str) -> str:
    """For `size=8`, a dash that a word processor has changed, or a value without its flag."""
    name = word.lstrip("–—−-").partition("=")[0].replace("-", "_")
    if name in MODELS[model].options or name in RUN_FLAGS:
        return f"a flag starts with two plain hyphens, as in {dashed(name)}"
    return "each value needs its own flag, as in --eigenpairs 3"


def _spare_inputs(output: str, inputs: Iterable[str | None]) -> None:
    for path in filter(None, inputs):
        with contextlib.suppress(OSError):  # a file that is missing is in no danger
            if os.path.samefile(output, path):
                raise InputError(f"the output {output} is also an input of this run; choose another name")


def _model_key(filed: dict[str, str | bool], path: str) -> str:
    if "model" not in filed:
        raise InputError(f'{path} needs a line such as model = "ising2d"')
    model = str(filed.pop("model"))
    if _MATRIX_NAME.search(model):
        raise InputError(f'{path}: a matrix needs two lines, model = "matrix" and file = "FILE"')
    return model


def _check_keys(filed: Mapping[str, str | bool], model: str, path: str) -> None:
    known = [*MODELS[model].options, *RUN_FLAGS]
    for name in filed:
        key = name.replace("_", "-")
        if name == "json":
            raise InputError(f"{path}: json is not a key; give the flag --json")
        if name not in known and not any(name in other.options for other in MODELS.values()):
            raise InputError(f"{path}: {parsing.unknown('key', key, (k.replace('_', '-') for k in known))}")


def _check_options(model: str, values: Collection[str]) -> None:
    options = MODELS[model].options
    if "file" in options and "file" not in values:
        raise InputError(f"{model} needs a file: {model} FILE, or the key file in a job file")
    for name in values:
        if name not in options:
            offered = ", ".join(dashed(known) for known in options if known != "file") or "none"
            raise InputError(f"{model} has no option {dashed(name)}; it takes {offered}")
