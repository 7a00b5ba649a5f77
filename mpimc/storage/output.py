"""A job's output: the main file, and beside it the folder of particle shards that the main file names.

A checkpoint writes shards under fresh names, then replaces the main file, then deletes the old shards.
Whenever the job dies, the main file on disk names shards that are whole.
"""

import contextlib
import os
import secrets
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from mpimc.errors import InputError, RunError
from mpimc.storage import durable
from mpimc.storage.lock import Lock, Owner, read_owner
from mpimc.storage.main_file import encode
from mpimc.storage.shards import Shard, is_shard_name, read_shard, shard_name, write_shard
from mpimc.trees import Tree

if TYPE_CHECKING:
    from mpimc.parallel.team import Team

Mode = Literal["create", "overwrite", "continue"]
Manifest = dict[str, Any]

VISIBILITY_SECONDS = 65.0  # NFS may remember for a minute that a file did not exist


class Output:
    """A context manager. Entering it and every method are collective; leaving it is not."""

    def __init__(self, path: str | os.PathLike[str], team: "Team", mode: Mode) -> None:
        self._given = os.fspath(path)
        self._team = team
        self._mode = mode
        self._lock: Lock | None = None  # rank 0 holds it
        self._uncommitted: list[str] = []

    def __enter__(self) -> Self:
        try:
            self._path, owner = self._team.on_root(self._claim)
            self._team.on_each(lambda: self._require_shared(owner))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def write_particles(self, records: np.ndarray, first: int) -> Manifest:
        """Writes this rank's rows, of which the first has the global index `first`."""
        path = _particle_folder(self._path) / shard_name(self._team.on_root(self._begin), self._team.rank)

        def write() -> Shard | None:
            if len(records) == 0:
                return None
            with self._writing():
                shard = write_shard(path, records, int(first))
                durable.sync_folder(path.parent)
            return shard

        try:
            shards = [shard for shard in self._team.on_each(write) if shard is not None]
        except RunError:
            self._team.on_each(lambda: durable.remove(path))
            raise
        self._uncommitted += [shard.name for shard in shards]
        return {"columns": records.shape[1], "shards": [shard._asdict() for shard in shards]}

    def read_particles(self, manifest: Manifest, first: int, out: np.ndarray) -> None:
        """Fills `out` with the rows from the global index `first` on, however many ranks wrote them."""

        def read() -> None:
            shards = [Shard(**entry) for entry in manifest["shards"]]
            last = first + len(out)
            held = sum(max(0, min(last, s.first + s.rows) - max(first, s.first)) for s in shards)
            if held != len(out) or manifest["columns"] != out.shape[1]:
                raise InputError(f"the checkpoint in {self._given} does not hold this run's particles")
            for shard in shards:
                read_shard(_particle_folder(self._path), shard, first, out)

        self._team.on_each(read)

    def commit(self, record: Tree, manifests: Iterable[Manifest]) -> None:
        """Rank 0's record replaces the main file. Then every shard that no manifest names is deleted."""
        self._team.on_root(lambda: self._commit(record, manifests))
        self._uncommitted.clear()

    def _claim(self) -> tuple[Path, Owner]:
        # Following links gives all names for one file one lock, and leaves a link a link.
        path = Path(os.path.realpath(self._given))
        try:
            self._require_usable(path)
            self._lock = Lock(path)
            self._require_usable(path)  # another job may have finished while we waited for its lock
            durable.remove_partials(path)
            probe = durable.partial_name(path)
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as problem:
            raise InputError(f"cannot write {self._given}: {problem.strerror}") from None
        return path, self._lock.owner

    def _require_usable(self, path: Path) -> None:
        name, folder = self._given, _particle_folder(path)
        if name.endswith(os.sep) or (path.exists() and not path.is_file()):
            raise InputError(f"cannot write {name}: it is a folder or a device, not a file")
        if not path.exists() and self._mode == "continue":
            raise InputError(f"cannot continue {name}: there is no such file")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {name}: there is no folder {path.parent}")
        if path.exists() and self._mode == "create":
            raise InputError(f"{name} exists; continue it with --resume, or replace it with --overwrite")
        if os.path.lexists(folder) and not folder.is_dir():
            raise InputError(f"{folder} is in the way: mpimc needs that name for a folder of checkpoints")
        for existing in filter(Path.exists, (path, folder)):
            if not os.access(existing, os.W_OK):
                raise InputError(f"cannot write {name}: {existing} is read-only")

    def _require_shared(self, owner: Owner) -> None:
        """Shards on one node's own disk would be lost to the next job, so it is better to say so now."""
        deadline = time.monotonic() + (VISIBILITY_SECONDS if self._path.parent.is_dir() else 0)
        while True:
            with contextlib.suppress(OSError):
                if read_owner(self._path) == owner:
                    return
            if time.monotonic() >= deadline:
                raise InputError(
                    f"rank {self._team.rank} does not see rank 0's files in {self._path.parent}; "
                    "put the output on a file system that all nodes share"
                )
            time.sleep(0.5)

    def _begin(self) -> str:
        """Makes room for a new checkpoint, and names it."""
        with self._writing():
            self._require_lock()
            _particle_folder(self._path).mkdir(exist_ok=True)
            durable.sync_folder(self._path.parent)
        return secrets.token_hex(8)

    def _commit(self, record: Tree, manifests: Iterable[Manifest]) -> None:
        folder = _particle_folder(self._path)
        kept = {entry["name"] for manifest in manifests for entry in manifest["shards"]}
        contents = encode(record)
        with self._writing():
            self._require_lock()
            try:
                durable.replace(self._path, contents)
            except OSError:
                for name in self._uncommitted:
                    durable.remove(folder / name)
                raise
            durable.sync_folder(self._path.parent)
        for name in filter(is_shard_name, set(durable.names_in(folder)) - kept):
            durable.remove(folder / name)
        with contextlib.suppress(OSError):
            folder.rmdir()  # only if it is empty

    def _require_lock(self) -> None:
        if self._lock is None or not self._lock.is_held():
            raise RunError(f"lost the lock on {self._given}: it was removed, or another job has taken over")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as problem:
            reason = problem.strerror or problem
            raise RunError(f"cannot write {self._given}: {reason}; any earlier checkpoint stands") from None


def _particle_folder(path: Path) -> Path:
    return path.with_name(path.name + ".particles")
