"""Labels and responses for the blind studies."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
from blind.large import chains, strips
from blind.large.solvable import Solvable
from blind.sums import X, Z, ring

import mpimc
from mpimc.interface.family import family_of

FLIP = mpimc.Symmetry(states=[1, 0])
_STEP = 1e-3  # of a second difference
PRECISION = 1e-4  # of that, relative to its value


def with_labels(operator):
    """A small problem, with a momentum and a flip as far as it has them."""
    if getattr(operator, "labels", True) is None:
        step = mpimc.Symmetry(sites=np.roll(range(operator.sites), -1))
        for label in ({"momentum": [step]}, {"flip": FLIP}):
            with contextlib.suppress(mpimc.InputError):
                labelled = dataclasses.replace(operator, labels=(operator.labels or {}) | label)
                family_of(labelled)  # which tries the symmetries of factors
                operator = labelled
    return operator


def with_response(operator, random):
    """To random fields, or for half of the sums of terms to random changes of some of those terms."""
    if getattr(operator, "symmetries", True) or not hasattr(operator, "responses"):
        return operator
    sizes = operator._space.sizes
    terms = [((x,), np.diag(random.normal(size=size))) for x, size in enumerate(sizes)]
    own = getattr(operator, "terms", None)
    if isinstance(own, list) and all(isinstance(term, tuple) for term in own) and random.random() < 0.5:
        terms = [(sites, random.normal() * matrix) for sites, matrix in own[:: random.choice([1, 3])]]
    return dataclasses.replace(operator, responses={"response": terms})


def label_counts(found, values, errors, labels, in_logs=False):
    """(labelled reliable levels, those that no true level within their errors is labelled like)."""
    shown = [n for n in np.flatnonzero(found.reliable) if found.labels[n]]
    own, noise = (found.log_abs, found.relative_errors) if in_logs else (found.eigenvalues, found.errors)
    near = abs(own[:, None] - values) <= 4.5 * np.hypot(noise[:, None], errors)
    agrees = [[all(true.get(k, x) == x for k, x in each.items()) for true in labels] for each in found.labels]
    return len(shown), sum(bool(near[n].any()) and not (near[n] & agrees[n]).any() for n in shown)


class Measurable(NamedTuple):
    """A large problem. It has no disguise, which would hide its symmetries from a Symmetry."""

    problem: Solvable
    symmetries: dict
    labels: list  # of its levels
    perturbation: list
    response: float

    def operator(self):
        asked = {"labels": self.symmetries, "responses": {"response": self.perturbation}}
        return dataclasses.replace(self.problem.operator(), **asked)


def _curvature(problem_at):
    return float(np.dot([1, -2, 1], [problem_at(h).levels[0] for h in (-_STEP, 0, _STEP)]) / _STEP**2)


def perturbed_ring(random, sites):
    """A clean Ising ring above its critical field, and random changes of its fields or of its bonds."""
    field, changes, of_fields = random.uniform(1.1, 1.6), random.normal(size=sites), random.random() < 0.5

    def problem_at(h):
        fields, bonds = field + h * changes * of_fields, 1 + h * changes * (not of_fields)
        couplings, corner = np.diag(fields) - np.diag(bonds[:-1], 1), bonds[-1] * np.eye(sites, k=1 - sites)
        levels = [chains._majorana_levels(couplings + parity * corner, parity) for parity in (1, -1)]
        return chains._ising(fields, bonds, np.sort(levels, axis=None)[:2])

    places = [((x,), X) if of_fields else (pair, np.kron(Z, Z)) for x, pair in enumerate(ring(sites))]
    return Measurable(
        problem_at(0),
        {"momentum": [mpimc.Symmetry(sites=np.roll(range(sites), -1))], "flip": FLIP},
        [{"momentum": [0], "flip": parity} for parity in (1, -1)],
        [(where, -change * matrix) for (where, matrix), change in zip(places, changes, strict=True)],
        _curvature(problem_at),
    )


def perturbed_strip(random, sites):
    """An Ising strip with random bonds above its critical temperature, and changes of those in a layer."""
    sites, coupling = min(sites, 128), random.uniform(0.25, 0.4)
    within, between = (coupling * random.uniform(0.8, 1.2, n) for n in (sites - 1, sites))
    changes = random.normal(size=sites - 1)

    def problem_at(h):
        return strips._ising_strip(random, within + h * changes, between, 2, 2)

    terms = [(pair, change * np.kron(Z, Z)) for pair, change in zip(ring(sites), changes, strict=False)]
    return Measurable(
        problem_at(0), {"flip": FLIP}, [{"flip": 1}, {"flip": -1}], terms, _curvature(problem_at)
    )


LARGE = [perturbed_ring, perturbed_strip]
