"""The entry point: runs one command, and turns each way of ending into a message and an exit status."""

import os
import sys
import time
from collections.abc import Sequence

from mpimc.cli import arguments, commands, console, progress
from mpimc.cli.commands import Exit
from mpimc.errors import InputError, RunError
from mpimc.parallel.launch import launcher_rank

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")

# Open MPI and `srun -K` kill a job as soon as one task fails, so the silent ranks let rank 0 speak first.
_GRACE_SECONDS = 1.0


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    _one_thread_by_default()
    try:
        request = arguments.parse(sys.argv[1:] if argv is None else argv)
        if isinstance(request, str):
            if launcher_rank() == 0:
                console.result(request)
            return Exit.DONE
        with progress.never_silent(speaks=launcher_rank() == 0):
            return commands.perform(request)
    except InputError as problem:
        return _fail(str(problem), Exit.BAD_INPUT)
    except RunError as problem:
        return _fail(str(problem), Exit.FAILED)
    except MemoryError:
        return _fail("out of memory", Exit.FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", Exit.FAILED)


def _one_thread_by_default() -> None:
    """Threads multiply by ranks. BLAS reads these variables once, when numpy loads."""
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def _fail(message: str, status: Exit) -> int:
    if launcher_rank() == 0:
        console.note(f"error: {message}")
    else:
        time.sleep(_GRACE_SECONDS)
    return status
