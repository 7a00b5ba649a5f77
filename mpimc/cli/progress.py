"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from mpimc.cli import console, numbers
from mpimc.interruption import activity, repeating

if TYPE_CHECKING:
    from mpimc.solver.progress import Progress

# The pause between lines grows, so that a week's log stays short and the first minutes are not silent.
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0
_PAUSE_SHARE = 1 / 8  # of the time so far
_LOOK_SECONDS = 0.5  # how often a silence is looked for


def _pause(elapsed: float) -> float:
    return min(max(_PAUSE_SHARE * elapsed, _FIRST_PAUSE), _LONGEST_PAUSE)


@contextlib.contextmanager
def never_silent(speaks: bool) -> Iterator[None]:
    """Says what a command is doing, whenever nothing else has been shown for a whole pause."""
    began = time.monotonic()

    def look() -> None:
        now = time.monotonic()
        if speaks and now - max(began, console.last_shown) > _pause(now - began) + _LOOK_SECONDS:
            bars = getattr(sys.modules.get("tqdm"), "tqdm", None)
            with bars.external_write_mode(sys.stderr) if bars else contextlib.nullcontext():
                console.note(f"still {activity() or 'working'}, after {numbers.duration(now - began)}")

    with repeating(look, _LOOK_SECONDS):
        yield


class Pace:
    def __init__(self) -> None:
        self._label = ""
        self._since = (0.0, 0)  # when this stage was first seen, and at which iteration

    def described(self, progress: "Progress", now: float) -> str:
        """How far the stage is, and the time that is left. Empty until a pilot knows its stages."""
        if _label(progress) != self._label:
            self._label, self._since = _label(progress), (now, progress.iteration)
        line = f"{self._label}: {_unit(progress)} {progress.iteration} of {progress.planned}"
        seconds, done = now - self._since[0], progress.iteration - self._since[1]
        left = progress.planned - progress.iteration
        if done > 0 and left > 0 and progress.stage == "run":  # the pilot's stages differ in length
            line += f", about {numbers.duration(seconds / done * left)} left"
        return line if progress.planned else ""


class Log:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._pace = clock, Pace()
        self._began = clock()
        self._due = self._began + _FIRST_PAUSE

    def show(self, progress: "Progress") -> None:
        now = self._clock()
        if (line := self._pace.described(progress, now)) and now >= self._due:
            console.note(line)
            self._due = now + _pause(now - self._began)

    def close(self) -> None:
        self._pace = Pace()


class Bar:
    def __init__(self) -> None:
        self._bar: Any = None
        self._label = ""

    def show(self, progress: "Progress") -> None:
        from tqdm import tqdm

        if not progress.planned:
            return
        if _label(progress) != self._label:
            self.close()
            self._label = _label(progress)
            self._bar = tqdm(
                desc=self._label,
                initial=progress.iteration,
                total=progress.planned,
                bar_format=None if progress.stage == "run" else "{desc}: stage {n} of {total}",
                leave=False,
                dynamic_ncols=True,
            )
        self._bar.total = progress.planned
        self._bar.update(progress.iteration - self._bar.n)
        console.last_shown = time.monotonic()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._label = ""


@contextlib.contextmanager
def reporter(ranks: int) -> Iterator[Callable[["Progress"], None]]:
    """Yields the callback for the solver. Its first line has the seed, in case the run never ends."""
    display, announced = _display(), False

    def report(progress: "Progress") -> None:
        nonlocal announced
        if not announced:
            console.note(f"seed {progress.seed}, on {numbers.counted(ranks, 'rank')}")
            announced = True
        display.show(progress)

    with contextlib.closing(display):
        yield report


@contextlib.contextmanager
def scan_reporter(
    speaks: bool,
) -> Iterator[tuple[Callable[[str], None], Callable[["Progress"], None] | None]]:
    """Yields what is told of each point as it begins, and the solver's callback, which only one rank has."""
    with contextlib.closing(_display()) as display:

        def tell(line: str) -> None:
            display.close()
            console.note(line)

        yield tell, display.show if speaks else None


def _display() -> Bar | Log:
    return Bar() if sys.stderr is not None and sys.stderr.isatty() else Log()


def _unit(progress: "Progress") -> str:
    return "iteration" if progress.stage == "run" else "stage"


def _label(progress: "Progress") -> str:
    if progress.stage == "run" and progress.runs > 1:
        return f"run {progress.run + 1} of {progress.runs}"
    return progress.stage
