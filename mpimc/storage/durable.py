"""File operations whose effect outlasts a crash of the machine."""

import contextlib
import errno
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path


def sync_folder(folder: Path) -> None:
    """Puts the folder's list of names on disk, where the file system offers that."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as problem:
        if problem.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


@contextlib.contextmanager
def partial_beside(path: Path) -> Iterator[Path]:
    """A fresh name for a file that is to be renamed once it is whole. What still has the name is removed."""
    partial = path.with_name(f"{path.name}.{secrets.token_hex(8)}.partial")
    try:
        yield partial
    finally:
        remove(partial)


def write(path: Path, contents: bytes) -> None:
    """Returns once a new file's contents are on disk."""
    with path.open("xb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())


def duplicate(source: Path, target: Path) -> None:
    """A second name for the file, or a copy where there are no hard links."""
    try:
        os.link(source, target)
    except OSError:
        write(target, source.read_bytes())


def rename(source: Path, target: Path) -> None:
    """A reader finds the whole of the old target or the whole of the new, even after an OSError.

    NFS may report a failure for a rename that it has done (rename(2), BUGS), so the outcome is looked up.
    The change of name is on disk only after sync_folder.
    """
    moved = source.stat()
    try:
        source.replace(target)
    except OSError:
        if not (target.exists() and os.path.samestat(moved, target.stat())):
            raise


def remove_partials(path: Path) -> None:
    """Removes what jobs that were killed inside `partial_beside` left behind."""
    for name in names_in(path.parent):
        if re.fullmatch(re.escape(path.name) + r"\.[0-9a-f]{16}\.partial", name):
            remove(path.with_name(name))


def names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def remove(path: Path) -> None:
    """A leftover that cannot be removed is no reason to end a run."""
    with contextlib.suppress(OSError):
        path.unlink()
