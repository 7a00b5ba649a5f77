"""The record of a job, which is what its output file holds. docs/file-format.md explains each field."""

import platform
import sys
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mpimc.interface.family import Family
from mpimc.interface.operator import ClosedForm
from mpimc.interface.structure import Structure
from mpimc.interface.tuning import Tuning
from mpimc.result import Vectors
from mpimc.settings import Settings
from mpimc.solver.answer import Answer
from mpimc.solver.earlier import EarlierPart, in_present_format
from mpimc.solver.run import Run
from mpimc.statistics.lags import Ages, Lags
from mpimc.statistics.question import Question
from mpimc.statistics.series import Series
from mpimc.trees import Tree, from_tree, to_tree
from mpimc.version import __version__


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
    structure: Structure = field(default_factory=Structure)
    runs: list[Run] = field(default_factory=list)
    earlier: list[EarlierPart] = field(default_factory=list)
    particle_steps: int = 0
    iteration_seconds: float = 0.0
    cpu_seconds: float = 0.0
    pilot_seconds: float = 0.0
    particles_are_free: bool = False
    histogram_every: int = 0
    histograms: dict[str, np.ndarray] = field(default_factory=dict)
    expectation_parts: dict[str, int] = field(default_factory=dict)
    response_parts: dict[str, int] = field(default_factory=dict)
    lags: Lags | None = None
    ages: Ages | None = None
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
        tree = {key: x for key, x in in_present_format(tree).items() if key != "estimates"}  # made afresh
        return from_tree(cls, tree | {"vectors": Vectors(**tree["vectors"]) if "vectors" in tree else None})

    def stored(self) -> Tree:
        vectors = {} if self.vectors is None else {"vectors": self.vectors._asdict()}
        return to_tree(self) | {"settings": asdict(self.settings)} | vectors

    def without_series(self) -> "Record":
        earlier = [replace(part, runs=[Run(run.state) for run in part.runs]) for part in self.earlier]
        return replace(self, runs=[Run(run.state) for run in self.runs], earlier=earlier)

    @property
    def earlier_runs(self) -> list[Run]:
        """Those that count."""
        return [run for part in self.earlier if not part.misread for run in part.runs]

    @property
    def runs_wanted(self) -> int:
        """Of this release's pilot: one in place of each that an earlier release did not finish."""
        states = (run.state for run in self.earlier_runs)
        finished = sum(state.iteration >= (self.settings.iterations or state.planned) for state in states)
        return max(self.settings.runs - finished, len(self.runs), 1)

    @property
    def parts(self) -> list["Record"]:
        """A record for each pilot that has runs, oldest first, and for this release's if none has."""
        earlier = [
            replace(
                self,
                settings=replace(self.settings, particles=part.particles),
                tuning=part.for_statistics,
                structure=part.structure,
                runs=part.runs,
                response_parts={},
                lags=None,
                ages=None,
                earlier=[],
                vectors=Vectors(**part.vectors) if part.vectors else None,
            )
            for part in self.earlier
            if part.runs and not part.misread
        ]
        return [*earlier, replace(self, earlier=[])] if self.runs or not earlier else earlier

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
            (self.tuning and self.tuning.particles) or settings.particles or np.inf,
            parts,
            self.structure,
            tuple(self.response_parts.items()),
            self.lags,
            self.ages,
        )


def versions() -> dict[str, str]:
    libraries = ("numpy", "numba", "scipy", "h5py", "mpi4py")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"mpimc": __version__, "python": platform.python_version(), **loaded}
