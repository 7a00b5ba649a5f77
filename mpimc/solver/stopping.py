"""When to checkpoint and when to stop: signals and the clock. It imports nothing heavy."""

import atexit
import collections
import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_RECENT_STEPS = 3  # their median ignores one slow step
_REHEARSAL = 0.75  # of the walltime: a checkpoint then shows how long the last one will take
_CHECKPOINT_ALLOWANCE = 1.5  # for a longer series and a busier disk than at the checkpoint before
GRACE_SECONDS = 2.0  # for work that cannot be saved to end by itself, once the job has to stop

_received: list[int] = []
_process_started: list[float] = []
_terminated: list[str | None] = []  # the outputs of the runs that SIGTERM has stopped
_is_catching = ContextVar("is_catching", default=False)


def _remember(number: int, _: FrameType | None) -> None:
    if number == signal.SIGINT and _received.count(number) >= 2:
        raise KeyboardInterrupt  # a launcher may double the first Ctrl-C, so it takes a third to insist
    _received.append(number)


def catch_signals_early() -> None:
    """For the command line: a signal during start-up stops the run later, and start-up counts as walltime."""
    _process_started[:] = [time.monotonic()]
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            signal.signal(number, _remember)
        # Python drops its handlers as it exits, and a late warning would then kill a job that has finished.
        atexit.register(signal.signal, signal.SIGUSR1, signal.SIG_IGN)


@contextlib.contextmanager
def catching_signals(output: str | None) -> Iterator[None]:
    """Signals only stop the run that writes `output`, but SIGTERM is not forgotten: see `forbids`.

    Within a scan, which catches them too, they stop the whole scan.
    """
    if _is_catching.get():
        yield
        return
    token = _is_catching.set(True)
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, _remember) for number in _SIGNALS if in_main_thread}
    try:
        yield
    finally:
        _is_catching.reset(token)
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if got_sigterm():
            _terminated.append(output and os.path.realpath(output))
        _received.clear()


def got_signal() -> bool:
    return bool(_received)


def got_sigterm() -> bool:
    return signal.SIGTERM in _received


def ask_to_stop() -> None:
    """Acts as SIGUSR1 does."""
    _received.append(signal.SIGUSR1)


def share_sigterm() -> None:
    """Another rank got it, and this one must act alike."""
    _received.append(signal.SIGTERM)


def forbids(resumed: str | None) -> bool:
    """A process that was told to end may only resume the run that this stopped. None is a new run."""
    if _is_catching.get():  # a scan has already been let through
        return False
    return bool(_terminated) and (resumed is None or os.path.realpath(resumed) not in _terminated)


def start_time() -> float:
    """From when the walltime of a job that begins now counts."""
    return _process_started.pop() if _process_started else time.monotonic()


def is_overdue(walltime: float | None) -> bool:
    """For the command line, before its job begins: whether a signal has come, or the walltime has passed."""
    return got_signal() or any(
        time.monotonic() > began + (walltime or math.inf) for began in _process_started
    )


def _exit_seconds(walltime: float) -> float:
    """Set aside for the exit, and for a batch script that has yet to requeue its job."""
    return min(0.2 * walltime, 1 + 0.05 * walltime, 60)


class Clock:
    """One rank's view. The ranks act only on what they have agreed."""

    def __init__(self, started: float, walltime: float | None, checkpoint_every: float) -> None:
        self._deadline = math.inf if walltime is None else started + walltime - _exit_seconds(walltime)
        self._rehearsal = math.inf if walltime is None else started + _REHEARSAL * walltime
        self._interval = checkpoint_every
        self._last_checkpoint = time.monotonic()
        self._checkpoint_seconds = 0.0
        self._steps: collections.deque[float] = collections.deque(maxlen=_RECENT_STEPS)

    def note_step(self, seconds: float) -> None:
        """A job's first step also touches fresh memory and opens connections, so it counts half."""
        self._steps.append(seconds if self._steps else seconds / 2)

    def walltime_left(self) -> float | None:
        """For a job within this one. A walltime must be positive."""
        return None if self._deadline == math.inf else max(self._deadline - time.monotonic(), 1e-3)

    def wishes(self) -> tuple[bool, bool]:
        """(stop, checkpoint)"""
        now = time.monotonic()
        step = sorted(self._steps)[(len(self._steps) - 1) // 2] if self._steps else 0.0
        late = now + step + _CHECKPOINT_ALLOWANCE * self._checkpoint_seconds > self._deadline
        due = now > self._last_checkpoint + self._interval or now > self._rehearsal > self._last_checkpoint
        return got_signal() or late, due

    @contextlib.contextmanager
    def checkpointing(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._last_checkpoint = time.monotonic()
        self._checkpoint_seconds = self._last_checkpoint - began
