"""What every operator has. It only describes a matrix; its Family does the rest."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.errors import InputError
from mpimc.states.space import MAX_WORDS, IndexSpace, StateSpace, UserFunction

WHICH = ("magnitude", "lowest", "highest")


@dataclass(frozen=True)
class Histogram:
    """An observable for an operator's `histograms`. Each eigenvector is summed over each of its bins.

    bin:     state -> an index into `centres`.
    centres: the value that each bin stands for.

    >>> import mpimc
    >>> parity = mpimc.Histogram(lambda state: state % 2, centres=[1, -1])
    >>> parity.centres[parity.bin(7)]
    -1
    """

    bin: UserFunction
    centres: Sequence[float] | np.ndarray


@dataclass(frozen=True)
class ClosedForm:
    """Known leading eigenvalues, as sign and ln|λ| so that they cannot overflow. Only ever displayed."""

    signs: Sequence[float] | np.ndarray
    log_abs: Sequence[float] | np.ndarray


@dataclass(kw_only=True, eq=False)
class Operator:
    """The keywords that all kinds of operator take. mpimc.SparseOperator explains them to users."""

    guide: UserFunction | None = None
    tests: UserFunction | None = None
    groupings: UserFunction | None = None
    histograms: Mapping[str, Histogram] = field(default_factory=dict)

    _space: StateSpace = field(init=False, repr=False)
    _family: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("guide", "tests", "groupings"):
            require_function(name, getattr(self, name), optional=True)
        if not isinstance(self.histograms, Mapping) or not all(
            isinstance(name, str) and isinstance(value, Histogram) for name, value in self.histograms.items()
        ):
            raise InputError("histograms must map names to mpimc.Histogram objects")
        for name, histogram in self.histograms.items():
            require_function(f"histogram {name!r}", histogram.bin)
            centres = np.asarray(histogram.centres)
            if centres.ndim != 1 or centres.dtype.kind not in "iuf" or not 0 < len(centres) <= 10_000:
                raise InputError(f"histogram {name!r} needs a list of 1 to 10000 numbers as its centres")


@dataclass(kw_only=True, eq=False)
class IndexedOperator(Operator):
    """An operator whose states are the integers from 0 to dimension - 1.

    start: one state or several, at least one in every sector of interest.
    """

    dimension: int
    start: int | Iterable[int] = 0
    _space: IndexSpace = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.dimension, int) or isinstance(self.dimension, bool):
            self.dimension = parsing.parse("dimension", parsing.count(1, 2**64), self.dimension)
        if not 1 <= self.dimension <= 2 ** (64 * MAX_WORDS):
            raise InputError(f"dimension must be from 1 to 2**{64 * MAX_WORDS}")
        listed = list(self.start) if isinstance(self.start, Iterable) else [self.start]
        if not listed or not all(isinstance(s, int | np.integer) and 0 <= s < self.dimension for s in listed):
            raise InputError("start must be one or more whole numbers from 0 to dimension - 1")
        self.start = sorted({int(state) for state in listed})
        self._space = IndexSpace(self.dimension, vars(self))
        self._start_states = self._space.pack(self.start)


def require_function(name: str, function: Any, *, optional: bool = False) -> None:
    if not callable(function) and not (optional and function is None):
        raise InputError(f"{name} must be a function, not {function!r}")
