"""One step of the guide's fit, by least-squares temporal differences.

With the exact guide every walker's weight grows alike. So the fit seeks the coefficients θ with which no
derivative φ = ∂ ln g / ∂θ predicts a step's gain of weight. A change δθ adds δθ · (φ(y) - φ(x)) to the gain
of a step from x to y, so Newton's step solves

    Σ φ(x) [gain + δθ · (φ(y) - φ(x))] = 0.

For a Hamiltonian the solution has about the lowest variational energy. For a generator this is policy
iteration.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mpimc.functions.guide import Guide
from mpimc.functions.rows import SCORE_UNIT
from mpimc.parallel.team import Team
from mpimc.particles.lanes import LANES
from mpimc.pilot.guide.gains import Groups
from mpimc.pilot.guide.ties import Ties
from mpimc.pilot.subpopulations import Trajectories, joined, own_part

_PRIOR_STEPS = 4.0  # as if so many steps had shown each term to be right, which holds it still on rare states
_MOST_RESOLVED = 300  # parameters that are solved for at once; more would be fitted to the sample's noise
_LARGEST_STEP = 0.5  # the root mean square change of ln(weight factor), for each site that a step changes
_MOST_RIDGE = 100.0  # times a parameter's information
_ITERATIONS = 6  # They settle the parameters that matter most, and leave the others' noise alone.


class Steps(NamedTuple):
    """Arrays are [step, walker], in subpopulations of 64. A dead end has its parent as its arrival."""

    parents: np.ndarray
    arrivals: np.ndarray
    gains: np.ndarray
    groups: Groups
    horizon: float  # in steps. Slower modes are taken to be this slow, since the sample hardly sees them.
    reversible: bool

    @classmethod
    def along(cls, trajectories: Trajectories, groups: Groups, horizon: float, reversible: bool) -> "Steps":
        parents, logs = trajectories.parents, trajectories.logs
        arrivals = np.where(np.isfinite(logs)[..., None], trajectories.arrivals, parents)
        return cls(parents, arrivals, groups.gains(logs), groups, horizon, reversible)


def newton_step(before: np.ndarray, after: np.ndarray, steps: Steps) -> np.ndarray:
    """δθ, from the derivatives [parameter, step, walker] at the parents and at the arrivals."""
    own, changes = (
        each.reshape(len(before), steps.gains.size) for each in (steps.groups.centred(before), after - before)
    )
    varies = np.ptp(before.reshape(own.shape), axis=1) > 0
    own, changes, step = own[varies], changes[varies], np.zeros(len(before))
    # In a steady state this Dirichlet form is the symmetric part of -Σ φ(x) (φ(y) - φ(x)), with less noise.
    matrix = (changes @ changes.T).astype(float) / 2 + (own @ own.T).astype(float) / steps.horizon
    if not steps.reversible:
        drift = own @ changes.T / 2
        matrix += drift.T - drift
    # The second part of the ridge is what single precision may have lost.
    matrix += np.diag(_PRIOR_STEPS + 1e-5 * matrix.diagonal())
    step[varies] = np.linalg.solve(matrix, own @ steps.gains.ravel())
    return step


class Refit(NamedTuple):
    guide: Guide
    changes: np.ndarray  # of each step's ln(factor)
    whole: bool  # the step did not have to be shortened


def refit(guide: Guide, ties: Ties, steps: Steps, pace: float, team: Team, with_users: bool = True) -> Refit:
    """Collective. Takes the share `pace` of Newton's step. The user's guide is one more term."""
    space, own = guide.space, own_part(team, steps.gains.shape[1])
    ends = [states[:, own].reshape(-1, space.words) for states in (steps.parents, steps.arrivals)]
    shape = len(steps.gains), own.stop - own.start
    labels, resolved = _labels(ties)
    count, signed = len(np.unique(labels)), guide.with_coefficients(ties.signs)
    before, after = (
        joined(team, signed.parts(states, labels[ties.orbits], count).reshape(count, *shape), 2)
        for states in ends
    )
    scale = 0.0
    if with_users and space.functions["guide"] is not None:
        users = [space.evaluate("guide", each.reshape(-1, space.words)) for each in steps[:2]]
        scale = 1 / (np.ptp(users[1]) or 1.0)
        rows = [(scale * (each - users[0].mean())).reshape(1, *steps.gains.shape) for each in users]
        before, after = (
            np.concatenate(both, dtype=np.float32) for both in zip((before, after), rows, strict=True)
        )
    step = newton_step(before, after, steps)
    parameters, changes = step[labels], np.tensordot(step.astype(np.float32), after - before, 1).astype(float)
    moved = np.mean(space.for_user(steps.parents[0]) != space.for_user(steps.arrivals[0]))
    if not resolved.all():
        rest = steps._replace(gains=steps.groups.centred(steps.gains + changes))
        apart, more = _apart(guide, ties, ~resolved, rest, min(4 * moved, 1) + 1 / steps.horizon, team)
        parameters, changes = parameters + apart, changes + more
    size = np.sqrt(np.mean(changes**2) / max(moved * space.sites, 1 / LANES**2)) / _LARGEST_STEP
    share, form = pace / max(size, 1), guide.form
    strength = form.strength + (share * scale * step[-1] if scale else 0)
    better = guide.with_coefficients(form.coefficients + share * ties.spread(parameters), strength)
    return Refit(better, share * changes, bool(size <= 1))


def _labels(ties: Ties) -> tuple[np.ndarray, np.ndarray]:
    """A label for each parameter, and whether it is its own. Kinds with few parameters are resolved first."""
    sizes = np.bincount(ties.kinds)
    several = np.sort(sizes[sizes > 1])
    resolved = (sizes < several[np.cumsum(several) > _MOST_RESOLVED].min(initial=2**62))[ties.kinds]
    labels = np.where(resolved, -1 - np.arange(len(resolved)), ties.kinds)
    return np.unique(labels, return_inverse=True)[1].astype(np.uint32), resolved


def _apart(
    guide: Guide, ties: Ties, free: np.ndarray, steps: Steps, turnover: float, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. A step for each `free` parameter on its own, and what they add to the steps' ln(factor).

    They are too many for a matrix. `turnover` is about the share of the steps in which one term changes.
    """
    own, words = own_part(team, steps.gains.shape[1]), guide.space.words
    parents, arrivals = (states[:, own].reshape(-1, words) for states in (steps.parents, steps.arrivals))
    gains = steps.gains[:, own]

    def gradient(states: np.ndarray, values: np.ndarray) -> np.ndarray:
        return team.sum(guide.gradient(states, values.ravel())) * SCORE_UNIT

    def effect(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On ln g of each parent, and on each step's ln(factor)."""
        extra = guide.with_coefficients(ties.spread(parameters))
        before = extra(parents).reshape(gains.shape)
        return before, extra(arrivals).reshape(gains.shape) - before

    squares = gradient(parents, np.ones(gains.shape))  # which are the visits, for the windows' entries
    squares[: len(guide.form.pairs)] = steps.gains.size / 16  # a feature is about ±1/2
    information = turnover * np.bincount(ties.orbits, squares)
    odd = np.arange(own.start, own.stop) // LANES % 2
    halves = [free * ties.summed(gradient(parents, gains * half)) for half in (odd, 1 - odd)]
    # Two halves of the subpopulations share the signal of a score, and differ by its noise.
    first, second = (half / np.sqrt(information + _PRIOR_STEPS) for half in halves)
    noise, signal = ((first - second) ** 2).sum(), 4 * (first * second).sum()
    if not noise < _MOST_RIDGE * signal:
        return np.zeros(len(free)), np.zeros(steps.gains.shape)
    ridge = _PRIOR_STEPS + noise / signal * information
    scale = free * (information + ridge) ** -0.5

    def response(direction: np.ndarray) -> np.ndarray:
        before, change = effect(scale * direction)
        held = steps.groups.centred(joined(team, before, 1))[:, own] / steps.horizon
        scores = gradient(arrivals, change / 2) + gradient(parents, held - change / 2)
        return scale * (ties.summed(scores) + ridge * scale * direction)

    matrix = LinearOperator((len(free),) * 2, response, dtype=float)
    step = scale * cg(matrix, scale * (halves[0] + halves[1]), rtol=0.02, maxiter=_ITERATIONS)[0]
    return step, joined(team, effect(step)[1], 1)
