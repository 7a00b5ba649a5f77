"""Keeps two jobs from writing one output, without letting a dead job keep out its successor.

flock does both where it works. Some NFS and Lustre mounts lack it, some honour it only within a node, and
NFSv3 keeps a crashed client's until that client reboots. So the lock file also names its owner, who touches
it every few seconds. An owner on this node is looked up among the processes; any other is dead once the file
has stayed untouched for a whole lease. A job that was only frozen for that long finds out before it writes
again, through `is_held`.
"""

import contextlib
import enum
import fcntl
import os
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from mpimc.errors import InputError
from mpimc.storage import durable

HEARTBEAT_SECONDS = 2.0
LEASE_SECONDS = 30.0
ABANDONED_SECONDS = 600.0  # more than the clocks of two nodes differ, so that a few missed beats are proof
DYING_SECONDS = 2.0  # a killed process keeps its locks until its memory is freed
SETTLING_SECONDS = 0.5  # without flock, of two jobs that sign at once the later signature stands

_POLL_SECONDS = 0.05
_MARK = "mpimc-lock"


class Owner(NamedTuple):
    host: str
    process: str
    started: str  # tells the process from a later one with the same number
    token: str

    def __str__(self) -> str:
        return f"process {self.process} on {self.host}"


class _Flock(enum.Enum):
    OURS = enum.auto()
    TAKEN = enum.auto()
    UNSUPPORTED = enum.auto()


class Lock:
    """Taken on construction. Raises InputError if a live job has it, and OSError if it cannot be written."""

    def __init__(self, output: Path) -> None:
        self._output = output
        self._path = lock_path(output)
        process = os.getpid()
        self.owner = Owner(socket.gethostname(), str(process), _start_of(process), secrets.token_hex(8))
        self._descriptor, flock = self._open()
        try:
            self._outlast(read_owner(output), flock)
            if flock is _Flock.TAKEN:  # by the dead, and a flock stays with the file that it was taken on
                self._path.unlink(missing_ok=True)
                stuck, (self._descriptor, _) = self._descriptor, self._open()
                os.close(stuck)
            self._sign(exclusive=flock is _Flock.OURS)
        except BaseException:
            os.close(self._descriptor)
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def is_held(self) -> bool:
        return read_owner(self._output) == self.owner

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError, InputError):
            if self.is_held():
                self._path.unlink()
        os.close(self._descriptor)

    def _open(self) -> tuple[int, _Flock]:
        """The lock file's descriptor, and what came of its flock."""
        deadline = time.monotonic() + DYING_SECONDS
        while True:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The last owner may have removed the file between our open and our flock.
                if os.path.samestat(os.fstat(descriptor), os.stat(self._path)):
                    return descriptor, _Flock.OURS
            except (BlockingIOError, FileNotFoundError):
                pass
            except OSError:
                return descriptor, _Flock.UNSUPPORTED
            if time.monotonic() > deadline:
                return descriptor, _Flock.TAKEN
            os.close(descriptor)
            time.sleep(_POLL_SECONDS)

    def _outlast(self, earlier: Owner | None, flock: _Flock) -> None:
        """Returns once the earlier owner is known to be dead."""
        on_this_node = earlier is not None and earlier.host == self.owner.host
        if earlier is not None and on_this_node and flock is not _Flock.OURS:
            deadline = time.monotonic() + (DYING_SECONDS if flock is _Flock.UNSUPPORTED else 0)
            while _start_of(int(earlier.process)) == earlier.started:
                if time.monotonic() > deadline:
                    raise self._in_use(earlier)
                time.sleep(_POLL_SECONDS)
        if (flock is _Flock.TAKEN or (earlier is not None and not on_this_node)) and self._is_touched():
            raise self._in_use(earlier)
        if (latest := read_owner(self._output)) != earlier:
            raise self._in_use(latest)

    def _is_touched(self) -> bool:
        """Watches the lock file for a heartbeat."""
        touched = _last_touched(self._path)
        abandoned = touched is None or time.time() - touched / 1e9 > ABANDONED_SECONDS
        deadline = time.monotonic() + (2 * HEARTBEAT_SECONDS if abandoned else LEASE_SECONDS)
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if _last_touched(self._path) != touched:
                return True
        return False

    def _sign(self, exclusive: bool) -> None:
        signature = "\n".join([_MARK, *self.owner, ""]).encode()
        try:
            os.ftruncate(self._descriptor, 0)
            os.pwrite(self._descriptor, signature, 0)
            os.fsync(self._descriptor)
        except OSError:
            durable.remove(self._path)
            raise
        if not exclusive:
            time.sleep(SETTLING_SECONDS)
        if not self.is_held():
            raise self._in_use(read_owner(self._output))

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self._descriptor)

    def _in_use(self, owner: Owner | None) -> InputError:
        who = f" ({owner})" if owner else ""
        return InputError(f"another job{who} is writing {self._output}; stop it, or choose another output")


def lock_path(output: Path) -> Path:
    return output.with_name(output.name + ".lock")


def read_owner(output: Path) -> Owner | None:
    """None if there is no lock file, or if its writer died before signing it."""
    try:
        with lock_path(output).open("rb") as file:
            text = file.read(1024).strip(b"\0").decode(errors="replace")
    except FileNotFoundError:
        return None
    mark, *fields = text.split("\n")
    if text and mark != _MARK:
        raise InputError(f"{lock_path(output)} is in the way: mpimc needs that name for its lock")
    return Owner(*fields[:4]) if len(fields) > 4 and fields[1].isdigit() else None


def _last_touched(path: Path) -> int | None:
    """Opens the file, because only that makes NFS drop its cached attributes."""
    try:
        with path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None


def _start_of(process: int) -> str:
    """In seconds since boot, which setting the clock does not change. Empty for a dead process."""
    try:
        found = psutil.Process(process)
        alive = found.status() != psutil.STATUS_ZOMBIE
        return f"{found.create_time() - psutil.boot_time():.2f}" if alive else ""
    except psutil.Error:
        return ""
