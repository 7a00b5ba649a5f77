"""What the pilot keeps between its stages."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpimc.functions.guide import GuideForm
from mpimc.functions.lookups import CoreForm, StateTable
from mpimc.functions.mixtures import Bits
from mpimc.interface.propagator import Tests
from mpimc.interface.tuning import Tuning
from mpimc.states.space import StateSpace

_TIGHT = 0.02
PARTICLES_A_CORE_STATE = 8  # with initiators; the exact product then takes about a fifth of the time


class Task(enum.IntEnum):
    """What the next stage does. docs/method.md explains each."""

    EXPLORE = 0
    SOLVE_WHOLE = 1
    SOLVE_STIFF = 2
    SETTLE_WELLS = 3
    START_CORE = 4
    GROW_CORE = 5
    SOLVE_CORE = 6
    TRY_SIGNS = 7
    SELECT = 8


@dataclass(frozen=True, eq=False)
class Wells:
    """Small populations that never mix, so that each stays in the well where it began."""

    states: np.ndarray  # [subpopulation, walker, word]
    centres: np.ndarray  # [subpopulation, bit]: how often each bit was set
    log_growths: (
        np.ndarray
    )  # for each subpopulation: ln of its largest eigenvalue of |A - shift|, in the tuning's unit
    errors: np.ndarray
    signed: bool  # whether jumps had negative factors or strong phases, so that A's eigenvalues are smaller


@dataclass(frozen=True, eq=False)
class CoreLevels:
    """The eigenpairs of a core that holds only some of the leading vectors. Vectors are columns."""

    states: np.ndarray  # the most important first
    left: np.ndarray
    right: np.ndarray
    sizes: np.ndarray  # |λ - shift|, in the tuning's unit

    @property
    def densities(self) -> np.ndarray:
        products = abs(self.left * self.right)
        return products / np.maximum(products.sum(axis=0), 1e-300)

    @property
    def tight(self) -> np.ndarray:
        """For each level, whether half of the core would have held it as well."""
        return self.densities[len(self.states) // 2 :].sum(axis=0) < _TIGHT


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchedTuning(Tuning):
    unit: float = 1.0  # a power of two, by which the jump divides the matrix
    guide_form: GuideForm | None = None
    balance: np.ndarray | None = None  # ln g for each state of a closed core, in place of `guide_form`

    task: int = Task.EXPLORE
    rounds: int = 0  # the stages already spent on that task
    core: np.ndarray | None = None
    importance: np.ndarray | None = None  # of each state of a selected core
    growths: np.ndarray | None = (
        None  # with initiators: about |λ - shift| for each vector, in the tuning's unit
    )
    draws: float = 1.0  # with initiators: for each tooth, so that an arrival weighs about one
    right: np.ndarray | None = None  # the latest eigenvectors on the core, as real rows
    left: np.ndarray | None = None
    far_end: np.ndarray | None = None  # of sign × A / unit: the least Gershgorin bound and diagonal element
    wells: Wells | None = None
    core_levels: CoreLevels | None = None

    def trial_functions(self, tests: Tests) -> Tests:
        """On a core the right vectors are known, and each over the first is its trial function."""
        if not isinstance(self.tests, CoreForm) or self.trial_weights is None:
            return tests
        first = self.trial_weights[:, :1] / abs(self.trial_weights[:, 0]).mean()
        ratios = self.trial_weights / abs(self.trial_weights[:, 0]).mean() * first / (first**2 + 1e-12)
        return StateTable(self.tests.core, ratios, knows_next=False)

    def guide_on(self, space: StateSpace) -> Callable[[np.ndarray], np.ndarray] | None:
        if self.balance is not None and isinstance(self.tests, CoreForm):
            return StateTable(self.tests.core, self.balance[:, None], knows_next=False)
        return None if self.guide_form is None else self.guide_form.on(Bits(space))
