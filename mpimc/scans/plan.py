"""What a scan was asked to do, as its folder keeps it beside the points' own result files."""

import contextlib
import dataclasses
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpimc.errors import InputError, RunError
from mpimc.scans.points import Point, file_name, plain
from mpimc.settings import Settings
from mpimc.storage import durable
from mpimc.storage.lock import Lock
from mpimc.storage.paths import Paths

PLAN_FILE = "scan.json"
SIGNAL_FILE = "scan.signalled"  # lasts only as long as the job that made it
GOALS = ("iterations", "target_error")
_OF_ONE_JOB = ("output", "overwrite", "walltime")
_LABELS = {"file_type": "mpimc scan", "format_version": 1}


@dataclass
class Entry:
    point: Point
    done: bool = False  # the point has met the plan's present goals
    failure: str | None = None


@dataclass
class Plan:
    """`source` has the model, its fixed options and its files' digests. It is empty for a Python function."""

    source: dict[str, Any]
    settings: dict[str, Any]  # those that were given, and the seed
    entries: dict[str, Entry]  # by the name of the point's file

    def extended(self, source: dict[str, Any], points: Sequence[Point], given: Mapping[str, Any]) -> "Plan":
        """With more points or other goals. A setting that is left out stays as it was."""
        before = Settings(**self.settings)
        given = {name: value for name, value in given.items() if name not in _OF_ONE_JOB}
        for name in given.keys() - {*GOALS, "checkpoint_every"} if self.entries else ():
            if given[name] != (earlier := getattr(before, name)):
                earlier = "unset" if earlier is None else earlier
                raise InputError(f"its {name.replace('_', '-')} is {earlier}, not {given[name]}")
        for entry in list(self.entries.values())[:1]:
            if entry.point.keys() != points[0].keys():
                raise InputError(f"it varies {' and '.join(entry.point)}, not {' and '.join(points[0])}")
        kept = {name: value for name, value in self.settings.items() if name not in GOALS}
        settings = {"seed": secrets.randbits(53)} | (kept if given.keys() & GOALS else self.settings) | given
        same_goals = all(settings.get(name) == self.settings.get(name) for name in GOALS)
        entries = {
            name: dataclasses.replace(e, done=e.done and same_goals) for name, e in self.entries.items()
        }
        for point in points:
            entries.setdefault(file_name(point), Entry(point)).failure = None
        return Plan(source, settings, entries)


def read_plan(folder: str | os.PathLike[str]) -> Plan:
    path = Path(folder, PLAN_FILE)
    try:
        stored = json.loads(path.read_bytes())
        if any(stored[name] != label for name, label in _LABELS.items()):
            raise InputError(f"{path} is not of a scan that this mpimc can read")
        entries = [
            Entry({name: plain(value, name) for name, value in e["point"].items()}, e["done"], e["failure"])
            for e in stored["points"]
        ]
        return Plan(
            dict(stored["source"]), dict(stored["settings"]), {file_name(e.point): e for e in entries}
        )
    except FileNotFoundError:
        raise InputError(f"{folder} is a folder, but not that of a scan: it has no {PLAN_FILE}") from None
    except OSError as problem:
        raise InputError(f"cannot read {path}: {problem.strerror}") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not mpimc's; each point's own file still opens") from None


def write_plan(folder: str, plan: Plan) -> None:
    path, points = Path(folder, PLAN_FILE), [dataclasses.asdict(entry) for entry in plan.entries.values()]
    text = json.dumps(
        _LABELS | {"source": plan.source, "settings": plan.settings, "points": points}, indent=1
    )
    try:
        with durable.partial_beside(path) as partial:
            durable.write(partial, text.encode())
            durable.rename(partial, path)
        durable.sync_folder(path.parent)
    except OSError as problem:
        raise RunError(f"cannot write {path}: {problem.strerror}") from None


@contextlib.contextmanager
def claimed(folder: str) -> Iterator[None]:
    """Makes the folder, and keeps other jobs out of it."""
    try:
        Path(folder).mkdir(exist_ok=True)
        lock = Lock(Path(folder, PLAN_FILE))
    except FileExistsError:
        raise InputError(
            f"cannot write a scan to {folder}: it is a file, and a scan needs a folder"
        ) from None
    except OSError as problem:
        raise InputError(f"cannot write {folder}: {problem.strerror}") from None
    try:
        durable.remove_partials(Path(folder, PLAN_FILE))
        durable.remove(Path(folder, SIGNAL_FILE))
        yield
    finally:
        durable.remove(Path(folder, SIGNAL_FILE))
        lock.release()


def remove_points(folder: str, names: Sequence[str]) -> None:
    for paths in (Paths(name, Path(folder, name)) for name in names):
        try:
            paths.main.unlink(missing_ok=True)
        except OSError as problem:
            raise InputError(f"cannot replace {paths.main}: {problem.strerror}") from None
        shutil.rmtree(paths.folder, ignore_errors=True)
