"""A job's output: the main file, and beside it the folder of particle shards that the main file names.

A checkpoint writes shards under fresh names, then replaces the main file and keeps the old one as the
previous checkpoint, then deletes the shards that neither names. Whenever the job dies, both files on disk
name shards that are whole.
"""

import contextlib
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from mpimc.errors import InputError, RunError
from mpimc.parallel.team import Team
from mpimc.storage import durable
from mpimc.storage.lock import Lock, Owner, read_owner
from mpimc.storage.main_file import encode, read_tree
from mpimc.storage.paths import Mode, Paths
from mpimc.storage.shards import Shard, is_shard_name, read_shard, shard_name, write_shard
from mpimc.storage.writers import WritingGroup
from mpimc.trees import Tree

Manifest = dict[str, Any]

VISIBILITY_SECONDS = 65.0  # NFS may remember for a minute that a file did not exist
STOP_POLL_SECONDS = 0.1  # between looks for the stop file, to spare a shared file system's server


class Output:
    """A context manager. Entering it and its methods are collective unless they say otherwise."""

    def __init__(self, path: str | os.PathLike[str], team: Team, mode: Mode) -> None:
        self._paths, self._team, self._mode = Paths.of(path), team, mode
        self._uncommitted: list[str] = []
        self._next_poll = 0.0
        # Only rank 0 has the lock, and knows which shards this job's two checkpoints name, if they exist.
        self._lock: Lock | None = None
        self._latest: set[str] | None = None
        self._previous: set[str] | None = None

    def __enter__(self) -> Self:
        try:
            self._paths, owner = self._team.on_root(self._claim)
            self._team.on_each(lambda: self._require_shared(owner))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, kind: object = None, problem: object = None, *_: object) -> None:
        if self._lock is not None:
            # A refused operator leaves no file, which would be in the way once the operator is mended.
            if isinstance(problem, InputError) and self._mode != "continue" and self._latest == set():
                durable.remove(self._paths.main)
            self._lock.release()
            self._lock = None

    def asked_to_stop(self) -> bool:
        """Not collective. True once, on rank 0, after someone has made the stop file."""
        if self._lock is None or time.monotonic() < self._next_poll:
            return False
        self._next_poll = time.monotonic() + STOP_POLL_SECONDS
        if asked := os.path.exists(self._paths.stop):
            durable.remove(self._paths.stop)
        return asked

    def write_particles(self, rows: np.ndarray, first: int, runs: int = 1, turn: int = 0) -> Manifest:
        """Writes this rank's rows, from the global index `first`. WritingGroup explains `runs` and `turn`."""
        path = self._paths.folder / shard_name(self._team.on_root(self._begin), self._team.rank)
        group = WritingGroup(self._team, rows, int(first), runs, turn)

        def write() -> Shard | None:
            pieces = group.pieces()
            try:
                if group.writer != self._team.rank or group.shape[0] == 0:
                    return None
                with self._writing():
                    shard = write_shard(path, pieces, group.shape, group.first)
                    durable.sync_folder(path.parent)
                return shard
            finally:
                for _ in pieces:  # the members send their rows whatever becomes of the file
                    pass

        try:
            shards = [shard for shard in self._team.on_each(write) if shard is not None]
        except RunError:
            self._delete([path.name], shared_out=False)
            self._delete(self._uncommitted)
            raise
        self._uncommitted += [shard.name for shard in shards]
        return {"columns": rows.shape[1], "shards": [shard._asdict() for shard in shards]}

    def read_particles(self, manifest: Manifest, first: int, out: np.ndarray) -> None:
        """Fills `out` with the rows from the global index `first` on, however many ranks wrote them."""

        def read() -> None:
            shards = [Shard(**entry) for entry in manifest["shards"]]
            last = first + len(out)
            held = sum(max(0, min(last, s.first + s.rows) - max(first, s.first)) for s in shards)
            if held != len(out) or manifest["columns"] != out.shape[1]:
                raise InputError(f"the checkpoint in {self._paths.given} does not hold this run's particles")
            for shard in shards:
                read_shard(self._paths.folder, shard, first, out)

        self._team.on_each(read)

    def fall_back(self) -> Tree | None:
        """For rank 0 alone. The previous checkpoint, if any. The next commit keeps it, and not the latest."""
        if self._previous is None:
            return None
        self._latest = None
        return read_tree(self._paths.previous)

    def commit(self, record: Tree) -> None:
        """Rank 0's record replaces the main file."""
        with durable.partial_beside(self._paths.main) as partial:
            try:
                self._team.on_root(lambda: self._write_main(partial, record))
            except RunError:
                self._delete(self._uncommitted)
                raise
            self._uncommitted = []  # from here on they may be live, whatever the file system reports
            self._delete(self._team.on_root(lambda: self._publish(partial, _shards_named_in(record))))

    def _claim(self) -> tuple[Paths, Owner]:
        paths = self._paths
        try:
            paths.require_usable(self._mode)
            self._lock = Lock(paths.main)
            paths.require_usable(self._mode)  # another job may have finished while we waited for its lock
            durable.remove_partials(paths.main)
            durable.remove_partials(paths.previous)
            with durable.partial_beside(paths.main) as probe:
                probe.touch(exist_ok=False)
        except OSError as problem:
            raise InputError(f"cannot write {paths.given}: {problem.strerror}") from None
        if self._mode == "continue":
            self._latest = _shards_named_in(read_tree(paths.main))
            with contextlib.suppress(InputError):
                self._previous = _shards_named_in(read_tree(paths.previous))
        return paths, self._lock.owner

    def _require_shared(self, owner: Owner) -> None:
        """Shards on one node's own disk would be lost to the next job, so it is better to say so now."""
        main = self._paths.main
        deadline = time.monotonic() + (VISIBILITY_SECONDS if main.parent.is_dir() else 0)
        while True:
            with contextlib.suppress(OSError):
                if read_owner(main) == owner:
                    return
            if time.monotonic() >= deadline:
                raise InputError(
                    f"rank {self._team.rank} does not see rank 0's files in {main.parent}; "
                    "put the output on a file system that all nodes share"
                )
            time.sleep(0.5)

    def _begin(self) -> str:
        """Makes room for a new checkpoint, and names it."""
        with self._writing():
            self._require_lock()
            self._paths.folder.mkdir(exist_ok=True)
            durable.sync_folder(self._paths.main.parent)
        return secrets.token_hex(8)

    def _write_main(self, partial: Path, record: Tree) -> None:
        with self._writing():
            durable.write(partial, encode(record))
        with contextlib.suppress(OSError):
            partial.chmod(self._paths.main.stat().st_mode)

    def _publish(self, partial: Path, named: set[str]) -> list[str]:
        """Renames the new main file into place. Returns the shards that are no longer needed."""
        paths = self._paths
        # A checkpoint with the same shards would be lost together with the new one.
        keeps_latest = self._latest is not None and bool(named - self._latest) and paths.main.exists()
        with self._writing(), durable.partial_beside(paths.previous) as kept:
            self._require_lock()
            if keeps_latest:
                durable.duplicate(paths.main, kept)
            elif self._previous is None:
                durable.remove(paths.previous)  # it is damaged, or another calculation's
            durable.rename(partial, paths.main)
            durable.sync_folder(paths.main.parent)
            if keeps_latest:
                durable.rename(kept, paths.previous)
                durable.sync_folder(paths.folder)
                self._previous = self._latest
        self._latest = named
        unnamed = set(durable.names_in(paths.folder)) - named - (self._previous or set())
        return sorted(filter(is_shard_name, unnamed))

    def _delete(self, shards: list[str], shared_out: bool = True) -> None:
        def remove() -> None:
            for name in shards[self._team.rank :: self._team.size] if shared_out else shards:
                durable.remove(self._paths.folder / name)

        self._team.on_each(remove)

    def _require_lock(self) -> None:
        if self._lock is None or not self._lock.is_held():
            name = self._paths.given
            raise RunError(f"lost the lock on {name}: it was removed, or another job has taken over")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as problem:
            name, reason = self._paths.given, problem.strerror or problem
            raise RunError(f"cannot write {name}: {reason}; any earlier checkpoint stands") from None


def _shards_named_in(record: Tree) -> set[str]:
    parts = (record, *record.get("earlier", {}).values())
    manifests = [run["state"].get("particles") for part in parts for run in part.get("runs", {}).values()]
    return {shard["name"] for manifest in manifests if manifest for shard in manifest["shards"]}
