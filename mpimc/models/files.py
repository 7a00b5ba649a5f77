"""Operators from users' matrices, in memory or in a file, and from Python files that define one."""

import contextlib
import functools
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.interface.family import family_of
from mpimc.interface.operator import WHICH, Operator
from mpimc.sites.terms.foreign import is_foreign


def matrix(file: str, which: str, shift: float | None) -> Operator:
    # SciPy's sparse matrices are slow to import, and only this model needs them.
    from mpimc.families.sparse.matrix import MatrixOperator
    from mpimc.models.matrix_file import read_matrix

    return MatrixOperator(read_matrix(Path(file)), which, shift)


def is_matrix(given: Any) -> bool:
    return hasattr(given, "shape") and (hasattr(given, "tocsc") or hasattr(given, "__array__"))


def operator_of(given: Any, which: str | None) -> Any:
    """A matrix, or another package's operator, as one of ours. Anything else stays as it is."""
    if is_foreign(given):
        from mpimc.families.terms.operator import TermOperator

        return TermOperator(terms=given, which="lowest" if which is None else which)
    if not is_matrix(given):
        if which is not None:
            raise InputError("which applies only to a NumPy or SciPy matrix; an operator has its own")
        return given
    from mpimc.families.sparse.matrix import MatrixOperator
    from mpimc.models.matrix_file import canonical

    which = parsing.parse("which", parsing.choice(WHICH), "magnitude" if which is None else which)
    return MatrixOperator(canonical(given if hasattr(given, "tocsc") else np.asarray(given)), which)


def operator(file: str, **parameters: Any) -> Operator:
    """The file's `operator` and `small` may be functions of the parameters."""
    names = _run(Path(file))
    if "operator" not in names:
        others = [name for name, value in names.items() if isinstance(value, Operator)]
        hint = f", as in `operator = {others[0]}`" if others else ', outside `if __name__ == "__main__":`'
        raise InputError(f"{file} must define `operator` at its top level{hint}")
    if parameters and not _is_function(names["operator"]):
        example = f"def operator({', '.join(parameters)}):"
        raise InputError(f"to vary anything, {file} must define `operator` as a function: {example}")
    for name in ("operator", "small"):
        if _is_function(names.get(name)):
            names[name] = _called(names[name], parameters, Path(file), name)
        if is_foreign(names.get(name)):
            names[name] = operator_of(names[name], None)
        if name in names and not isinstance(names[name], Operator):
            raise InputError(
                f"`{name}` in {file} must be a LatticeOperator, TermOperator or another of mpimc's operators,"
                f" not a {type(names[name]).__name__}"
            )
    family_of(names["operator"]).small = names.get("small")
    return names["operator"]


def _is_function(given: Any) -> bool:
    """Some packages' operators can be called too."""
    return inspect.isroutine(given) or isinstance(given, functools.partial)


def _called(function: Callable[..., Any], parameters: dict[str, Any], path: Path, name: str) -> Any:
    try:
        (signature := inspect.signature(function)).bind(**parameters)
    except TypeError:
        given = ", ".join(parameters) or "nothing"
        raise InputError(
            f"{path} defines {name}{signature}, but it is given {given}; "
            "give each parameter its values with mpimc scan and --vary NAME=VALUES"
        ) from None
    with _as_script(path):
        return function(**parameters)


def _run(path: Path) -> dict:
    """Runs the file as Python would with no arguments, but not as __main__, and never from stale bytecode."""
    module = types.ModuleType("mpimc_operator_file")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with _as_script(path):
        exec(compile(_source(path), path, "exec"), vars(module))
    return vars(module)


@contextlib.contextmanager
def _as_script(path: Path) -> Iterator[None]:
    """The file's code finds the modules beside it, and an exception becomes a message with its line."""
    sys.path.insert(0, str(path.parent))
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        yield
    except (Exception, SystemExit) as problem:
        lines = [at.lineno for at in traceback.extract_tb(problem.__traceback__) if at.filename == str(path)]
        cause = str(problem)
        if isinstance(problem, SyntaxError) and not lines:
            lines, cause = [problem.lineno], problem.msg
        place = f"{path}, line {lines[-1]}" if lines and lines[-1] else str(path)
        kind = "" if isinstance(problem, InputError) else f"{type(problem).__name__}: "
        raise InputError(f"{place}: {kind}{' '.join(cause.split())}") from problem
    finally:
        sys.argv = arguments
        sys.path.remove(str(path.parent))


def _source(path: Path) -> str | bytes:
    raw = path.read_bytes()
    return raw.decode("utf-16") if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else raw
