"""Results and progress in a notebook, as the command line shows them. IPython is no dependency."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from mpimc.cli import numbers, progress, tables
from mpimc.cli.console import printable
from mpimc.interruption import activity, repeating

if TYPE_CHECKING:
    from mpimc.solver.progress import Progress

Callback = Callable[["Progress"], None]

_REFRESH_SECONDS = 1.5  # so a quick call shows nothing


def text_of(found: Any) -> str:
    """The table of a Result, an exact Solution or a Scan, and its warnings."""
    if isinstance(found, list):
        table, warnings = tables.scan(found), tables.scan_warnings(found)
    else:
        table = tables.one_result(found) if hasattr(found, "status") else tables.one_solution(found)
        warnings = found.warnings
    return "\n\n".join(filter(None, [table, "\n".join(f"warning: {printable(w)}" for w in warnings)]))


def page_of(found: Any, file: Any) -> Any:
    from mpimc.cli.plots import page, scan, style

    with style.styled():
        figure = (
            scan.figure(found) if isinstance(found, list) else page.figure(found.settings["output"], found)
        )
        if file is not None:
            figure.savefig(file, dpi=style.DOTS_PER_INCH)
    return figure


@contextlib.contextmanager
def watched(own: Callback | None) -> Iterator[tuple[Callable[[str], None], Callback | None]]:
    """Where to send a scan's present point, and a run's progress. A user's `own` callback has priority."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if own is not None or not hasattr(shell, "kernel"):
        yield lambda _: None, own
        return
    line = _Line(sys.modules["IPython.display"])
    with contextlib.closing(line), repeating(line.refresh, _REFRESH_SECONDS):
        yield line.tell, line.show


class _Line:
    """One line of a cell's output, which is rewritten as the work goes on, and emptied at its end."""

    def __init__(self, display: Any) -> None:
        self._display = display
        self._handle: Any = None
        self._began, self._pace = time.monotonic(), progress.Pace()
        self._point = self._stage = ""

    def tell(self, point: str) -> None:
        self._point, self._stage, self._pace = point, "", progress.Pace()

    def show(self, latest: "Progress") -> None:
        self._stage = self._pace.described(latest, time.monotonic())

    def refresh(self) -> None:
        parts = [
            self._point,
            self._stage or activity(),
            f"after {numbers.duration(time.monotonic() - self._began)}",
        ]
        content = {"text/plain": "mpimc: " + "; ".join(filter(None, parts))}
        if self._handle is None:
            self._handle = self._display.display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)
