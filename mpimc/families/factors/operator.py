"""A transfer matrix, given as a product of local factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpimc import parsing
from mpimc.families.factors.factor import Layer
from mpimc.families.factors.reading import checked_layers, checked_starts
from mpimc.interface.operator import Operator
from mpimc.sites.labels.permutations import permutations_of
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import Symmetry, sector_of
from mpimc.sites.terms.expectations import expectation_tables
from mpimc.sites.terms.perturbations import perturbations
from mpimc.states.space import MAX_WORDS, SiteSpace, bits_for

MAX_SITE_STATES = 64


@dataclass(kw_only=True, eq=False)
class LayeredOperator(Operator):
    """What FactorOperator and its fronts share."""

    sites: int
    symmetries: Sequence[Symmetry] = ()
    labels: Mapping[str, Symmetry | Sequence[Symmetry]] | None = None
    expectations: Mapping[str, Any] | None = None
    responses: Mapping[str, Any] | None = None

    _space: SiteSpace = field(init=False, repr=False)
    _layers: list[Layer] = field(init=False, repr=False)
    _starts: np.ndarray | None = field(default=None, init=False, repr=False)  # rows of site states

    def _set_space(self, site_states: int) -> None:
        most = 64 * MAX_WORDS // bits_for(site_states)
        self.sites = parsing.parse("sites", parsing.count(1, most), self.sites)
        self._space = SiteSpace(self.sites, site_states, vars(self))
        self._sector = sector_of(self.symmetries, self.sites, site_states)
        self._labels = permutations_of(self.labels, self._space)
        self._expectations = expectation_tables(self.expectations, self._space)
        self._responses = (
            {} if self.responses is None else perturbations(self.responses, Orbits(self._sector, self._space))
        )


@dataclass(kw_only=True, eq=False)
class FactorOperator(LayeredOperator):
    """A transfer matrix. Each layer's element between a new and an old row of sites is a product of factors.

    sites:        how many a row has. They are drawn in this order, so number neighbours closely.
    site_states:  how many states a site has, counted from 0.
    layers:       lists of factors (new_sites, old_sites, table). A table has an axis for each new site, and
                  then for each old one. It may hold zeros and negative numbers. The first layer acts first,
                  and the eigenvalues are those of the whole product.
    start:        a state for each site, or several such lists. The space is then what they can reach.
    symmetries:   mpimc.Symmetry objects, which narrow the space to one sector.
    labels:       mpimc.Symmetry objects by name, whose eigenvalue is reported for each level.
    expectations: {name: [(sites, matrix), ...]}, sums of terms to average in each eigenpair.
    responses:    the same, for sums O. Each gives d² ln λ/dh² of the product times exp(hO).

    A ring of four Ising spins:

    >>> import mpimc, numpy as np
    >>> bond = np.exp(0.4 * np.array([[1, -1], [-1, 1]]))
    >>> within = [((x, (x + 1) % 4), (), bond) for x in range(4)]
    >>> between = [((x,), (x,), bond) for x in range(4)]
    >>> ring = mpimc.FactorOperator(sites=4, layers=[within + between])
    >>> mpimc.exact(ring).eigenvalues.round(3)
    array([35.601, 26.417])
    """

    site_states: int = 2
    layers: Sequence[Sequence[tuple[Sequence[int], Sequence[int], Any]]] = field(repr=False)
    start: Sequence[int] | Sequence[Sequence[int]] | np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.site_states = parsing.parse("site_states", parsing.count(2, MAX_SITE_STATES), self.site_states)
        self._set_space(self.site_states)
        self._layers = checked_layers(self.layers, self.sites, self.site_states)
        self.layers = self._layers  # what was given may have been an iterator
        if self.start is not None:
            self._starts = checked_starts(self.start, self._layers, self.sites, self.site_states)
