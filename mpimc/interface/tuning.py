"""What a pilot has found. It is plain data, so that it can be broadcast and stored."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mpimc.functions.lookups import CoreForm
from mpimc.functions.mixtures import MixtureForm
from mpimc.sites.labels.parts import Labels
from mpimc.trees import OTHER_KEYS, from_tree, to_tree


@dataclass(frozen=True)
class Doubt:
    """Evidence of a level that the pilot could not add. It spoils those from `level` on; 0 is λ1."""

    level: int
    cause: str
    remedy: str = "more particles"


@dataclass(frozen=True, eq=False)
class Rung:
    """What a run with initiators found at one population. Errors are without the initiators' bias."""

    particles: int
    values: np.ndarray  # the eigenvalues, and then the gaps
    errors: np.ndarray
    least_bias: np.ndarray
    sound: np.ndarray  # for each eigenvalue, whether no other check applied
    labels: list[Labels]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning:
    """What the solver reads; a family adds its own in a subclass. docs/file-format.md has each field."""

    stage: int = 0
    iterations: int = 0
    particle_steps: int = 0
    ready: bool = False
    iterations_needed: int | None = None
    start_states: np.ndarray | None = None

    # An eigenvalue μ of what Q measures is reported as shift + sign × μ^(1 / power), for an odd power.
    shift: float = 0.0
    sign: float = 1.0
    power: int = 1
    offset: float = 0.0  # if not 0, μ is in proportion to this less the rate, and not to exp(-rate)

    tests: CoreForm | MixtureForm | None = None
    rates: np.ndarray | None = None
    renews_trials: bool = False
    has_wells: bool = False  # the trial functions span wells that the first vector may leave
    trial_rate: float = 0.0
    trial_states: np.ndarray | None = None
    trial_weights: np.ndarray | None = None
    sector_basis: np.ndarray | None = None
    complex_weights: bool = False  # that basis joins the two parts of a Hermitian operator's vectors
    doubts: list[Doubt] | None = None
    bound: float | None = None  # the first eigenvalue is surely no nearer to the rest of the spectrum
    labels: list[Labels] | None = None  # of each test function, if they are about eigenvectors
    label_basis: np.ndarray | None = None  # if given, the labels are those of these combinations, as columns
    jump_cost: float = 50.0  # about the nanoseconds of one particle's jump, by a formula and never a clock
    largest_event: float = 1.0  # at most what one particle can change Q / P by, in units of λ1 / particles

    # Initiators bias the jump, so runs with smaller populations come first.
    initiators: bool = False
    least_bias: np.ndarray | None = None  # of each wanted level, however alike those runs are
    predictions: np.ndarray | None = (
        None  # [2, wanted level]: its value to second order, and that order alone
    )
    particles: int = 0  # of the present rung
    ladder: list[Rung] | None = None

    # A subclass's fields, where a file was read without its operator.
    unread: dict[str, Any] = field(default_factory=dict, metadata=OTHER_KEYS)

    @classmethod
    def of(cls, stored: "Tuning") -> Self:
        return from_tree(cls, to_tree(stored))
