"""The built-in Hamiltonians, each a sum of terms on a lattice or a graph. Spin state 1 is down."""

import dataclasses
import math
from typing import Any

import numpy as np

from mpimc.compiled import inlined
from mpimc.errors import InputError
from mpimc.families.terms.fillings import MOST_STARTS, fillings
from mpimc.families.terms.operator import TermOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import Histogram
from mpimc.models import free_fermions, sectors
from mpimc.models.correlations import Order, usual_expectations
from mpimc.models.geometry import Geometry, lattice
from mpimc.models.responses import Hop, stiffness, susceptibility
from mpimc.sites.symmetry import Symmetry
from mpimc.sites.terms.algebra import site_operator
from mpimc.states.space import UserFunction

_X, _ZZ = np.array([[0.0, 1.0], [1.0, 0.0]]), np.outer([1.0, -1.0], [1.0, -1.0])
_EXCHANGE = np.array([[0, 0, 0, 0], [0, 0, 0.5, 0], [0, 0.5, 0, 0], [0, 0, 0, 0]])  # SˣSˣ + SʸSʸ
_FLIP = Symmetry(states=[1, 0])


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Shared:
    """The options that all three take."""

    size: int | str | None = None
    lattice: str | None = None
    boundary: str | None = None
    graph: Any = None
    start: str | None = None
    momentum: int | str | None = None
    flip: int | None = None
    expectations: bool = False
    responses: bool = False

    def measured(
        self, geometry: Geometry, order: Order, hop: Hop | None = None, **more: Any
    ) -> dict[str, Any]:
        """The operator's keywords. `hop` is for a model that conserves a count; `more` are averaged."""
        keywords = {"expectations": more | usual_expectations(geometry, order)} if self.expectations else {}
        if self.responses:
            twisted = stiffness(geometry, hop) if hop else {}
            keywords["responses"] = susceptibility(geometry, order, of_energy=True) | twisted
        return keywords

    def geometry(self) -> Geometry:
        geometry = lattice(self.lattice, self.size, self.boundary, graph=self.graph)
        if not len(geometry.pairs):
            lack = "the graph has no edges" if self.size is None else f"size {self.size} has no bond"
            raise InputError(f"{lack}: a model needs at least 2 sites that are joined")
        return geometry

    def operator(self, geometry: Geometry, counts: str | None, size: int, **keywords: Any) -> TermOperator:
        """`counts` names the conserved counts that the model fixes, and `size` states have them."""
        operator = TermOperator(**keywords)
        family = family_of(operator)
        family.numbers_states = True
        if self.start is not None and counts is not None:
            counts = f"what {self.start} reaches at {counts}" if geometry.components().any() else counts
        family.sector_name = sectors.sector_name(counts, self.momentum, self.flip)
        if self.start is None or not geometry.components().any():
            family.sector_size = size
        if self.graph is not None:
            family.source["read"] = str(geometry)
        return operator


def tfim(field: float, **shared: Any) -> TermOperator:
    """H = -Σ σᶻσᶻ - Γ Σ σˣ, with every spin rotated about z if that makes Γ positive."""
    if field == 0:
        raise InputError("tfim needs a field that is not 0: without one no spin ever flips")
    options = _Shared(**shared)
    geometry = options.geometry()
    sites = geometry.sites
    symmetries = sectors.translations(geometry, options.momentum) + sectors.spin_flip(
        options.flip, states=[1, 0]
    )
    down = _weighted_count(np.ones(sites, int))
    operator = options.operator(
        geometry,
        None,
        2**sites,
        sites=sites,
        terms=[((x, y), -weight * np.diag(_ZZ.ravel())) for x, y, weight in geometry.weighted_bonds()]
        + [((x,), -abs(field) * _X) for x in range(sites)],
        start=None if options.start is None else sectors.start_digits(options.start, sites),
        symmetries=_rotated(symmetries, np.full(sites, field < 0), np.zeros(sites, int)),
        **options.measured(geometry, Order("magnetisation", [1.0, -1.0])),
        groupings=_majority(down, sites),
        histograms={
            "magnetisation": Histogram(lambda state: sites - down(state), range(-sites, sites + 1, 2))
        },
    )
    sectors.label(operator, sectors.steps(geometry), _FLIP, np.full(sites, field < 0), spins=False)
    if geometry.periodic == (True,) and not symmetries:
        family_of(operator).closed_form = free_fermions.transverse_ising(sites, abs(field))
    return operator


def heisenberg(sz: float | None = None, **shared: Any) -> TermOperator:
    """H = Σ S·S at one Sᶻ, by default the smallest, with sublattice 0 rotated about z (Marshall's signs)."""
    options = _Shared(**shared)
    geometry = options.geometry()
    sites, sublattices = geometry.sites, geometry.sublattices()
    if options.start is None:
        down = sites // 2 if sz is None else sectors.down_spins(sz, sites)
        starts = np.vstack([_fillings(geometry, down, first) for first in (1, 0)])
    else:
        starts = sectors.start_digits(options.start, sites)[None]
        down = int(starts.sum())
        if sz is not None and down != sectors.down_spins(sz, sites):
            raise InputError(f"the start has {sectors.sz_name(sites / 2 - down)}, not {sz:g}")
    # The bond that closes an odd ring keeps its sign, so that the rotated ring cannot be translated.
    rotates = geometry.is_bipartite() or (len(geometry.sides) == 1 and options.momentum is None)
    rotated = (sublattices == 0) & rotates
    exchanges = [np.diag(_ZZ.ravel()) / 4 + sign * _EXCHANGE for sign in (1, -1)]
    symmetries = sectors.translations(geometry, options.momentum) + sectors.spin_flip(
        options.flip, states=[1, 0]
    )
    unlike_neel = _weighted_count(2 * sublattices - 1, int((sublattices == 0).sum()))

    def hop(x: int, y: int, factor: complex) -> Any:
        return (x, y), factor * (-1) ** int(rotated[x] != rotated[y]) * np.triu(_EXCHANGE)

    operator = options.operator(
        geometry,
        sectors.sz_name(sites / 2 - down),
        math.comb(sites, down),
        sites=sites,
        terms=[
            ((x, y), weight * exchanges[int(rotated[x] != rotated[y])])
            for x, y, weight in geometry.weighted_bonds()
        ],
        start=starts,
        symmetries=_rotated(symmetries, rotated, starts[0]),
        **options.measured(geometry, Order("magnetisation", [0.5, -0.5], staggered=True), hop),
        groupings=_majority(_weighted_count(1 - 2 * sublattices, int(sublattices.sum())), sites),
        histograms={"staggered magnetisation": Histogram(unlike_neel, np.arange(sites + 1) - sites / 2)},
    )
    sectors.label(
        operator, sectors.steps(geometry), _FLIP if 2 * down == sites else None, rotated, spins=True
    )
    return operator


def hubbard(
    interaction: float, up: int | None, down: int | None, sz: float | None = None, **shared: Any
) -> TermOperator:
    """H = -Σ (c†c + h.c.) + U Σ n↑n↓. Orbital x is spin up on site x, and orbital sites + x spin down."""
    options = _Shared(**shared)
    geometry = options.geometry()
    sites = geometry.sites
    starts = None if options.start is None else _orbitals(options.start, sites)
    up, down = _electrons(sites, up, down, sz, starts)
    if starts is None:
        ups, downs = (
            np.vstack([_fillings(geometry, count, first) for first in (0, 1)]) for count in (up, down)
        )
        if len(ups) * len(downs) > MOST_STARTS:
            raise InputError("the graph falls into too many parts; share out the electrons with --start")
        starts = np.hstack([np.repeat(ups, len(downs), axis=0), np.tile(downs, (len(ups), 1))])
    create, remove, count = map(site_operator, ("c+", "c", "n"))
    hops = [
        -weight * create(spin + target) * remove(spin + source)
        for x, y, weight in geometry.weighted_bonds()
        for source, target in ((x, y), (y, x))
        for spin in (0, sites)
    ]
    stagger = 1 - 2 * geometry.sublattices()

    def double_occupancy(state: np.ndarray) -> int:
        total = 0
        for x in range(sites):
            total += state[x] * state[sites + x]
        return total

    def hop(x: int, y: int, factor: complex) -> Any:
        return [-factor * create(spin + y) * remove(spin + x) for spin in (0, sites)]

    doubles = {"double occupancy": [count(x) * count(sites + x) / sites for x in range(sites)]}
    spins = Order("magnetisation", [0, 0.5], staggered=True, copies=(1, -1))
    operator = options.operator(
        geometry,
        f"{up} up and {down} down",
        math.comb(sites, up) * math.comb(sites, down),
        sites=2 * sites,
        terms=hops + [interaction * count(x) * count(sites + x) for x in range(sites)],
        start=starts,
        symmetries=sectors.translations(geometry, options.momentum, copies=2)
        + sectors.spin_flip(options.flip, sites=np.roll(np.arange(2 * sites), sites)),
        **options.measured(geometry, spins, hop, **doubles),
        histograms={
            "double occupancy": Histogram(double_occupancy, range(min(up, down) + 1)),
            "staggered magnetisation": Histogram(
                _weighted_count(np.r_[stagger, -stagger], sites), np.arange(-sites, sites + 1) / 2
            ),
        },
    )
    swap = Symmetry(sites=np.roll(np.arange(2 * sites), sites))
    sectors.label(operator, sectors.steps(geometry, copies=2), swap if up == down else None, None, spins=True)
    family_of(operator).source["options"] = {"up": up, "down": down}
    family_of(operator).needs_histograms = False
    return operator


def _orbitals(start: str, sites: int) -> np.ndarray:
    """From a digit for each orbital, or for each site: 0 is empty, 1 up, 2 down and 3 both."""
    if len(start) == 2 * sites:
        return sectors.start_digits(start, 2 * sites)[None]
    digits = sectors.start_digits(start, sites, 4)
    return np.r_[digits & 1, digits >> 1][None]


def _electrons(
    sites: int, up: int | None, down: int | None, sz: float | None, starts: Any
) -> tuple[int, int]:
    """What is not given follows from the start, from Sᶻ, or else from half filling."""
    if starts is not None:
        found = starts.reshape(2, sites).sum(axis=1).tolist()
    elif sz is None:
        found = [(sites + 1) // 2, sites // 2]
    elif up is None and down is None:
        found = [sites - sectors.down_spins(sz, sites), sectors.down_spins(sz, sites)]
    else:
        found = [(down or 0) + round(2 * sz), (up or 0) - round(2 * sz)]
    counts = found[0] if up is None else up, found[1] if down is None else down
    if (starts is not None and list(counts) != found) or sz not in (None, (counts[0] - counts[1]) / 2):
        raise InputError("up, down, sz and start contradict each other; give fewer of them")
    if not 0 <= min(counts) <= max(counts) <= sites:
        raise InputError(f"{sites} sites hold at most {sites} electrons of each spin, and at least 0")
    return counts


def _fillings(geometry: Geometry, count: int, first: int) -> np.ndarray:
    """Particles spread evenly, and as far as they can be on sublattice `first`."""
    spread = np.arange(geometry.sites) * (math.sqrt(5) - 1) / 2 % 1
    return fillings(count, geometry.components(), np.lexsort([spread, geometry.sublattices() != first]))


def _rotated(symmetries: list[Symmetry], rotated: np.ndarray, state: np.ndarray) -> list[Symmetry]:
    """The same sectors after each down spin on a rotated site has got a factor -1.

    A symmetry then gains a sign, which is the same for every state of the space: this one will do.
    """

    def sign(symmetry: Symmetry) -> int:
        turned = state if symmetry.states is None else np.take(symmetry.states, state)
        arrivals = rotated if symmetry.sites is None else np.take(rotated, symmetry.sites)
        return (-1) ** int(state[rotated].sum() + turned[arrivals].sum())

    return [dataclasses.replace(each, eigenvalue=each.eigenvalue * sign(each)) for each in symmetries]


def _weighted_count(weights: np.ndarray, offset: int = 0) -> UserFunction:
    @inlined
    def count(state: np.ndarray) -> int:
        total = offset
        for x in range(len(weights)):
            total += weights[x] * state[x]
        return total

    return count


def _majority(count: UserFunction, sites: int) -> UserFunction:
    """The paper method's groupings: whether the count is below or above half of the sites."""
    return lambda state: 0 if 2 * count(state) < sites else 1 if 2 * count(state) > sites else -1
