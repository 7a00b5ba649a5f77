"""A slice of the particles in one HDF5 file, checksummed in pieces so that a reader can take just a part.

The manifest holds the checksum of a shard's frame, which is every byte that is not a particle. The frame
holds the checksums of the pieces.
"""

import hashlib
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from mpimc.errors import InputError
from mpimc.storage.main_file import FORMAT_VERSION, HDF5_VERSIONS

FILE_TYPE = "mpimc particles"
PIECE_BYTES = 2**22
_WORD = np.dtype("<u8")


class Shard(NamedTuple):
    """A manifest's entry for one file."""

    name: str
    first: int  # global index of its first row
    rows: int
    offset: int  # where in the file the particles begin
    size: int  # of the file
    frame_sha256: str


def shard_name(checkpoint: str, rank: int) -> str:
    return f"shard-{checkpoint}-{rank}.h5"


def is_shard_name(name: str) -> bool:
    return re.fullmatch(r"shard-[0-9a-f]{16}-\d+\.h5", name) is not None


class _ShieldedFile(io.FileIO):
    """Keeps a write error from HDF5, which cannot close a file after one and may crash at exit."""

    problem: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining and not self.problem:
                remaining = remaining[super().write(remaining) :]
        except OSError as problem:
            self.problem = problem.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as problem:
            self.problem = self.problem or problem
            return 0


def rows_in_a_piece(columns: int) -> int:
    return max(1, PIECE_BYTES // (columns * _WORD.itemsize))


def write_shard(path: Path, pieces: Iterable[np.ndarray], shape: tuple[int, int], first: int) -> Shard:
    """Returns once the contents are on disk, or raises OSError. There must be at least one row."""
    rows, columns = shape
    piece_rows = rows_in_a_piece(columns)
    with _ShieldedFile(path, "x+") as raw:
        with h5py.File(raw, "w", libver=HDF5_VERSIONS) as file:
            file.attrs.update(
                file_type=FILE_TYPE, format_version=FORMAT_VERSION, first=first, piece_rows=piece_rows
            )
            particles = file.create_dataset("particles", shape, _WORD)
            digests = []
            for start, piece in zip(range(0, rows, piece_rows), pieces, strict=True):
                digests.append(_digest(np.ascontiguousarray(piece, _WORD)))
                particles[start : start + piece_rows] = piece
            file["sha256"] = np.array(digests)
            offset = particles.id.get_offset()
        if raw.problem:
            raise raw.problem
        os.fsync(raw.fileno())
        frame = _frame_digest(raw, offset, rows * columns)
        return Shard(path.name, first, rows, offset, os.fstat(raw.fileno()).st_size, frame)


def read_shard(folder: Path, shard: Shard, first: int, out: np.ndarray) -> None:
    """Fills those rows of `out` that the shard holds. Row 0 of `out` has the global index `first`."""
    low, high = max(first - shard.first, 0), min(first + len(out) - shard.first, shard.rows)
    if low >= high:
        return
    path = folder / shard.name
    altered = InputError(f"the checkpoint's file {path} is damaged or was altered: a checksum does not match")
    try:
        with path.open("rb") as raw:
            size = os.fstat(raw.fileno()).st_size
            if size < shard.size:
                raise InputError(
                    f"the checkpoint's file {path} is truncated: it has {size} of its {shard.size} bytes"
                )
            words = shard.rows * out.shape[1]
            if size > shard.size or _frame_digest(raw, shard.offset, words) != shard.frame_sha256:
                raise altered
            with h5py.File(raw, "r") as file:
                particles, digests = file["particles"], file["sha256"][...]
                piece_rows = int(file.attrs["piece_rows"])
                for start in range(low - low % piece_rows, high, piece_rows):
                    piece = particles[start : start + piece_rows]
                    if not np.array_equal(_digest(piece), digests[start // piece_rows]):
                        raise altered
                    wanted = piece[max(low - start, 0) : high - start]
                    out[shard.first + max(low, start) - first :][: len(wanted)] = wanted
    except FileNotFoundError:
        raise InputError(
            f"the checkpoint's file {path} is missing; move a result and its .particles folder together"
        ) from None
    except OSError as problem:
        raise InputError(f"cannot read the checkpoint's file {path}: {problem.strerror or problem}") from None


def _digest(piece: np.ndarray) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(piece.data).digest(), np.uint8)


def _frame_digest(file: BinaryIO, offset: int, words: int) -> str:
    file.seek(0)
    before = file.read(offset)
    file.seek(offset + words * _WORD.itemsize)
    return hashlib.sha256(before + file.read()).hexdigest()
