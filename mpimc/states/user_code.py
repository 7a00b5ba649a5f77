"""Runs users' functions over many states at compiled speed, and explains what goes wrong in them.

Each function is compiled into a tiny loop of its own and never cached, so an edit cannot leave stale code.
"""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import literal_unroll, types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from mpimc.compiled import inlined, kernel
from mpimc.errors import InputError

# Only the loops call a user's function, and wrappers for other callers would take time to compile.
_OPTIONS = {
    "boundscheck": True,
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": True,
}

# What to do about numba's complaints. The first pattern that matches applies.
_REMEDIES = {
    r"'bin'|bit_count|bitwise_count": "count bits in a loop, as in `total += state >> x & 1`",
    r"Untyped global name|reflected (list|set)": (
        "a helper function needs @numba.njit, and a table must be a NumPy array or a tuple"
    ),
    r"setitem\(array\(float64.*complex": "complex values need dtype=complex",
    r"array\(uint64, 1d, C\)|argument: 'random'": "draw a number with mpimc.uniform(random)",
    r"yield in a closure": "write the generator expression as a loop",
}


def compile_function(name: str, function: Callable[..., Any], **examples: Any) -> tuple[Any, Any]:
    """The function compiled for arguments like these, and the numba type that it returns.

    It has bounds checks, so that a slip in user code is an error and not silent corruption.
    """
    plain = getattr(function, "py_func", function)
    if not inspect.isfunction(plain):
        raise InputError(
            f"{name} cannot be {function!r}: numba compiles plain functions and lambdas;"
            " to give one parameters, define it inside a function that takes them"
        )
    parameters = list(inspect.signature(plain).parameters.values())
    spare = parameters[len(examples) :]
    if len(parameters) < len(examples) or any(each.default is each.empty for each in spare):
        counted = f"{len(examples)} argument{'s' * (len(examples) > 1)}"
        raise InputError(f"{name} must take {counted}: {name}({', '.join(examples)})")
    with blaming(name):
        compiled = _with_bounds_checks(plain, _OPTIONS, {})
        compiled.compile((*map(numba.typeof, examples.values()), *(types.Omitted(p.default) for p in spare)))
    return compiled, compiled.nopython_signatures[0].return_type


def _with_bounds_checks(function: Any, options: dict[str, Any], copies: dict[Any, Any]) -> Any:
    """A jitted copy that calls such copies of the user's helpers, which inherit no checks from a caller."""
    names, scope = _names_in(function.__code__), dict(function.__globals__)
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    # Noted before its helpers are copied, since they may call it in turn.
    jitted = copies[function] = numba.jit(**options | {"nopython": True, "boundscheck": True})(copy)

    def checked(value: Any) -> Any:
        if isinstance(value, ModuleType):
            helpers = {name: checked(v) for name in names if _is_helper(v := vars(value).get(name))}
            if helpers:
                value, original = ModuleType(value.__name__), value
                vars(value).update(vars(original) | helpers)
        elif _is_helper(value):
            if value.py_func not in copies:
                helper = _with_bounds_checks(
                    value.py_func, value.targetoptions | {"locals": value.locals}, copies
                )
                if not value._can_compile:  # it has declared types, to which its arguments are converted
                    for signature in value.nopython_signatures:
                        helper.compile(signature)
                    helper.disable_compile()
            return copies[value.py_func]
        return value

    scope.update({name: checked(scope[name]) for name in names & scope.keys()})
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = checked(original.cell_contents)
    return jitted


def _is_helper(value: Any) -> bool:
    return is_jitted(value) and not str(value.py_func.__module__).startswith("mpimc.")


def _names_in(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def is_real(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float | types.Boolean)


def compile_loop(loop: Callable[..., Any]) -> Callable[..., Any]:
    """A loop around a user's function. It allocates nothing itself, so it counts no references."""
    return numba.njit(_nrt=False, no_cfunc_wrapper=True)(loop)


@contextlib.contextmanager
def blaming(name: str, out_of_bounds: str = "") -> Iterator[None]:
    """Turns a failure to compile or run the user's function into one line that names it."""
    try:
        yield
    except NumbaError as problem:
        text = re.sub(r"\x1b\[[0-9;]*m", "", str(problem))
        place = re.search(r'File "([^"]+)", line (\d+)', text)
        where = f" ({place[1]}, line {place[2]})" if place and place[1] != __file__ else ""
        raise InputError(f"numba cannot compile {name}{where}: {_cause(text)}") from problem
    except InputError:
        raise
    except Exception as problem:
        hint = f"; {out_of_bounds}" if out_of_bounds and isinstance(problem, IndexError) else ""
        raise InputError(f"{name} raised {type(problem).__name__}: {problem}{hint}") from problem


def _cause(complaint: str) -> str:
    """The line of numba's many that says what is wrong, and a remedy if one is known."""
    lines = [line.strip() for line in complaint.splitlines()]
    cause = next((line for line in lines if line and not line.startswith("Failed in")), "")
    if cause.startswith("No implementation") and (call := re.search(r">>> (.+)", complaint)):
        cause = f"it has no {call[1].strip()}"
    remedy = next((text for pattern, text in _REMEDIES.items() if re.search(pattern, cause)), None)
    return f"{cause.rstrip('.')}; {remedy}" if remedy else cause


class StateFunction:
    """A user's function from a state, like `example`, to a number or a tuple of numbers."""

    def __init__(self, name: str, function: Callable[..., Any], example: Any) -> None:
        compiled, returned = compile_function(name, function, state=example)
        several = isinstance(returned, types.BaseTuple)
        parts = list(returned) if several else [returned]
        if not parts or not all(map(is_real, parts)):
            raise InputError(f"{name} must return a number or a tuple of numbers, not {returned}")
        self._name, self._count = name, len(parts)
        self._loop = self._compile_loop(compiled, several)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        values = np.empty((self._count, len(states)))
        with blaming(self._name):
            self._loop(states, values)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"{self._name} returned {values[row, column]} for state {states[column].tolist()}"
            )
        return values

    @staticmethod
    def _compile_loop(function: Callable[..., Any], several: bool) -> Callable[..., None]:
        def one_value(states: np.ndarray, values: np.ndarray) -> None:
            for n in range(len(states)):
                values[0, n] = function(states[n])

        def several_values(states: np.ndarray, values: np.ndarray) -> None:
            for n in range(len(states)):
                row = 0
                numbers = function(states[n])
                for number in literal_unroll(numbers):
                    values[row, n] = number
                    row += 1  # noqa: SIM113 (numba cannot enumerate a mixed tuple)

        return compile_loop(several_values if several else one_value)


@inlined
def _exceeds(states: np.ndarray, n: int, last: np.ndarray) -> bool:
    for word in range(len(last) - 1, -1, -1):
        if states[n, word] != last[word]:
            return states[n, word] > last[word]
    return False


@kernel
def first_invalid(states: np.ndarray, values: np.ndarray, last: np.ndarray) -> int:
    """The index of the first state beyond `last` or value that is not finite, or -1."""
    # Every entry of every column passes through here, so look first without branches, which vectorises.
    if len(last) == 1:
        suspect = False
        keys, top = states.flat, last[0]
        for n in range(len(values)):
            suspect |= (keys[n] > top) | (values[n] - values[n] != 0)
        if not suspect:
            return -1
    for n in range(len(values)):
        if _exceeds(states, n, last) or not np.isfinite(values[n]):
            return n
    return -1
