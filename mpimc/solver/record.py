"""The record of a job, which is what its output file holds. docs/file-format.md explains each field."""

import platform
import sys
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mpimc.interface.family import Family
from mpimc.interface.operator import ClosedForm
from mpimc.interface.tuning import Tuning
from mpimc.result import Vectors
from mpimc.settings import Settings
from mpimc.solver.answer import Answer
from mpimc.solver.run import Run
from mpimc.statistics.question import Question
from mpimc.statistics.series import Series
from mpimc.trees import Tree, from_tree, to_tree
from mpimc.version import __version__

# Keys of a tuning or of a run's state, as formats 1 and 2 name them and as they are named now.
_RENAMED = {
    "level": "offset",
    "reseeds": "renews_trials",
    "seed_form": "trial_form",
    "seed_norms": "trial_norms",
    "seed_rate": "trial_rate",
    "seed_states": "trial_states",
    "seed_weights": "trial_weights",
}


@dataclass(eq=False, kw_only=True)
class Record:
    """Only rank 0's runs have their series."""

    status: str = "stopped"
    source: dict[str, Any]
    fingerprint: str
    settings: Settings
    which: str
    closed_form: ClosedForm
    sector: str = "that of the model or the start"  # format 1 does not name it
    direct_states: int = 0  # a direct answer is still to be tried, for a space of at most so many states
    answer: Answer | None = None
    tuning: Tuning | None = None
    runs: list[Run] = field(default_factory=list)
    particle_steps: int = 0
    iteration_seconds: float = 0.0
    cpu_seconds: float = 0.0
    particles_are_free: bool = False
    histogram_every: int = 0
    histograms: dict[str, np.ndarray] = field(default_factory=dict)
    expectation_parts: dict[str, int] = field(default_factory=dict)
    vectors: Vectors | None = None
    versions: dict[str, str] = field(default_factory=dict)
    ranks: int = 1
    profile: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def new(cls, family: Family, settings: Settings) -> "Record":
        known = family.closed_form or ClosedForm([], [])
        known = ClosedForm(np.array(known.signs, float), np.array(known.log_abs, float))
        return cls(
            source=family.source,
            fingerprint=family.fingerprint(),
            settings=settings,
            which=family.which,
            closed_form=known,
            sector=family.sector_name,
        )

    @classmethod
    def read(cls, tree: Tree) -> "Record":
        tree = {key: value for key, value in tree.items() if key != "estimates"}  # they are made afresh
        if "tuning" in tree:
            tree["tuning"] = _renamed(tree["tuning"])
        tree["runs"] = {n: run | {"state": _renamed(run["state"])} for n, run in tree.get("runs", {}).items()}
        return from_tree(cls, tree | {"vectors": Vectors(**tree["vectors"]) if "vectors" in tree else None})

    def stored(self) -> Tree:
        vectors = {} if self.vectors is None else {"vectors": self.vectors._asdict()}
        return to_tree(self) | {"settings": asdict(self.settings)} | vectors

    def without_series(self) -> "Record":
        return replace(self, runs=[Run(run.state) for run in self.runs])

    @property
    def series(self) -> tuple[Series, ...]:
        return tuple(run.series for run in self.runs if run.series is not None)

    @property
    def question(self) -> Question:
        settings, parts = self.settings, tuple(self.expectation_parts.items())
        return Question(
            settings.eigenpairs,
            self.which,
            self.tuning or Tuning(),
            settings.burn_in,
            settings.particles or np.inf,
            parts,
        )


def _renamed(tree: Tree) -> Tree:
    return {_RENAMED.get(key, key): value for key, value in tree.items()}


def versions() -> dict[str, str]:
    libraries = ("numpy", "numba", "scipy", "h5py", "mpi4py")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"mpimc": __version__, "python": platform.python_version(), **loaded}
