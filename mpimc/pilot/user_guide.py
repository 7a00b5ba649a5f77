"""Fits the strength of a guide that the user gave."""

import numpy as np

from mpimc.functions.polynomials import Polynomial
from mpimc.interface.propagator import Transitions
from mpimc.states.space import StateSpace


def user_guide(space: StateSpace, strength: float, states: np.ndarray) -> Polynomial:
    """The user's ln g times `strength`, less its mean over the states."""
    basis = Polynomial.basis(space, "guide", [[]], [(), (0,)])
    return basis.combined(strength * np.array([[-basis(states)[1].mean()], [1.0]]))


def refit_user_guide(guide: Polynomial, states: np.ndarray, moves: Transitions) -> Polynomial:
    """A Newton step towards the strength at which the weight that leaves a state is unrelated to its ln g."""
    unit = user_guide(guide.space, 1.0, states)
    before, sizes = unit(states)[0], abs(moves.factors)
    response = before[moves.parents] * (before[moves.parents] - unit(moves.arrivals)[0]) @ sizes
    step = before[moves.parents] @ sizes / response if response > 0 else 0.0
    return user_guide(guide.space, guide.coefficients[1, 0] + np.clip(step, -0.5, 0.5), states)
