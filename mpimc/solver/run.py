"""One independent run: its growing series, and all that its next iteration needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpimc.statistics.series import Series


@dataclass(eq=False)
class RunState:
    """docs/file-format.md explains each field. The last three are set at a checkpoint."""

    planned: int
    iteration: int = 0
    age: int = 0
    window: int = 0
    stride: int = 0
    next_sort: int = 0
    log_scale: float = 0.0
    trial_norms: np.ndarray | None = None
    particles: dict[str, Any] | None = None
    total: int = 0
    tooth_densities: np.ndarray = field(default_factory=lambda: np.empty(0), metadata={"key": "rates"})


@dataclass(eq=False)
class Run:
    """Every rank has the state. Only rank 0 keeps the series."""

    state: RunState
    series: Series | None = None
    _buffers: dict[Any, np.ndarray] = field(default_factory=dict, init=False)

    def extend(self, entries: Mapping[str, Any], histograms: Mapping[str, np.ndarray]) -> None:
        if (series := self.series) is not None:
            columns: dict[str, Any] = {
                name: self._appended(name, getattr(series, name), x) for name, x in entries.items()
            }
            taken = {
                name: self._appended((name,), series.histograms[name], x) for name, x in histograms.items()
            }
            self.series = replace(series, **columns, histograms={**series.histograms, **taken})

    def _appended(self, key: Any, array: np.ndarray | None, entry: Any) -> np.ndarray:
        """A view of a buffer with room to grow."""
        array = np.empty(0) if array is None else array
        if len(self._buffers.get(key, array)) == len(array):
            room = np.empty((len(array) // 2 + 16, *np.shape(entry)), array.dtype)
            self._buffers[key] = np.concatenate([array, room]) if len(array) else room
        self._buffers[key][len(array)] = entry
        return self._buffers[key][: len(array) + 1]
