"""How much memory this process may still take."""

import contextlib
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files with a control group's limit and use, and the prefix of its statistics, in versions 1 and 2.
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = ("memory.max", "memory.current", "")


def free_memory(sharers: int = 1) -> int:
    """In bytes, if `sharers` processes on this node each take as much.

    It heeds `ulimit`, and the limits that Slurm or a container puts on this process's control groups.
    """
    shared = min([psutil.virtual_memory().available, *_room_in_control_groups()])
    return max(min([shared // sharers, *_room_under_ulimit()]), 0)


def _room_in_control_groups() -> Iterator[int]:
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            limit, usage, prefix = _VERSION_1 if controllers else _VERSION_2
            for level in (Path(group), *Path(group).parents):
                folder = Path(f"{_GROUPS}/{controllers}{level}")
                with contextlib.suppress(OSError, ValueError):  # no such group, or the limit is "max"
                    yield int((folder / limit).read_text()) - _in_use(folder, usage, prefix)


def _in_use(folder: Path, usage: str, prefix: str) -> int:
    """Cached files count towards a group's use, but the kernel drops them when memory is wanted."""
    used = 0
    with contextlib.suppress(OSError, ValueError):
        used = int((folder / usage).read_text())
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(statistics.get(prefix + kind, 0)) for kind in ("active_file", "inactive_file"))
    return used


def _room_under_ulimit() -> Iterator[int]:
    taken = psutil.Process().memory_info()
    for kind, used in ((resource.RLIMIT_AS, taken.vms), (resource.RLIMIT_DATA, getattr(taken, "data", 0))):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - used
