"""What a run found, as NumPy objects and as the JSON object of the command line."""

import html
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpimc.interface.tuning import Labels, Rung
from mpimc.statistics.diagnostics import Diagnostics
from mpimc.statistics.projections import Projection
from mpimc.statistics.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Vectors(NamedTuple):
    """A Monte Carlo sample of the right eigenvectors, with the guide taken out.

    states:  as the operator's own functions see them, one along the first axis.
    weights: one column for each eigenvector, with magnitudes that sum to 1.
    """

    states: np.ndarray
    weights: np.ndarray


class Quantity(NamedTuple):
    """Something physical that a model derives from its eigenvalues."""

    value: float
    error: float
    reliable: bool

    def to_json(self) -> dict[str, Any]:
        return {"value": _finite(self.value), "error": _finite(self.error), "reliable": bool(self.reliable)}


class Expectation(NamedTuple):
    """⟨left|O|right⟩ / ⟨left|right⟩ of one sum of terms O, with an entry for each eigenpair."""

    values: np.ndarray  # complex only if one of them is
    errors: np.ndarray
    reliable: np.ndarray


class Response(NamedTuple):
    """d²λ/dh² of A + hO for the first eigenpair, or d² ln λ/dh² of a transfer matrix with exp(hO).

    correlation: the connected ⟨O(t) O(0)⟩ at each of the `times`, which count layers of a transfer matrix.
    """

    value: float
    error: float
    reliable: bool
    times: np.ndarray
    correlation: np.ndarray
    correlation_errors: np.ndarray

    def to_json(self) -> dict[str, Any]:
        curves = {name: list(map(_finite, getattr(self, name))) for name in self._fields[3:]}
        return Quantity(*self[:3]).to_json() | curves


class _Shown:
    """In IPython and in a notebook it shows as the command line's table, with its warnings."""

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(self._table())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._table())}</pre>"

    def _table(self) -> str:
        from mpimc.cli import notebook

        return notebook.text_of(self)


class _Plotted:
    def plot(self, file: str | os.PathLike[str] | None = None) -> "Figure":
        """The page of `mpimc report --plot`, as a matplotlib figure. It is also saved in `file`."""
        from mpimc.cli import notebook

        return notebook.page_of(self, file)


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(_Shown):
    """What a Monte Carlo run and the deterministic solver both report."""

    eigenvalues: np.ndarray  # complex only if one of them is
    errors: np.ndarray  # for a complex value, of its distance from the truth
    log_abs: np.ndarray
    relative_errors: np.ndarray
    reliable: np.ndarray
    exact: np.ndarray  # the closed form, if the model has one
    exact_log_abs: np.ndarray
    warnings: tuple[str, ...]

    # From the second eigenpair on: ln|λ1 / λn|, or |Re(En - E1)| for lowest and highest eigenvalues.
    gaps: np.ndarray
    gap_errors: np.ndarray
    exact_gaps: np.ndarray

    sector: str = field(kw_only=True)  # in words, the space whose eigenvalues these are
    labels: tuple[Labels, ...] = field(kw_only=True)
    expectations: Mapping[str, Expectation] = field(default_factory=dict, kw_only=True)
    responses: Mapping[str, Response] = field(default_factory=dict, kw_only=True)

    _repr_pretty_ = _Shown._repr_pretty_  # IPython looks no further than a class that has __repr__

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name).tolist()}" for name in ("eigenvalues", "errors", "reliable"))
        return f"{type(self).__name__}({', '.join(shown)}, warnings={self.warnings}, ...)"

    def _spectrum_json(self) -> dict[str, Any]:
        eigenvalues = [
            {
                "value": _finite(value.real),
                "imag": _finite(value.imag),
                "error": _finite(self.errors[n]),
                "log_abs": _finite(self.log_abs[n]),
                "relative_error": _finite(self.relative_errors[n]),
                "exact": _finite(self.exact[n]),
                "exact_log_abs": _finite(self.exact_log_abs[n]),
                "reliable": bool(self.reliable[n]),
                "labels": dict(self.labels[n]),
            }
            for n, value in enumerate(self.eigenvalues)
        ]
        gaps = [
            {
                "value": _finite(gap),
                "error": _finite(self.gap_errors[n]),
                "exact": _finite(self.exact_gaps[n]),
                "reliable": bool(self.reliable[0] and self.reliable[n + 1]),
            }
            for n, gap in enumerate(self.gaps)
        ]
        expectations = {
            name: [
                {
                    "value": _finite(value.real),
                    "imag": _finite(value.imag),
                    "error": _finite(error),
                    "reliable": bool(reliable),
                }
                for value, error, reliable in zip(*expectation, strict=True)
            ]
            for name, expectation in self.expectations.items()
        }
        return {
            "sector": self.sector,
            "warnings": list(self.warnings),
            "eigenvalues": eigenvalues,
            "gaps": gaps,
            "expectations": expectations,
            "responses": {name: response.to_json() for name, response in self.responses.items()},
        }


@dataclass(frozen=True, eq=False, repr=False)
class Result(Spectrum, _Plotted):
    """Arrays have one entry for each eigenpair, and errors are standard errors.

    NaN is unknown, and inf has overflowed.

    eigenvalues, errors, relative_errors, log_abs: the estimates; log_abs is ln|λ|, which cannot overflow.
    reliable, warnings:  whether each can be trusted, and if not, why.
    gaps, gap_errors:    from the second eigenpair on: ln|λ1 / λn|, or |Re(En - E1)| for lowest and highest.
    exact, exact_log_abs, exact_gaps: a model's closed form, for display.
    sector:              in words, the space whose eigenvalues these are.
    labels:              for each, the quantum numbers that were resolved, such as {"spin": 1, "irrep": 2}.
    expectations:        by name, `values`, `errors` and `reliable`, each with an entry for each eigenpair.
    responses:           by name, `value`, `error`, `reliable`, `times`, `correlation`, `correlation_errors`.
    vectors, projections: a sample of the eigenvectors, and their sums over each histogram's bins.
    direct:              true if the problem was solved without sampling. Errors are then bounds.
    point:               in a scan, the varied values by name.
    pilot_share:         the part of the time that went into the pilot, from 0 to 1.
    series:              what each run recorded. The other fields say what was run, and its cost.

    >>> import mpimc
    >>> result = mpimc.solve(mpimc.model("ising2d", size=8), particles=2000, iterations=400, seed=1)
    >>> abs(result.eigenvalues - result.exact) < 5 * result.errors
    array([ True,  True])
    """

    status: str  # "complete", or "stopped" if it can be resumed; in a scan also "pending" or "failed"
    source: Mapping[str, Any]  # {"model": name, "options": {...}}; empty for an operator built in Python
    settings: Mapping[str, Any]  # with mpimc's own choices filled in
    seed: int
    ranks: int
    iterations: int  # of the longest run
    particle_steps: int
    iteration_seconds: float
    cpu_seconds: float

    burn_in: int
    series: tuple[Series, ...]  # one for each run
    vectors: Vectors | None  # None until the run is complete
    projections: Mapping[str, Projection]

    _diagnostics: Diagnostics | None  # None while there are too few iterations
    _profile: Mapping[str, Mapping[str, list[float]]]  # phase -> seconds, bytes, messages -> by rank

    direct: bool = field(default=False, kw_only=True)
    _ladder: tuple[Rung, ...] = field(default=(), kw_only=True)  # with initiators, each population's values
    point: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    pilot_share: float = field(default=math.nan, kw_only=True)  # of iteration_seconds

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints. A number that is unknown or overflows is None."""
        return {
            "status": self.status,
            "model": self.source.get("model"),
            "options": dict(self.source.get("options", {})),
            **({"point": dict(self.point)} if self.point else {}),
            "method": self.settings["method"],
            "direct": self.direct,
            "seed": self.seed,
            "ranks": self.ranks,
            "particles": self.settings["particles"],
            "runs": self.settings["runs"],
            "iterations": self.iterations,
            "burn_in": self.burn_in,
            "particle_steps": self.particle_steps,
            "iteration_seconds": self.iteration_seconds,
            "cpu_seconds": self.cpu_seconds,
            "pilot_share": _finite(self.pilot_share),
            **self._spectrum_json(),
            "profile": self._profile,
        }


class Scan(_Shown, _Plotted, list[Result]):
    """The Result of each point of a scan."""


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
