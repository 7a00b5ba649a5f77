"""The text of a user's file, in whichever encoding and line ends its editor chose."""

import codecs
import re
from pathlib import Path

from mpimc.errors import InputError

UNDECODED = "\N{REPLACEMENT CHARACTER}"

# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = {"\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-"}


def decode(raw: bytes, errors: str = "replace") -> str:
    """With lines that end in a line feed. A stray byte, harmless in a comment, becomes UNDECODED."""
    text = raw.decode(encoding_of(raw), errors).removesuffix("\x1a")  # the end-of-file mark of DOS
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def plain(text: str) -> str:
    """With the spaces and minus signs that a word processor has changed put back."""
    for typed, meant in _TYPOGRAPHY.items():
        text = text.replace(typed, meant)
    return text


def read_bytes(path: str | Path, kind: str, most_bytes: int) -> bytes:
    """`kind` is what the file should be, as in "job file"."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as problem:
        raise InputError(f"cannot read the {kind} {path}: {problem.strerror}") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path} is too large to be a {kind}: the limit is {most_bytes // 2**20} MiB")
    return raw


def encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:  # UTF-16 without a mark: every format here starts with an ASCII character
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"
