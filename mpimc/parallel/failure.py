"""What becomes of an exception on several ranks.

One that all ranks of a team know of is raised on each, where the caller may catch it. Any other would leave
ranks waiting for ever, so it aborts the job.
"""

import contextlib
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, Protocol

from mpimc.errors import InputError, RunError


class _Ranks(Protocol):
    rank: int
    size: int

    def abort(self, status: int) -> None: ...


def portable(problem: BaseException) -> BaseException:
    """The exception for the other ranks: the same, if it survives pickling."""
    if isinstance(problem, SystemExit) and not isinstance(problem.code, int | None):
        return SystemExit(1)  # or every rank would print its text
    try:
        return pickle.loads(pickle.dumps(problem))
    except Exception:
        return RunError(f"another rank raised {problem!r}")


def on_every_rank(problem: BaseException) -> BaseException:
    """Marks an exception that all ranks are about to raise."""
    problem._on_every_rank = True  # type: ignore[attr-defined]
    return problem


@contextlib.contextmanager
def ending_together(team: _Ranks) -> Iterator[None]:
    """Lets an exception through if every rank has it. Otherwise prints one message and aborts the job."""
    try:
        yield
    except BaseException as problem:  # sys.exit, too
        if team.size > 1 and not getattr(problem, "_on_every_rank", False):
            explained = isinstance(problem, InputError | RunError)
            text = f"mpimc: error: {problem}\n" if explained else traceback.format_exc()
            _abort(team, 2 if isinstance(problem, InputError) else 1, lambda: sys.stderr.write(text))
        if team.size > 1:
            _abort_unless_caught(team)
        raise


def _abort_unless_caught(team: _Ranks) -> None:
    """If the exception ends the program, ranks outside the team may be left waiting. One rank reports it."""
    earlier: Any = sys.excepthook
    if getattr(earlier, "__module__", None) == __name__:
        earlier = earlier.__wrapped__

    def hook(kind: type[BaseException], value: BaseException, trace: TracebackType | None) -> None:
        if getattr(value, "_on_every_rank", False):
            _abort(team, 1, lambda: earlier(kind, value, trace))
        earlier(kind, value, trace)

    hook.__wrapped__ = earlier  # type: ignore[attr-defined]
    sys.excepthook = hook


def _abort(team: _Ranks, status: int, speak: Callable[[], object]) -> None:
    # Often many ranks fail alike. The lowest speaks first, and its abort silences the rest.
    time.sleep(1.0 * min(team.rank, 1) + 0.25 * min(team.rank.bit_length(), 12))
    speak()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    time.sleep(0.05)  # lets the launcher forward the message
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own notice of the abort adds nothing
    team.abort(status)
