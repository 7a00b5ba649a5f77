"""Operators from users' matrices, in memory or in a file, and from Python files that define one."""

import sys
import traceback
import types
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


def operator(file: str) -> Operator:
    names = _run(Path(file))
    if "operator" not in names:
        others = [name for name, value in names.items() if isinstance(value, Operator)]
        hint = f", as in `operator = {others[0]}`" if others else ', outside `if __name__ == "__main__":`'
        raise InputError(f"{file} must define `operator` at its top level{hint}")
    for name in ("operator", "small"):
        if is_foreign(names.get(name)):
            names[name] = operator_of(names[name], None)
        if name in names and not isinstance(names[name], Operator):
            raise InputError(
                f"`{name}` in {file} must be a LatticeOperator, SparseOperator or SampledOperator,"
                f" not a {type(names[name]).__name__}"
            )
    family_of(names["operator"]).small = names.get("small")
    return names["operator"]


def _run(path: Path) -> dict:
    """Runs the file as Python would with no arguments, but not as __main__, and never from stale bytecode."""
    module = types.ModuleType("mpimc_operator_file")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        exec(compile(_source(path), path, "exec"), vars(module))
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
    return vars(module)


def _source(path: Path) -> str | bytes:
    raw = path.read_bytes()
    return raw.decode("utf-16") if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else raw
