"""A direct answer as a job's record holds it, and the series that stands in for a run's."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mpimc.result import Expectation, Response, Spectrum, Vectors
from mpimc.statistics.projections import Projection
from mpimc.statistics.series import Series


@dataclass(frozen=True, eq=False)
class Answer:
    """Plain data: each dict has the fields of the class that it is named for."""

    dimension: int
    spectrum: dict[str, Any]
    vectors: dict[str, np.ndarray]
    projections: dict[str, dict[str, np.ndarray]]

    @classmethod
    def of(
        cls, spectrum: Spectrum, dimension: int, vectors: Vectors, projections: Mapping[str, Projection]
    ) -> "Answer":
        plain = {field.name: getattr(spectrum, field.name) for field in fields(Spectrum)}
        for kind in ("expectations", "responses"):
            plain[kind] = {name: each._asdict() for name, each in plain[kind].items()}
        tables = {name: each._asdict() for name, each in projections.items()}
        return cls(dimension, plain, vectors._asdict(), tables)

    def result_fields(self, runs: int) -> dict[str, Any]:
        """Those of a Result that the answer gives."""
        expectations = {name: Expectation(**each) for name, each in self.spectrum["expectations"].items()}
        return self.spectrum | {
            "warnings": tuple(self.spectrum["warnings"]),
            "expectations": expectations,
            "responses": {name: Response(**x) for name, x in self.spectrum.get("responses", {}).items()},
            "labels": tuple(self.spectrum.get("labels") or ({} for _ in self.spectrum["errors"])),
            "direct": True,
            "iterations": 1,
            "burn_in": 0,
            "series": (self._series(),) * runs,
            "vectors": Vectors(**self.vectors),
            "projections": {name: Projection(**each) for name, each in self.projections.items()},
            "_diagnostics": None,
        }

    def _series(self) -> Series:
        """The one iteration that a run would record with the eigenvectors as its vectors and tests."""
        values, logs = self.spectrum["eigenvalues"], self.spectrum["log_abs"]
        scale, identity = logs.max() if np.isfinite(logs.max()) else 0.0, np.eye(len(values))[None]
        signs = np.exp(1j * np.angle(values)) if np.iscomplexobj(values) else np.copysign(1, values)
        return replace(
            Series.empty(len(values), {}, 1),
            P=identity,
            Q=identity * signs * np.exp(logs - scale),
            mixing=identity,
            norms=np.ones((1, len(values))),
            log_scale=np.array([scale]),
            age=np.zeros(1, np.int64),
            window=np.zeros(1, np.int64),
            histograms={name: each["values"][None] for name, each in self.projections.items()},
        )
