"""Reads a square matrix from Matrix Market, SciPy's .npz or NumPy's .npy, told apart by their content.

SciPy's Matrix Market reader takes "1,5" and "1D3" for 1, and ignores spare columns. So the text is checked
and tidied here before SciPy sees it.
"""

import bz2
import gzip
import io
import itertools
import logging
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from mpimc.errors import InputError
from mpimc.memory import free_memory
from mpimc.text import decode, plain

_BYTES_PER_ROW = 100  # pointers, the diagonal, row sums and the choice of a start
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_BANNER = re.compile(
    rb"\s*%%? ?matrixmarket +matrix +(coordinate|array)"
    rb" +(real|double|integer|unsigned-integer|complex|pattern)"
    rb" +(general|symmetric|skew-symmetric|hermitian) *$",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(rb"%(?!(?<=\d%) *$)[^\n]*", re.MULTILINE)  # the sign in 50% starts none
_INDEX = rb"\d{1,18}"
_NUMBER = rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
_log = logging.getLogger(__name__)


def read_matrix(path: Path) -> Any:
    """A CSC array of finite float64 or complex128, with each element stored once and no stored zero."""
    try:
        raw = path.read_bytes()
        for magic, decompress in _DECOMPRESSORS.items():
            if raw.startswith(magic):
                raw = decompress(raw)
        return canonical(_read_numpy(raw) if raw.startswith((b"PK", b"\x93NUMPY")) else _read_text(raw))
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    except MemoryError:
        raise InputError(f"{path}: the matrix does not fit in memory") from None
    except (EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as problem:
        raise InputError(f"{path}: the file is truncated or damaged ({problem})") from None
    except (OSError, ValueError, KeyError, TypeError, OverflowError, NotImplementedError) as problem:
        raise InputError(f"{path}: cannot read a matrix from it ({problem})") from None


def _read_numpy(raw: bytes) -> Any:
    try:
        stored = np.load(io.BytesIO(raw), allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        if "format" in stored.files:
            return scipy.sparse.load_npz(io.BytesIO(raw))
        if len(stored.files) == 1 and isinstance(array := stored[stored.files[0]], np.ndarray):
            return array
    except ValueError as problem:
        if "allow_pickle" in str(problem):
            raise InputError("it holds Python objects; save the matrix with scipy.sparse.save_npz") from None
        raise InputError(f"the file is truncated or damaged ({problem})") from None
    held = ", ".join(stored.files[:5]) or "nothing"
    raise InputError(f"the archive holds {held}; expected one array, or scipy.sparse.save_npz's format")


def _read_text(raw: bytes) -> Any:
    text = _plain_text(raw)
    if not text.strip():
        raise InputError("the file is empty")
    banner = _BANNER.match(text)
    if not banner:
        raise InputError(_other_format(raw, _line_at(text.lstrip(), 0)))
    layout, field, symmetry = (word.lower().decode() for word in banner.groups())
    if layout == "array" and field == "pattern":
        raise InputError("a pattern matrix must be in coordinate format, not array")

    text = _COMMENT.sub(b"", text)  # the line ends stay, so that messages can give line numbers
    sizes_end, dimension, entries = _sizes(text, layout, symmetry)
    fields = [_INDEX] * 2 * (layout == "coordinate") + [_NUMBER] * {"pattern": 0, "complex": 2}.get(field, 1)
    _check_lines(text, sizes_end, fields)
    body = re.sub(
        rb"\n[ \n]+", b"\n", text[sizes_end:].translate(bytes.maketrans(b"dD", b"ee"), b"+")
    ).strip()
    found = body.count(b"\n") + bool(body)
    if found != entries:
        cause = "the file is truncated" if found < entries else "too many entries"
        raise InputError(f"{cause}: its header promises {entries} entries, and it has {found}")
    if not entries:
        raise InputError("the matrix has no entries")

    kind = field if field in ("pattern", "complex") else "real"
    sizes = f"{dimension} {dimension}" + (f" {entries}" if layout == "coordinate" else "")
    header = f"%%MatrixMarket matrix {layout} {kind} {symmetry}\n{sizes}\n".encode()
    try:
        matrix = scipy.io.mmread(io.BytesIO(header + body + b"\n"))
    except ValueError as problem:
        if outside := re.match(r"Line (\d+): (Row|Column) index out of bounds", str(problem)):
            place = _entry_place(text, int(outside[1]) - 3)
            raise InputError(f"indices must be from 1 to {dimension}, unlike those of {place}") from None
        raise
    if layout == "coordinate":
        _check_entries(matrix, symmetry, entries, text)
    return matrix


def _other_format(raw: bytes, first_line: str) -> str:
    if raw[257:262] == b"ustar":
        return "it is a tar archive; unpack it and give the .mtx file"
    convert = "save the matrix with scipy.io.mmwrite, scipy.sparse.save_npz or numpy.save"
    for magic, kind in ((b"MATLAB", "a MATLAB file"), (b"\x89HDF", "an HDF5 file")):
        if raw.startswith(magic):
            return f"it is {kind}; {convert}"
    example = "%%MatrixMarket matrix coordinate real general"
    hint = "" if "matrixmarket" in first_line.lower() else f"; if it has another format, {convert}"
    return f"the first line must be like {example!r}, not {first_line[:70]!r}{hint}"


def _plain_text(raw: bytes) -> bytes:
    """UTF-8 with no byte-order mark, spaces between fields, and lines that end in a line feed."""
    return plain(decode(raw)).replace("\t", " ").encode()


def _sizes(text: bytes, layout: str, symmetry: str) -> tuple[int, int, int]:
    """Where the line of sizes ends, the dimension, and how many entries must follow."""
    line = re.search(rb"\S[^\n]*", text)
    if not line:
        raise InputError("the file is truncated: it ends before the line of sizes")
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    words = line[0].split()
    if len(words) != len(names) or not all(re.fullmatch(_INDEX, word) for word in words):
        raise InputError(f"{_place(text, line.start())} must give the counts of {', '.join(names)}")
    rows, columns, *listed = map(int, words)
    _check_shape((rows, columns))
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    return line.end(), rows, listed[0] if listed else rows**2 if symmetry == "general" else triangle


def _check_lines(text: bytes, first: int, fields: list[bytes]) -> None:
    wrong = re.compile(rb"\n(?! *+(?:" + rb" ++".join(fields) + rb" *+)?(?:\n|\Z))").search(text, first)
    if not wrong:
        return
    place, line = _place(text, wrong.end()), _line_at(text, wrong.end())
    if re.search(r"\b(nan|inf|infinity)\b", line, re.IGNORECASE):
        raise InputError(f"{place} has a value that is not finite")
    if b"\n" not in text[wrong.end() :] and (len(line.split()) < len(fields) or line[-1] in "eEdD+-"):
        raise InputError(f"the file is truncated: it ends within {place}")
    values = ["", "a value", "a real and an imaginary part"][fields.count(_NUMBER)]
    wanted = " and ".join(filter(None, ["two indices" * (_INDEX in fields), values]))
    hint = "; use spaces between fields, and a decimal point" if re.search("[,;]", line) else ""
    raise InputError(f"{place} must hold {wanted}{hint}")


def _check_entries(matrix: Any, symmetry: str, entries: int, text: bytes) -> None:
    """SciPy keeps the file's entries in their order, and puts any mirror images after them."""
    rows, columns, values = matrix.row[:entries], matrix.col[:entries], matrix.data[:entries]
    if matrix.tocsc().nnz < matrix.nnz:
        elements = np.column_stack([rows, columns])
        firsts = np.unique(
            elements if symmetry == "general" else np.sort(elements), axis=0, return_index=True
        )[1]
        place = _entry_place(text, np.setdiff1d(np.arange(entries), firsts)[0])
        if symmetry != "general":  # with both triangles, every element would be doubled
            raise InputError(
                f"it is marked {symmetry} but lists an element twice, at {place}; "
                "list one triangle, or say general"
            )
        _log.warning(f"{place} of the matrix repeats an element, and repeated entries are added")
    forbidden = {"skew-symmetric": (values, "zero"), "hermitian": (values.imag, "real")}
    if symmetry in forbidden:
        parts, wanted = forbidden[symmetry]
        if len(wrong := np.flatnonzero((rows == columns) & (parts != 0))):
            place = _entry_place(text, wrong[0])
            raise InputError(f"it is marked {symmetry}, but its diagonal is not {wanted} at {place}")


def _entry_place(text: bytes, entry: int) -> str:
    """In a text without comments, whose first line is that of the sizes."""
    return _place(text, next(itertools.islice(re.finditer(rb"\S[^\n]*", text), entry + 1, None)).start())


def _line_at(text: bytes, first: int) -> str:
    return text[first : first + 80].partition(b"\n")[0].decode(errors="replace").strip() or "?"


def _place(text: bytes, first: int) -> str:
    number = text.count(b"\n", 0, first) + 1
    return f"line {number} ({_line_at(text, first)!r})"


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the matrix must be square, not {' × '.join(map(str, shape)) or 'one number'}")
    if not shape[0]:
        raise InputError("the matrix is empty: it has no rows")
    if (needed := shape[0] * _BYTES_PER_ROW) > free_memory():
        raise InputError(
            f"its {shape[0]} rows need {needed / 2**30:.3g} GiB, more than the memory that is free;"
            " define it by a column function, as a SparseOperator"
        )


def canonical(matrix: Any) -> Any:
    _check_shape(matrix.shape)
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"the matrix must hold numbers, not {matrix.dtype}")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy trusts the indices of an .npz
    matrix = scipy.sparse.csc_array(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entry = np.argmin(np.isfinite(matrix.data))
        row, column = matrix.indices[entry] + 1, np.searchsorted(matrix.indptr, entry, side="right")
        raise InputError(f"the element in row {row}, column {column} (counting from 1) is not finite")
    if not matrix.nnz:
        raise InputError("every element of the matrix is zero")
    return matrix
