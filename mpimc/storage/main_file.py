"""The main file: a tree of settings and series as ordinary HDF5, under one checksum.

The HDF5 library only ever sees bytes in memory. So it takes no file lock, never meets a full disk, and
never parses a damaged file.
"""

import errno
import hashlib
import io
import json
import os
import re
import stat
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from mpimc.errors import InputError
from mpimc.trees import Tree

FILE_TYPE = "mpimc result"
FORMAT_VERSION = 3
HDF5_VERSIONS = ("v108", "v110")  # from 1.8 on an attribute may exceed 64 KB; 1.10 is what clusters have

_HEADER_BYTES = 512  # HDF5's user block, which HDF5 tools skip
_HEADER = re.compile(FILE_TYPE.encode() + rb"\nformat (\d+)\n(?:bytes (\d+)\n)?")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LABELS = {"file_type": FILE_TYPE, "format_version": FORMAT_VERSION}


def encode(record: Tree) -> bytes:
    """The contents of a main file."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=HDF5_VERSIONS, userblock_size=_HEADER_BYTES, track_order=True) as file:
        file.attrs.update(_LABELS)
        _write_group(file, record)
    body = image.getbuffer()[_HEADER_BYTES:]
    return _header(body, FORMAT_VERSION) + body


def read_tree(path: str | os.PathLike[str]) -> Tree:
    """Needs neither MPI nor the lock, so it works while the run goes on."""
    contents = _contents(os.fspath(path))
    with h5py.File(io.BytesIO(contents), "r") as file:
        if _announced(contents[:_HEADER_BYTES], os.fspath(path))[0] != file.attrs["format_version"]:
            raise InputError(f"{path} is damaged or was altered: it states two format versions")
        return _read_group(file)


def _header(body: memoryview, version: int) -> bytes:
    size, digest = _HEADER_BYTES + len(body), hashlib.sha256(body).hexdigest()
    text = f"{FILE_TYPE}\nformat {version}\nbytes {size}\nsha256 {digest}\n"
    return text.encode().ljust(_HEADER_BYTES, b"\0")


def _contents(path: str, attempts: int = 3) -> bytes:
    """The verified bytes of a main file."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{path} is not an mpimc result file: it is a folder or a device")
        with open(path, "rb") as file:
            header = file.read(_HEADER_BYTES)
            version, size = _announced(header, path)
            contents = header + file.read()
    except OSError as problem:
        if problem.errno == errno.ESTALE and attempts > 1:  # on NFS, the run has just replaced the file
            return _contents(path, attempts - 1)
        raise InputError(f"cannot read {path}: {problem.strerror}") from None
    if len(contents) < size:
        raise InputError(f"{path} is truncated: it has {len(contents)} of its {size} bytes")
    if header != _header(memoryview(contents)[_HEADER_BYTES:], version):
        raise InputError(f"{path} is damaged or was altered: its checksum does not match")
    return contents


def _announced(header: bytes, path: str) -> tuple[int, int]:
    """The format's version and the file's size."""
    if not header:
        raise InputError(f"{path} is empty")
    if len(header) < _HEADER_BYTES and FILE_TYPE.encode().startswith(header[: len(FILE_TYPE)]):
        raise InputError(f"{path} is truncated: it has only {len(header)} bytes")
    found = _HEADER.match(header)
    if found is None:
        detail = ": it is HDF5, but has no mpimc header" if header.startswith(_HDF5_SIGNATURE) else ""
        raise InputError(f"{path} is not an mpimc result file{detail}")
    if int(found[1]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {int(found[1])}, and this mpimc reads up to {FORMAT_VERSION}; "
            "install a newer mpimc"
        )
    return int(found[1]), int(found[2] or 0)


def _write_group(group: h5py.Group, record: Tree) -> None:
    for key, value in record.items():
        name = _name(key)
        if isinstance(value, dict):
            _write_group(group.create_group(name, track_order=True), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value)
        else:
            group.attrs[name] = _attribute(value.item() if isinstance(value, np.generic) else value)


def _read_group(group: h5py.Group) -> Tree:
    record = {_key(name): _value(stored) for name, stored in group.attrs.items() if name not in _LABELS}
    for name, item in group.items():
        record[_key(name)] = _read_group(item) if isinstance(item, h5py.Group) else item[...]
    return record


def _name(key: str) -> str:
    """Percent-encodes what HDF5 does not allow in a name. The empty key becomes a lone %."""
    unfit = "^." if key == "." or key in _LABELS else "[%/\0\ud800-\udfff]"
    return re.sub(unfit, _percent_encoded, key) or "%"


def _percent_encoded(found: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass"))


def _key(name: str) -> str:
    return "" if name == "%" else unquote(name, errors="surrogatepass")


def _attribute(value: Any) -> Any:
    """HDF5's own type where it has one, and otherwise JSON in a string of fixed length."""
    if isinstance(value, bool | float) or (isinstance(value, str) and value.isprintable()):
        return value
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return np.int64(value) if value < 2**63 else np.uint64(value)
    return np.bytes_(json.dumps(value, default=np.generic.item))


def _value(stored: Any) -> Any:
    if isinstance(stored, np.bytes_):
        return json.loads(stored)
    return stored.item() if isinstance(stored, np.generic) else stored
