"""The one settings object behind flags, job files, Python calls and checkpoints.

It imports nothing heavy, because `mpimc --help` reads it.
"""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpimc import parsing
from mpimc.errors import InputError

METHODS = ("subspace", "paper")
MOST_EIGENPAIRS = 16
MOST_PARTICLES = 2**40  # the index must fit its field in the counter of the random numbers


def _setting(default: Any, parse: Callable[[Any], Any], metavar: str | None, text: str) -> Any:
    return field(default=default, metadata={"parse": parse, "metavar": metavar, "help": text})


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError("must be a file name")
    return os.fspath(value)


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to mpimc. Values may come as text, as they do from flags."""

    method: str = _setting("subspace", parsing.choice(METHODS), "NAME", "subspace (default) or paper")
    eigenpairs: int = _setting(2, parsing.count(1, MOST_EIGENPAIRS), "K", "how many to find (default 2)")
    particles: int | None = _setting(
        None, parsing.count(2, MOST_PARTICLES), "N", "population over all ranks (default: suits the model)"
    )
    iterations: int | None = _setting(
        None,
        parsing.count(1, 10**9),
        "T",
        "iterations of each run, or their limit with --target-error (default: enough for an error bar)",
    )
    burn_in: int | None = _setting(
        None, parsing.count(0, 10**9), "B", "iterations left out of the averages (default: from the data)"
    )
    runs: int = _setting(1, parsing.count(1, 10_000), "R", "independent runs to combine (default 1)")
    seed: int | None = _setting(
        None, parsing.count(0, 2**64 - 1), "S", "fixes every bit of the result (default: drawn and reported)"
    )
    target_error: float | None = _setting(
        None, parsing.number(1e-12, 1), "REL", "run until every eigenvalue has this relative error"
    )
    block_bits: int | None = _setting(
        None, parsing.count(1, 12), "BITS", "length of a sewing block, for lattice models"
    )
    output: str | None = _setting(None, _path, "FILE.h5", "keep the result and checkpoints here")
    overwrite: bool = _setting(False, parsing.switch, None, "replace an existing output file")
    checkpoint_every: float = _setting(
        600.0,
        parsing.duration,
        "TIME",
        "time between checkpoints: 30s, 10m, 2h or Slurm's forms (default 10m)",
    )
    walltime: float | None = _setting(
        None, parsing.duration, "TIME", "checkpoint and stop before this much time has passed"
    )

    def __post_init__(self) -> None:
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                parsed = parsing.parse(setting.name, setting.metadata["parse"], value)
                object.__setattr__(self, setting.name, parsed)
        if self.method == "paper" and self.eigenpairs > 2:
            raise InputError("the paper method finds at most 2 eigenpairs; use the subspace method for more")
        if self.burn_in is not None and self.burn_in >= (self.iterations or math.inf):
            raise InputError(f"burn-in ({self.burn_in}) must be less than iterations ({self.iterations})")
        if self.walltime is not None and self.output is None:
            raise InputError("walltime needs an output file to keep the checkpoint in")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Settings":
        """Like Settings(**values), but a misspelt name is an InputError that suggests the right one."""
        known = [setting.name for setting in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                raise parsing.unknown("setting", name, known)
        return cls(**values)
