"""Gives up work that cannot be saved, such as a stage of the pilot, when the job has to stop.

While such work goes on, a timer makes the main thread call `heed` between any two steps of Python, as Ctrl-C
would raise there. So a loop needs no call of its own, but a single call of compiled code must be short.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import TypeVar

T = TypeVar("T")

_TICK_SECONDS = 0.2
_TICK = signal.SIGURG  # ignored by default, so one that comes late does no harm
# An exception in the midst of these could leave a module half loaded, a lock held or another rank waiting.
_UNBROKEN = ("importlib", "numba", "llvmlite", "logging", "threading", "h5py", "mpimc.parallel.voting")


class Stop(BaseException):
    """The job ends here. Like KeyboardInterrupt, it passes through `except Exception`."""


@dataclass
class _Watch:
    wished: Callable[[], bool]
    grace: float
    deadline: float = math.inf


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)
_activities: list[str] = []


def heed() -> None:
    """Raises Stop if the work in hand is to be given up. Outside `abandonable` it does nothing."""
    if (watch := _watch.get()) is not None:
        if watch.deadline == math.inf and watch.wished():
            watch.deadline = time.monotonic() + watch.grace
        if time.monotonic() >= watch.deadline:
            raise Stop


def abandonable(work: Callable[[], T], wished: Callable[[], bool], grace: float) -> T:
    """Does the work on this rank. Once a stop is `wished`, it has `grace` seconds to end by itself."""
    token = _watch.set(_Watch(wished, grace))
    try:
        with _ticking():
            return _exposed(work)
    finally:
        _watch.reset(token)


def _exposed(work: Callable[[], T]) -> T:
    """Its frame marks the part of the stack that a tick may break off."""
    return work()


def _on_tick(_: int, frame: FrameType | None) -> None:
    while frame is not None and not str(frame.f_globals.get("__name__")).startswith(_UNBROKEN):
        if frame.f_code is _exposed.__code__:
            return heed()
        frame = frame.f_back


@contextlib.contextmanager
def _ticking() -> Iterator[None]:
    """Only the main thread gets signals. In any other, only the explicit calls of `heed` are left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, main = signal.signal(_TICK, _on_tick), threading.get_ident()
    try:
        with repeating(lambda: signal.pthread_kill(main, _TICK), _TICK_SECONDS):
            yield
    finally:
        signal.signal(_TICK, signal.SIG_DFL if before is None else before)


@contextlib.contextmanager
def repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Meanwhile another thread calls the action at this interval."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    with contextlib.suppress(RuntimeError):  # a limit on threads or memory must not end the job
        thread.start()
    try:
        yield
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()


@contextlib.contextmanager
def doing(what: str) -> Iterator[None]:
    """Names a step that may be long, as in "looking for symmetries", for the command line's progress."""
    depth = len(_activities)
    try:
        _activities.append(what)
        yield
    finally:
        del _activities[depth:]


def activity() -> str | None:
    """The innermost step that has a name."""
    return next(iter(_activities[-1:]), None)
