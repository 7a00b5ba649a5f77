"""What a call of solve or resume does to its process: ranks, signals and threads."""

import contextlib
import importlib
import logging
import os
import signal
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpimc.parallel import launch
from mpimc.parallel.failure import ending_together
from mpimc.parallel.team import Team
from mpimc.result import Result
from mpimc.solver import stopping

# The other ranks' copy of a Result has the series only if it is this small.
MOST_SHARED_SERIES_BYTES = 2**17
_TERMINATED = 128 + signal.SIGTERM  # the status that a shell reports for that signal
_log = logging.getLogger("mpimc")


@contextlib.contextmanager
def together(comm: Any, output: Any, resuming: bool) -> Iterator[Team]:
    """Collective. Exits the process if SIGTERM has stopped another run than the one that is resumed."""
    path = os.fspath(output) if isinstance(output, str | os.PathLike) else None
    forbidden = stopping.forbids(path if resuming else None)
    with stopping.catching_signals(path), one_thread(), contextlib.closing(launch.world(comm)) as team:
        if team.any(forbidden):
            if team.rank == 0:
                _log.warning("SIGTERM told this process to end, so it exits and starts no other run")
            raise SystemExit(_TERMINATED)
        with ending_together(team):
            yield team
            if team.any(stopping.got_sigterm()):
                stopping.share_sigterm()
        if (
            stopping.got_sigterm() and launch.is_a_worker()
        ):  # its pool has no more work, and waits for its end
            raise SystemExit(_TERMINATED)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """More BLAS threads would multiply by ranks, and their number changes the rounding."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        importlib.import_module(
            "scipy.linalg"
        )  # SciPy has a BLAS of its own, and only loaded ones are limited
    with threadpool_limits(1):
        yield


def shared_result(team: Team, make: Callable[[], Result]) -> Result:
    """Collective. Rank 0 makes the result. The others' copies lack a long series, and what plots need."""

    def abridged(result: Result) -> Result:
        arrays = [
            x for series in result.series for x in (*vars(series).values(), *series.histograms.values())
        ]
        if sum(x.nbytes for x in arrays if isinstance(x, np.ndarray)) > MOST_SHARED_SERIES_BYTES:
            return replace(result, series=(), _diagnostics=None)
        return result

    return team.on_root(make, abridged)
