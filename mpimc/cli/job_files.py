"""Reads a job file into the values that the same flags would give."""

import datetime
import os
import re
import tomllib
from typing import Any

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.models.catalogue import FILE_OPTIONS
from mpimc.text import UNDECODED, decode, read_bytes

_MOST_BYTES = 2**20


def read(path: str) -> dict[str, str | bool]:
    """Keys are named as in Python, and relative paths in the file are relative to its folder."""
    values: dict[str, str | bool] = {}
    for key, value in _table(decode(read_bytes(path, "job file", _MOST_BYTES)), path).items():
        name = key.lower().replace("-", "_")
        if name in values:
            raise InputError(f"{path} sets {name.replace('_', '-')} twice, as {key} too")
        values[name] = _as_typed(value, f"{path}: {key}")
    for name, value in values.items():
        if isinstance(value, str) and value and _is_path(name, value):
            values[name] = os.path.join(os.path.dirname(path), os.path.expanduser(_file_name(value)))
    return values


def _is_path(name: str, value: str) -> bool:
    return name in ("output", *FILE_OPTIONS) or (name == "model" and value.lower().endswith(".py"))


def _file_name(text: str) -> str:
    """A batch job's locale may be too narrow for a name, which the file system then holds as UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode())
    return text


def _table(text: str, path: str) -> dict[str, Any]:
    try:
        # Floats stay text, so that a seed such as 1.2345678901234567e18 keeps every digit.
        return tomllib.loads(text + "\n", parse_float=str)  # the line end lets every error name its line
    except RecursionError:
        raise InputError(f"{path} nests brackets too deeply; a job file has only plain values") from None
    except ValueError as problem:
        message = f"{path} is not valid TOML: {problem}"
        if place := re.search(r"at line (\d+)", str(problem)):
            line = text.split("\n")[int(place[1]) - 1].strip()
            repeated = "Cannot overwrite" in str(problem)
            message += f": {line[:80]!a}{'; this key is set twice' if repeated else _advice(line)}"
        raise InputError(message) from None


def _advice(line: str) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if re.search("[“”‘’\N{NO-BREAK SPACE}]", line.partition("#")[0]):
        return "; retype its quotes and spaces, which a word processor has changed"
    if "=" not in line or line.startswith("-"):
        return "; each line must be like size = 16"
    if value.lower() in ("true", "false", "yes", "no", "on", "off"):
        return "; write true or false, in lower case"
    if advice := parsing.spelling(value):
        return advice
    if "\\" in value:
        return "; write / in paths"
    if re.fullmatch(r"[\w:./~-]+", value, re.ASCII):
        return f'; try quotes, as in "{value}"'
    return ""


def _as_typed(value: Any, where: str) -> str | bool:
    """Text, so that `walltime = 90` is 90 minutes just as `--walltime 90` is."""
    if isinstance(value, bool):
        return value
    if isinstance(value, dict):
        raise InputError(f"{where} is a table, but a job file has only top-level keys")
    if not isinstance(value, str | int | datetime.time):
        raise InputError(f"{where} must be one number or text, not a {type(value).__name__}")
    text = str(value)
    if UNDECODED in text:
        raise InputError(f"{where} has characters in an unknown encoding; save the file as UTF-8")
    if re.search(r"[\0-\x1f]", text):
        raise InputError(f"{where} has a control character, {text!r}; write / in paths")
    return text
