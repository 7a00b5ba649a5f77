"""The `kernel` decorator: numba with a disk cache that many ranks and jobs can share.

numba's own cache misses edits to callees in other files, keeps an index that concurrent writers corrupt,
and raises where nothing is writable. Here each compiled signature is one checksummed file, named by a hash
of all the source that went into it and renamed into place. A file that cannot be read or written only
costs a compilation. The first process to miss an entry compiles it, and the others wait for its file.
"""

import contextlib
import fcntl
import functools
import gc
import hashlib
import logging
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, registry, serialize

from mpimc.interruption import doing, heed

Kernel = Callable[..., Any]

# Kernels never allocate, so they need no reference counts; division by zero gives inf, not a branch.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_LEAN_VERSIONS = ("0.66.", "0.67.", "0.68.")  # of numba, on which the lean compiler has been tried
_COMPILER_FILES = (__file__, str(Path(__file__).with_name("lean_compiler.py")))
_DIGEST_BYTES = 32
PATIENCE_SECONDS = 60.0  # for another process's compilation of one kernel; it may be frozen, or its node dead
_POLL_SECONDS = 0.02
_log = logging.getLogger("mpimc")


def cache_folder() -> Path:
    chosen = os.environ.get("MPIMC_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen) if chosen else Path(base, "mpimc")


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _files_digest(function: Any) -> str:
    return "".join(map(_file_digest, (*_COMPILER_FILES, function.__code__.co_filename)))


def _globals_of(function: Any) -> list[Any]:
    """What the function may read from outside itself, as `name` or as `module.name`."""
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    modules = [value for value in values if isinstance(value, ModuleType) and value not in (np, numba)]
    return values + [vars(module).get(name) for module in modules for name in names]


def _note_source(function: Kernel) -> None:
    """Reads the files on import. By the first call an upgrade may have changed them under a running job."""
    with contextlib.suppress(OSError):
        _files_digest(function)


@functools.cache
def _source_digest(function: Any) -> str:
    """Covers the function's file and name, the constants it reads, and the same for everything it calls."""
    parts = [_files_digest(function), function.__module__, function.__qualname__]
    for value in _globals_of(function):
        callee = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if callee is not None and callee is not function:
            parts.append(_source_digest(callee))
        elif isinstance(value, int | float | tuple | np.generic):
            parts.append(repr(value))
        elif isinstance(value, np.ndarray):
            parts.append(f"{value.dtype}{value.shape}{value.tobytes().hex()}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@contextlib.contextmanager
def _turn_to_compile(entry: Path) -> Iterator[None]:
    """Waits while another process compiles this entry. Without locks or a writable folder, nobody waits."""
    path, deadline = entry.with_suffix(".lock"), time.monotonic() + PATIENCE_SECONDS
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = held.enter_context(path.open("ab"))
            held.callback(_remove, path)
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_POLL_SECONDS)
                if _stored(entry) is not None:  # thousands of ranks need not each take the lock in turn
                    break
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _stored(entry: Path) -> bytes | None:
    try:
        contents = entry.read_bytes()
    except OSError:
        return None
    digest, payload = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == digest else None


class _SharedCache(caching.NullCache):
    def __init__(self, function: Kernel) -> None:
        self._function = function
        self.turn = contextlib.ExitStack()  # from a miss to the end of its compilation

    def _path(self, signature: Any, codegen: Any) -> Path:
        toolchain = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        key = repr((_source_digest(self._function), str(signature), codegen.magic_tuple(), toolchain))
        return cache_folder() / f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            entry = self._path(signature, context.codegen())
        except OSError:  # the source is not a file
            return None
        if (payload := _stored(entry)) is None:
            _log.info(
                "compiling kernels for this kind of problem; later runs load them from %s", entry.parent
            )
            self.turn.enter_context(_turn_to_compile(entry))
            if (payload := _stored(entry)) is None:
                return None
        # numba's own cache first imports all its implementations. Finished kernels need none of them.
        with contextlib.suppress(Exception):  # as from a numba that stores kernels in another way
            return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            payload = serialize.dumps(compiled._reduce())
            path = self._path(signature, compiled.codegen)
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and each search among them for cycles finds few."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compiler() -> Any:
    if not numba.__version__.startswith(_LEAN_VERSIONS):
        return compiler.Compiler
    from mpimc.lean_compiler import LeanCompiler

    return LeanCompiler


class _Dispatcher(registry.CPUDispatcher):
    def __init__(self, function: Kernel, **options: Any) -> None:
        _note_source(function)
        chosen = {"nopython": True, **_OPTIONS, **options}
        super().__init__(function, targetoptions=chosen, pipeline_class=_compiler())

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One compilation serves every constant that a caller passes. LLVM folds them all the same."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__  # by name, like any function of a module


class _Kernel(_Dispatcher):
    def __init__(self, function: Kernel) -> None:
        super().__init__(function)
        self._cache = _SharedCache(function)

    def compile(self, signature: Any) -> Any:
        heed()  # the timer never breaks into the compiler, where a first run spends most of its time
        with doing("compiling kernels"), self._cache.turn, _without_garbage_collection():
            return super().compile(signature)


class _Inlined(_Dispatcher):
    """It has no wrapper for Python's arguments. The rare call from Python goes to a kernel."""

    def __init__(self, function: Kernel) -> None:
        super().__init__(function, forceinline=True, no_cpython_wrapper=True)

    @functools.cached_property
    def _for_python(self) -> Kernel:
        return _Kernel(self.py_func)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._for_python(*arguments, **keywords)


def kernel(function: Kernel) -> Kernel:
    """Compiles a function that is called from Python. It must not allocate arrays."""
    return _Kernel(function)


def inlined(function: Kernel) -> Kernel:
    """Compiles a small function into the kernels that call it."""
    return _Inlined(function)
