"""The files that belong to one output, and whether a job can write them."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

from mpimc.errors import InputError

Mode = Literal["create", "overwrite", "continue"]


class Paths(NamedTuple):
    given: str  # as the user wrote it, for messages
    main: Path

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Paths":
        """Following links gives all names for one file one lock, and leaves a link a link."""
        return cls(os.fspath(given), Path(os.path.realpath(given)))

    @property
    def folder(self) -> Path:
        return self.main.with_name(self.main.name + ".particles")

    @property
    def previous(self) -> Path:
        """The main file of the checkpoint before the last."""
        return self.folder / "previous.h5"

    @property
    def stop(self) -> Path:
        """Whoever makes this file asks the job to checkpoint and stop."""
        return self.main.with_name(self.main.name + ".stop")

    def require_usable(self, mode: Mode) -> None:
        name, path, folder = self.given, self.main, self.folder
        if name.endswith(os.sep) or (path.exists() and not path.is_file()):
            raise InputError(f"cannot write {name}: it is a folder or a device, not a file")
        if not path.exists() and mode == "continue":
            raise InputError(f"cannot continue {name}: there is no such file")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {name}: there is no folder {path.parent}")
        if path.exists() and mode == "create":
            raise InputError(
                f"{name} exists; continue it with --resume, or replace it with --overwrite"
                " (in Python, mpimc.resume or overwrite=True)"
            )
        if os.path.lexists(folder) and not folder.is_dir():
            raise InputError(f"{folder} is in the way: mpimc needs that name for a folder of checkpoints")
        for existing in filter(Path.exists, (path, folder)):
            if not os.access(existing, os.W_OK):
                raise InputError(f"cannot write {name}: {existing} is read-only")
