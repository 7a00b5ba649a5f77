"""Builds a model from its name and options, or from what a result recorded of them."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.models.catalogue import FILE_OPTIONS, MODELS
from mpimc.models.networks import Edges, edges_of, is_network
from mpimc.models.options import GEOMETRY, REQUIRED, UNSET

if TYPE_CHECKING:
    from mpimc.deterministic.solution import Solution
    from mpimc.interface.operator import Operator
    from mpimc.result import Quantity, Result


def model(name: str, **options: Any) -> "Operator":
    """A built-in model, by a name that `mpimc run --help` lists.

    The options are those of `mpimc run NAME --help`, with underscores for hyphens. `graph` may also be
    a networkx graph.

    >>> import mpimc
    >>> mpimc.model("blume-capel", size=8, crystal_field=3.0).sites
    8
    """
    from mpimc.interface.family import family_of

    if name not in MODELS:
        raise parsing.unknown("model", str(name), MODELS)
    options = complete_options(name, options)
    if name != "operator" and is_network(options.get("graph")):
        options["graph"] = edges_of(options["graph"])
    source: dict[str, Any] = {"model": name, "options": dict(options)}
    for key in _file_keys(name, options):
        if isinstance(options[key], Edges):  # there is no file to read again, so the result keeps them
            source["options"][key], source["edges"] = "from networkx", options[key]._asdict()
        else:
            source["sha256"] = digest(options[key])
    operator = _function(MODELS[name].builder)(**options)
    family = family_of(operator)
    learnt = (
        family.source if name != "operator" else {}
    )  # what the builder read, and defaults that it derived
    family.source = learnt | source | {"options": source["options"] | learnt.get("options", {})}
    return operator


def derived(results: Sequence["Result | Solution"]) -> dict[str, "Quantity"]:
    """The quantities that follow from these results together, if they are of one model that has some."""
    # A point of a scan has no sector until it has begun.
    names = {result.source.get("model") if result.sector else None for result in results}
    if len(names) > 1 or (name := names.pop()) not in MODELS or not MODELS[name].derive:
        return {}
    return _function(MODELS[name].derive)([(result.source["options"], result) for result in results])


def _function(name: str) -> Callable[..., Any]:
    module, function = name.rsplit(".", 1)
    return getattr(import_module(f"mpimc.models.{module}"), function)


def rebuild(source: Mapping[str, Any], folder: str | os.PathLike[str]) -> "Operator":
    """The operator that a result in `folder` was made with. Its file may have moved there with it."""
    options = dict(source["options"])
    if "edges" in source:
        return model(source["model"], **options | {"graph": Edges(**source["edges"])})
    for key in _file_keys(source["model"], options):
        recorded = Path(options[key])
        found = [path for path in (recorded, Path(folder, recorded.name)) if os.path.isfile(path)]
        if not found:
            raise InputError(f"cannot find {recorded}; put it back, or beside the result file")
        unchanged = next((path for path in found if digest(path) == source["sha256"]), None)
        if unchanged is None:
            raise InputError(f"{found[0]} has changed since the run began; restore it, or start a new run")
        options[key] = unchanged
    return model(source["model"], **options)


def _file_keys(name: str, options: Mapping[str, Any]) -> set[str]:
    return options.keys() & MODELS[name].options.keys() & {*FILE_OPTIONS}


def complete_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    known = MODELS[name].options
    for key in given:
        if key not in known and name != "operator":
            raise parsing.unknown(f"{name} option", key, known)
    options: dict[str, Any] = {}
    for key, option in known.items():
        if given.get(key) is not None:
            options[key] = parsing.parse(key, option.parse, given[key])
        elif option.default is REQUIRED:
            raise InputError(f"{name} needs a {key} ({option.help})")
        elif option.default is not UNSET:
            options[key] = option.derive(options) if option.derive else option.default
    if name == "operator":  # any others are for the function that its file defines
        return options | {key: value for key, value in given.items() if key not in known}
    if "graph" in options and (others := sorted(options.keys() & GEOMETRY.keys() - {"graph"})):
        raise InputError(f"a graph says which sites and bonds there are; leave out {' and '.join(others)}")
    if "graph" in known and not options.keys() & {"size", "graph"}:
        raise InputError(f"{name} needs a size ({known['size'].help}), or a graph")
    return options


def digest(file: str | Path) -> str:
    path = Path(file)
    try:
        if path.exists() and not path.is_file():  # a pipe could be read only once, and never on a resume
            raise InputError(f"cannot read {path}: it is not a regular file")
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as problem:
        raise InputError(f"cannot read {path}: {problem.strerror}") from None
