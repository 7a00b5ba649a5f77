"""From the words of a command line to a Request, or to the help that they ask for.

Values stay text here. The settings and the models parse them, as they do for job files and Python.
"""

import argparse
import dataclasses
import difflib
import os
import shutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from mpimc import parsing
from mpimc.cli import console
from mpimc.errors import InputError
from mpimc.models.catalogue import MODELS
from mpimc.settings import Settings
from mpimc.version import __version__


class Request(NamedTuple):
    command: str
    operands: list[str]
    values: dict[str, str | bool]  # only the flags that were given, named as in Python
    varied: Sequence[str] = ()  # each --vary, the one flag that may be repeated


class Flag(NamedTuple):
    metavar: str | None  # None for a switch
    help: str


class Command(NamedTuple):
    operands: str
    summary: str
    flags: Mapping[str, Flag]
    takes_model: bool = False


SETTINGS = {s.name: Flag(s.metadata["metavar"], s.metadata["help"]) for s in dataclasses.fields(Settings)}
RUN_FLAGS = SETTINGS | {"resume": Flag(None, "continue the output file if it exists, and otherwise start")}
_JSON = {"json": Flag(None, "print JSON in place of the table")}

COMMANDS = {
    "run": Command("MODEL", "find eigenpairs by Monte Carlo", RUN_FLAGS | _JSON, takes_model=True),
    "scan": Command(
        "MODEL",
        "run every combination of some options' values",
        {
            "vary": Flag(
                "NAME=VALUES", "a list such as size=8x8,12x12, or from:to:count; repeat it for each name"
            )
        }
        | RUN_FLAGS
        | {
            "output": Flag("FOLDER", "keep the points here; the same command continues them, or adds more"),
            "resume": Flag(None, "changes nothing: a scan always continues its folder"),
            "overwrite": Flag(None, "replace the scan that the folder holds"),
            "json": Flag(None, "print a line of JSON for each point in place of the table"),
        },
        takes_model=True,
    ),
    "resume": Command(
        "FILE.h5|FOLDER",
        "continue a stopped run or scan, or extend a finished one",
        {
            "iterations": Flag("T", "a new number of iterations for each run"),
            "target_error": SETTINGS["target_error"],
            "checkpoint_every": Flag("TIME", "a new time between checkpoints"),
            "walltime": SETTINGS["walltime"],
            **_JSON,
        },
    ),
    "report": Command(
        "FILE.h5 [FILE.h5 ...] | FOLDER",
        "print, plot or tabulate results, also of runs that are still going",
        {
            "plot": Flag(
                "FILE.png", "draw one result's diagnostics or a scan's curves, as .png, .pdf or .svg"
            ),
            "csv": Flag("FILE.csv", "write a row for each file and eigenpair"),
            **_JSON,
        },
    ),
    "exact": Command(
        "MODEL",
        "find eigenvalues deterministically, if the vectors fit in memory",
        {"eigenpairs": SETTINGS["eigenpairs"], **_JSON},
        takes_model=True,
    ),
    "check": Command(
        "MODEL", "test an operator, or the small instance that its file defines", {}, takes_model=True
    ),
}

# The operands that stand for the models which read a file.
_SPELLINGS = {"matrix": "matrix FILE", "terms": "terms FILE", "operator": "OPERATOR.py"}


def parse(words: Sequence[str]) -> Request | str:
    """Returns the text to print if the words ask for help or for the version."""
    if not words:
        raise InputError(f"choose a command from {', '.join(COMMANDS)}; `mpimc --help` explains them")
    name = words[0]
    if name in ("-h", "--help", "help"):
        return parse([*words[1:], "--help"]) if words[1:] and words[1] in COMMANDS else _overview()
    if name == "--version":
        return f"mpimc {__version__}"
    if _model_named_by(name) or name.endswith(".toml"):
        raise InputError(f"a command comes first, as in: mpimc run {console.operand(name)}")
    if name not in COMMANDS:
        raise parsing.unknown("command", name, ["--help", "--version"] if name[:2] == "--" else COMMANDS)
    if "-h" in words or "--help" in words:
        return _help(name, next(filter(None, map(_model_named_by, words[1:])), None))
    return _request(name, words[1:])


def dashed(name: str) -> str:
    return "--" + name.replace("_", "-")


def _request(command: str, words: Sequence[str]) -> Request:
    """argparse only lays out the help: it would take the value in `--field -1e-3` for another flag."""
    flags = dict(COMMANDS[command].flags)
    if COMMANDS[command].takes_model:  # which model, only the job file may say
        for model in MODELS:
            flags |= _model_flags(model)
    operands: list[str] = []
    values: dict[str, str | bool] = {}
    remaining, varied = iter(words), []
    for word in remaining:
        if word == "--":
            operands.extend(remaining)
        elif not word.startswith("-"):
            operands.append(word)
        else:
            flag, equals, value = word.partition("=")
            name = flag.removeprefix("--").replace("-", "_")
            if name not in flags:
                raise _unknown_flag(command, flag, flags, next(filter(MODELS.__contains__, operands), None))
            metavar = flags[name].metavar
            if metavar is None and equals:
                raise InputError(f"{flag} takes no value")
            if metavar is not None and not equals and (value := next(remaining, "--")).startswith("--"):
                raise InputError(f"{flag} needs a value: {flag} {metavar}")
            if equals:  # a shell expands ~ only at the start of a word
                value = os.path.expanduser(value)
            if name == "vary":
                varied.append(value)
            else:
                values[name] = True if metavar is None else value
    return Request(command, operands, values, varied)


def _unknown_flag(command: str, flag: str, known: Iterable[str], model: str | None) -> InputError:
    if flag in ("--plot", "--csv") and command in ("run", "resume"):
        return InputError(f"{flag} belongs to report: run with --output FILE.h5, then mpimc report FILE.h5")
    if flag in ("--plot", "--csv") and command == "scan":
        return InputError(f"{flag} belongs to report: scan with --output FOLDER, then mpimc report FOLDER")
    elsewhere = [*(other.flags for other in COMMANDS.values()), *map(_model_flags, MODELS)]
    if any(flag in map(dashed, flags) for flags in elsewhere):
        return InputError(f"{command} does not take {flag}; `mpimc {command} --help` lists its flags")
    if flag in ("-n", "-np"):
        return InputError(f"{flag} belongs to the launcher: mpirun {flag} RANKS mpimc {command} ...")
    close = difflib.get_close_matches(flag.lstrip("-").lower(), [*known, "help"], n=1)
    topic = f"{command} {model}" if model and COMMANDS[command].takes_model else command
    hint = f"did you mean {dashed(close[0])}?" if close else f"`mpimc {topic} --help` lists them"
    return InputError(f"unknown flag {flag!r}; {hint}")


def _model_named_by(word: str) -> str | None:
    return "operator" if word.lower().endswith(".py") else word if word in MODELS else None


def _model_flags(model: str) -> dict[str, Flag]:
    options = MODELS[model].options
    return {name: Flag(option.metavar, option.help) for name, option in options.items() if name != "file"}


def _overview() -> str:
    return "\n\n".join(
        [
            "usage: mpimc COMMAND ...\n       mpirun -n RANKS mpimc COMMAND ...",
            "Several extremal eigenpairs of very large matrices, by Monte Carlo.",
            _listing("commands", ((name, command.summary) for name, command in COMMANDS.items())),
            _listing(
                "flags",
                [("--help", "after a command or a model, its flags"), ("--version", "print the version")],
            ),
            "example:\n  mpimc run ising2d --size 16",
        ]
    )


def _help(name: str, model: str | None) -> str:
    command = COMMANDS[name]
    operands, summary, groups = command.operands, command.summary, {"flags": command.flags}
    models = ""
    if command.takes_model and model is not None:
        operands, summary = _SPELLINGS.get(model, model), MODELS[model].summary
        groups = {"model options": _model_flags(model), **groups}
    elif command.takes_model:
        entries = [(_SPELLINGS.get(known, known), entry.summary) for known, entry in MODELS.items()]
        entries.append(("JOB.toml", "the model and settings from a file; flags override it"))
        models = f"\n{_listing('MODEL', entries)}\n\n`mpimc {name} MODEL --help` lists the model's options."
    usage = f"mpimc {name} {operands}" + (" [flags]" if command.flags else "")
    layout = argparse.ArgumentParser(prog="mpimc", usage=usage, description=summary, add_help=False)
    for title, flags in groups.items():
        group = layout.add_argument_group(title)
        for flag, (metavar, text) in flags.items():
            if metavar is None:
                group.add_argument(dashed(flag), action="store_true", help=text.replace("%", "%%"))
            else:
                group.add_argument(dashed(flag), metavar=metavar, help=text.replace("%", "%%"))
    return (layout.format_help() + models).rstrip()


def _listing(title: str, entries: Iterable[tuple[str, str]]) -> str:
    width = max(40, shutil.get_terminal_size().columns - 2)
    lines = [
        textwrap.fill(f"  {name:<14}{text}", width, subsequent_indent=" " * 16) for name, text in entries
    ]
    return "\n".join([f"{title}:", *lines])
