"""Coordinates that are not learnt: the user's tests, and conserved parities, which no local feature shows."""

import dataclasses

import numpy as np

from mpimc.functions.local_features import LocalFeatures
from mpimc.functions.site_functions import SiteFunctionsForm
from mpimc.pilot.search.chain import Chain
from mpimc.pilot.search.coordinates import Coordinates
from mpimc.sites.graph import Relabelling
from mpimc.states.space import SiteSpace


def with_user_tests(coordinates: Coordinates, space: SiteSpace, states: np.ndarray) -> Coordinates:
    """As one more level, which counts as a typical one."""
    values = space.evaluate("tests", states)
    extended = with_zeros(coordinates, len(values), float(np.median([*coordinates.rates[:8], 1.0])))
    scales = np.sqrt((values**2).mean(axis=1))
    user_weights = np.pad(np.diag(1 / np.where(scales > 0, scales, 1)), ((0, 0), (len(coordinates.rates), 0)))
    return dataclasses.replace(extended, form=dataclasses.replace(extended.form, user_weights=user_weights))


def with_parities(coordinates: Coordinates, chain: Chain, features: LocalFeatures) -> Coordinates:
    count, q = len(chain.parting), chain.graph.space.site_states
    extended = with_zeros(coordinates, count, 0.0)
    on_sites = (chain.parting @ features.contrasts.T / q).reshape(count, -1).T
    extended.form.weights[: len(on_sites), -count:] = on_sites
    extended.form.offsets[-count:] = chain.parting.mean(axis=2).sum(axis=1)
    extended.form.alternates[-count:] = True
    return extended


def with_zeros(coordinates: Coordinates, count: int, rate: float) -> Coordinates:
    """With a level of so many coordinates that are 0."""
    form, dimension = coordinates.form, len(coordinates.rates) + count
    return Coordinates(
        form=SiteFunctionsForm(
            supports=form.supports,
            weights=np.pad(form.weights, ((0, 0), (0, count))),
            user_weights=np.pad(form.user_weights, ((0, 0), (0, count))),
            offsets=np.pad(form.offsets, (0, count)),
            alternates=np.pad(form.alternates, (0, count)),
            monomials=np.arange(dimension)[:, None],
            coefficients=np.eye(dimension),
        ),
        levels=np.pad(coordinates.levels, (0, count), constant_values=coordinates.levels.max(initial=-1) + 1),
        rates=np.pad(coordinates.rates, (0, count), constant_values=rate),
        in_sector=np.pad(coordinates.in_sector, (0, count)),
    )


class GivenCoordinates:
    """How symmetries act on the given coordinates, which only trying them on states can tell."""

    def __init__(self, coordinates: Coordinates, space: SiteSpace, states: np.ndarray) -> None:
        form = coordinates.form
        self.numbers = np.flatnonzero(form.alternates | form.user_weights.any(axis=0))
        self._functions = form.combined(form.coefficients[:, self.numbers]).trimmed(space).on(space)
        self._space, self._states, self._values = space, states, self._functions(states)
        self._same_level = coordinates.levels[self.numbers, None] == coordinates.levels[self.numbers]

    def turn(self, relabelling: Relabelling) -> tuple[np.ndarray, bool]:
        """The matrix that best gives their values on the states' images, and whether it is exact."""
        if not len(self.numbers):
            return np.empty((0, 0)), True
        images = self._functions(self._space.pack(relabelling.apply(self._space.for_user(self._states))))
        turn = np.linalg.lstsq(self._values.T, images.T)[0].T * self._same_level
        return turn, bool(np.allclose(turn @ self._values, images, atol=1e-6))
