"""All that the solver, the checker and `mpimc.exact` may ask of an operator."""

import functools
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mpimc.errors import InputError
from mpimc.functions.lookups import Groupings
from mpimc.interface.budget import Budget
from mpimc.interface.operator import ClosedForm, Operator
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.structure import Structure
from mpimc.interface.tuning import Labels, Tuning
from mpimc.parallel.team import Team
from mpimc.particles.random import Stream
from mpimc.settings import Settings
from mpimc.sites.fermions import LatticeFermions
from mpimc.sites.labels.labelling import Labelling
from mpimc.sites.labels.parts import Kets
from mpimc.states.space import IndexSpace

Product = Callable[[np.ndarray, np.ndarray], None]  # (vectors as rows, out)
Measure = Callable[[np.ndarray], np.ndarray]  # vectors as rows -> their products with an observable
Check = tuple[
    str, Callable[[], str]
]  # its name, and a function that says what it confirmed or raises InputError
OwnTuning = TypeVar("OwnTuning", bound=Tuning)


Locate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Basis(NamedTuple):
    """The state of each place in a vector, and a maker of the inverse, states -> (places, factors).

    A state's component in the operator's own vector is vector[place] × factor. One outside has the place -1.
    """

    states_at: Callable[[np.ndarray], np.ndarray]
    locator: Callable[[], Locate]


class VectorSpace(NamedTuple):
    """`product` multiplies whole vectors by a matrix that is similar to A / exp(log_scale)."""

    dimension: int
    product: Product
    transposed: Product | None  # None if the matrix is Hermitian
    describe: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # vectors -> states, A's own vectors
    log_scale: float = 0.0
    coarser: "VectorSpace | None" = None  # of a continuum: the same with half as many cells
    work: float | None = None  # the multiply-adds of one product, if they are far from 50 for each state
    matrix: Any = None  # the same matrix as a SciPy sparse array, which can be balanced and factorised
    dtype: type | None = None  # of its vectors, if that is not the family's
    expectations: Mapping[str, Measure] | None = None  # the family's, in the basis of `product`
    responses: Mapping[str, tuple[Measure, Measure]] | None = None  # the first and second order of each
    in_layers: bool = False  # it is a transfer matrix, whose responses are those of ln λ
    labels: Callable[[np.ndarray], list[Labels]] | None = None  # of its eigenvectors, as rows
    basis: Basis | None = None  # for the family's `labelling`


class LocalSum(Protocol):
    """A sum of terms, in the basis in which the user wrote it."""

    dtype: type
    max_entries: int  # of a column; 1 if it is diagonal

    def columns(self, states: np.ndarray) -> Iterator[Any]:
        """Batches (first, ends, rows, values), each overwritten by the next. A column's diagonal is first."""


class Perturbed(NamedTuple):
    """A real part of the O of a response: the imaginary one, or the real one."""

    first: LocalSum
    imaginary: bool
    second: LocalSum | None  # the second order, which goes with one of a response's parts


class Pace(NamedTuple):
    """How an excursion for one part of a response jumps. See solver/excursions.py."""

    propagator: Propagator  # it does not measure, but may give the integrals of O along its paths
    # Given ln(growth) of that jump, one that ends at a uniformly random time within it.
    part_way: Callable[[float], Propagator] | None = None
    # If O only hops as the walk does: the second order, less what the hops' own variance holds of it.
    beyond_hops: LocalSum | None = None


class Observable(NamedTuple):
    centres: np.ndarray
    bins: Callable[[np.ndarray], np.ndarray]  # rows -> [0, n]: each one's bin, as a float


class Family(ABC, Generic[OwnTuning]):
    """One operator as the rest of mpimc sees it. Subclass it as `class Mine(Family, serves=MyOperator)`."""

    tuning_type: type[OwnTuning]
    definition: str  # the checker's name for what defines the matrix, such as "column"
    which = "magnitude"  # or "lowest" or "highest"
    shift = 0.0  # "magnitude" is the distance from it
    dtype: type = float
    symmetric = False  # whether its vector space is Hermitian
    takes_block_bits = False
    has_symmetries = False  # that the user chose, to narrow the space
    sector_name = "the whole space"  # or in words, what a start and symmetries have narrowed it to
    pilot_states = 0  # its pilot solves a space of up to so many states whole, so those are never sampled
    step_noise = 1.0  # about the relative error of an eigenvalue after the work of one usual particle step
    buffers = 1.0  # how many times more memory its jump needs than one arrival for each particle

    # What a built-in model knows beyond its operator's keywords.
    closed_form: ClosedForm | None = None
    small: Operator | None = None  # stands in for it in checks
    sector_size: int | None = None  # how many states the start reaches
    numbers_states = False  # whether results give a state of two-state sites as the number with those bits
    needs_histograms = True  # False if a run may go without them, in a basis with milder signs
    discretised: Callable[[int], Callable[..., np.ndarray]] | None = None  # cells -> a continuum's product

    # A scan hands the tuning that one point's job has `learnt` to the next, as its `neighbour`.
    learnt: Tuning | None = None
    neighbour: OwnTuning | None = None

    _served: ClassVar[dict[type, type["Family"]]] = {}

    def __init_subclass__(cls, serves: type[Operator] | None = None) -> None:
        super().__init_subclass__()
        if serves is not None:
            Family._served[serves] = cls

    def __init__(self, operator: Any) -> None:
        self.operator, self.space = operator, operator._space
        self.source: dict[str, Any] = {}  # how mpimc.models can build it again

    @abstractmethod
    def fingerprint(self) -> str:
        """A `digest` that changes when the matrix does, to refuse a resume with another operator."""

    @abstractmethod
    def tune(self, settings: Settings, tuning: OwnTuning | None, team: Team) -> OwnTuning:
        """Collective. The pilot's next stage: a short one, since a job that stops loses the one in hand."""

    @abstractmethod
    def propagator(self, tuning: OwnTuning) -> Propagator:
        """The jump. With a tuning of defaults it samples the plain matrix."""

    def earlier_fingerprint(self) -> str:
        """The one that a file of format 1 or 2 has for the same input."""
        return self.fingerprint()

    def was_misread(self) -> bool:
        """Whether the releases that wrote those formats may have solved another problem for this input."""
        return False

    def removes_phases(self) -> bool:
        """Whether it samples in a basis of phases. The particles of formats 1 and 2 are never in one."""
        return False

    def structure(self) -> Structure:
        """What the verdict may take for granted. It is asked once, on rank 0, when the pilot has ended."""
        return Structure()

    def tests(self, tuning: OwnTuning, propagator: Propagator) -> Tests:
        """The subspace method's test functions."""
        assert tuning.tests is not None
        return tuning.tests.on(self.space)

    def trial_functions(self, tuning: OwnTuning, tests: Tests) -> Tests:
        """The k functions f for which ψ1 f is close to each right eigenvector. The first is not used."""
        return tests

    def groupings(self) -> Tests:
        """The paper method's test functions."""
        return Groupings.given_in(self.space)

    @abstractmethod
    def random_states(self, first: int, count: int, stream: Stream) -> np.ndarray:
        """The paper method's start, for the particles from global index `first`."""

    def complex_part(self) -> str | None:
        """In words, what keeps a run from taking the matrix as a real one."""
        return "complex elements" if self.dtype is complex else None

    def expectations(self) -> Mapping[str, LocalSum]:
        """The sums of terms whose expectation values are wanted."""
        return {}

    def fermions(self) -> LatticeFermions | None:
        """The operator in that form, if it has signs and nothing that is asked of it needs the sites."""
        return None

    def responses(self) -> Mapping[str, list[Perturbed]]:
        """The perturbations whose responses are wanted."""
        return {}

    def clock(self, tuning: OwnTuning) -> tuple[float, int]:
        """The Δt of a jump in continuous time, and the layers in one of a transfer matrix. Otherwise 0."""
        return 0.0, 0

    def bare_propagator(self, tuning: OwnTuning) -> Propagator:
        """The same jump, without the cost of measuring in it."""
        return self.propagator(tuning)

    def pace(self, tuning: OwnTuning, name: str, part: Perturbed) -> Pace:
        return Pace(self.bare_propagator(tuning))

    def basis_signs(self, states: np.ndarray) -> np.ndarray:
        """Each state's sign in the basis of a run, ±1, or 0 for a state outside the run's space."""
        return np.ones(len(states))

    @functools.cached_property
    def labelling(self) -> Labelling | None:
        """The quantum numbers of an operator on sites. A built-in model assigns its own."""
        return None

    def kets(self, of_particles: Kets, propagator: Propagator) -> Kets:
        """Functions in the user's basis, from the same in that of a run's particles."""

        def kets(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, logs = of_particles(states)
            signs = 1 if propagator.signs is None else propagator.signs(states)
            return values * np.where(self.basis_signs(states), signs, np.nan), logs

        return kets

    def samples_first_vector(self, tuning: OwnTuning) -> bool:
        """Whether a run's start is the true first vector times each of the test functions."""
        return False

    def shown(self, states: np.ndarray) -> np.ndarray:
        """States as a result gives them."""
        return (IndexSpace(self.space.dimension, {}) if self.numbers_states else self.space).for_user(states)

    def unshown(self, states: np.ndarray) -> np.ndarray:
        """The inverse of `shown`."""
        return (IndexSpace(self.space.dimension, {}) if states.dtype == np.int64 else self.space).from_user(
            states
        )

    def observables(self) -> dict[str, Observable]:
        """What each eigenvector is projected on."""

        def observable(name: str, function: Any, centres: Any) -> Observable:
            def bins(rows: np.ndarray) -> np.ndarray:
                found = self.space.evaluate(name, rows, function)
                if not 0 <= found.min() <= found.max() < len(centres):
                    raise InputError(f"{name} gave a bin outside 0 to {len(centres) - 1}")
                return found

            return Observable(np.array(centres, float), bins)

        return {
            name: observable(f"histogram {name!r}", h.bin, h.centres)
            for name, h in self.operator.histograms.items()
        }

    @abstractmethod
    def vector_space(self, budget: Budget) -> VectorSpace:
        """For `mpimc.exact`. Raises InputError as soon as it is clear that vectors will not fit."""

    @abstractmethod
    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        """At most so many states on which the definition is sound, and in words which they are."""

    @abstractmethod
    def checks(self, states: np.ndarray) -> Iterator[Check]:
        """Tests on those states that the operator's parts agree with each other."""


def family_of(operator: Any) -> Family:
    """Raises InputError for anything that is not an operator."""
    if not isinstance(operator, Operator):
        advice = "build one, as in mpimc.model('ising2d', size=16)"
        raise InputError(f"expected an operator, not a {type(operator).__name__}; {advice}")
    if operator._family is None or operator._family.operator is not operator:  # or a copy of another
        kind = next(kind for kind in type(operator).__mro__ if kind in Family._served)
        operator._family = Family._served[kind](operator)
    return operator._family


def rounded_digest(arrays: Iterable[np.ndarray], values: np.ndarray, single: type, label: str = " ") -> str:
    """With `values` in `single` precision, so that another machine's rounding does not count.

    Values beyond its range add a second digest. Format 1 has only the first, so `matches` takes that too.
    """
    size, limits = abs(values).max(initial=0), np.finfo(np.float32)
    with np.errstate(over="ignore"):
        first = digest([*arrays, values.astype(single)], label)
    if size == 0 or float(limits.tiny) < size < float(limits.max):
        return first
    return first + digest([(values / size).astype(single), np.log(size).astype(np.float32)])


def matches(family: Family, stored: str) -> bool:
    return family.fingerprint().startswith(stored) or family.earlier_fingerprint() == stored


def digest(arrays: Iterable[np.ndarray], label: str = " ") -> str:
    hashed = hashlib.sha256(label.encode())
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).tobytes())
    return hashed.hexdigest()
