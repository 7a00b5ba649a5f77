"""Standard output and standard error, whatever their encoding and whether or not anyone still reads them."""

import contextlib
import json
import os
import shlex
import string
import sys
import time
from typing import Any, TextIO

from mpimc.errors import RunError

_PLAIN = {"±": "+/-", "λ": "lambda", "σ": "sigma", "ν": "nu", "η": "eta", "Σ": "Sum", "Γ": "Gamma", "×": "x"}

last_shown = 0.0  # when standard error last told of progress, by time.monotonic


def printable(text: str) -> str:
    """A user's text with its control characters and undecodable bytes spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def spell(text: str, stream: TextIO | None) -> str:
    """The text in characters that the stream can encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for symbol, plain in _PLAIN.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def operand(name: str) -> str:
    """A file's name as one word of a command that can be pasted into a shell."""
    name = f"./{name}" if name.startswith("-") else name  # or it would be taken for a flag
    if spell(printable(name), sys.stderr) == name:
        return shlex.quote(name)
    plain = set((string.ascii_letters + string.digits + "./_-").encode())
    return "$'" + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in os.fsencode(name)) + "'"


def result(text: str) -> None:
    """Prints on standard output. A reader that has gone, such as `head`, is no failure; a full disk is."""
    try:
        _write(text, sys.stdout)
    except BrokenPipeError:
        pass
    except OSError as problem:
        raise RunError(f"cannot write to standard output: {problem.strerror}") from None


def result_as_json(content: Any) -> None:
    result(json.dumps(content, allow_nan=False))


def note(text: str) -> None:
    """Prints one line on standard error. A log that cannot be written never ends a run."""
    global last_shown
    last_shown = time.monotonic()
    with contextlib.suppress(OSError):
        _write(f"mpimc: {printable(text)}", sys.stderr)


def prints_diverted() -> contextlib.AbstractContextManager[Any]:
    """Sends what a user's operator prints to standard error, so that standard output is only the result."""
    return contextlib.redirect_stdout(sys.stderr)


def _write(text: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    try:
        stream.write(spell(text, stream) + "\n")
        stream.flush()
    except OSError:
        # Python would flush the same bytes again at exit, print a traceback and change the exit status.
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), stream.fileno())
        raise
