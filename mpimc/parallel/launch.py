"""Finds the job's ranks, and checks that they see each other."""

import os
import sys
from typing import TYPE_CHECKING, Any

from mpimc.errors import InputError

if TYPE_CHECKING:
    from mpimc.parallel.team import Team

# (task count, rank) as each launcher sets them. SLURM_NTASKS is not here: a batch shell has it too.
_OPEN_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
_PMI = ("PMI_SIZE", "PMI_RANK")
_MVAPICH = ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK")
_SRUN = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
# Other launchers leave one of these, and only MPI can tell how many tasks there are.
_UNCOUNTED = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PMI_FD", "PALS_RANKID", "ALPS_APP_PE")
_IMPORTED_BY = os.getpid()


def _launched_as() -> tuple[int | None, int]:
    """(task count, rank). The count is None where a launcher has not told it."""
    if is_a_worker():
        return 1, 0
    typed = _typed_into_a_slurm_shell()
    launchers = [_OPEN_MPI, _PMI, _MVAPICH, _SRUN]
    if typed:  # srun's variables are the shell's; MPICH's and Intel's mpirun add one to their own
        launchers = [_OPEN_MPI, _MVAPICH] + [_PMI] * ("MPI_LOCALNRANKS" in os.environ)
    for count, rank in launchers:
        if os.environ.get(count, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[count]), int(os.environ[rank])
    return None if not typed and any(name in os.environ for name in _UNCOUNTED) else 1, 0


def is_a_worker() -> bool:
    """A forked child, or a process of a pool, inherits a task's variables but not its place in the job."""
    pools = sys.modules.get("multiprocessing")
    return os.getpid() != _IMPORTED_BY or (pools is not None and pools.parent_process() is not None)


def _typed_into_a_slurm_shell() -> bool:
    """After `srun -n 4 --pty bash` the shell is the task, and a command in it runs once."""
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    import psutil

    try:
        process = psutil.Process(int(task))
        if psutil.Process(process.ppid()).name() != "slurmstepd":
            return True
        # Every task runs a shell's script. Those of an srun that is typed here have no terminal.
        program, *words = process.cmdline()
        scripted = program.endswith("sh") and not all(word.startswith("-") for word in words)
        return process.terminal() is not None and not scripted
    except (psutil.Error, ValueError):
        return True


def launcher_rank() -> int:
    """This task's rank according to its launcher, without starting MPI."""
    return _launched_as()[1]


def world(communicator: Any = None) -> "Team":
    """The team of a communicator, by default of all the job's ranks. Collective."""
    from mpimc.parallel.team import MpiTeam, Team

    if isinstance(communicator, Team):  # of a scan, which goes on using it
        return communicator.split(0)
    if communicator is None:
        communicator = _world_communicator()
    elif not hasattr(communicator, "Get_size"):
        raise InputError(f"comm must be an mpi4py communicator, not {communicator!r}")
    return MpiTeam(communicator) if communicator is not None and communicator.Get_size() > 1 else Team()


def _world_communicator() -> Any:
    """A single task leaves MPI alone, since a launcher lets it start only once."""
    tasks, _ = _launched_as()
    if is_a_worker() or (tasks == 1 and not _mpi_is_running()):
        return None
    _yield_if_oversubscribed()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as problem:
        if tasks is None:
            return None
        raise InputError(
            f"started as {tasks} tasks, but no MPI library loads ({str(problem).splitlines()[0]}); "
            "load your cluster's MPI module, set MPI4PY_LIBMPI, or install mpimc with its mpich extra"
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1 < (tasks or 1):
        raise InputError(
            f"started as {tasks} tasks that cannot see each other: the launcher does not match the MPI "
            "library; use that library's own mpirun, or srun --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
        )
    return MPI.COMM_WORLD


def _mpi_is_running() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()


def _yield_if_oversubscribed() -> None:
    """MPICH's ranks spin while they wait, which starves the others if they outnumber the cores."""
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
