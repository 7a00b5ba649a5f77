"""The search on walks drawn from dense matrices, whose levels are all known."""

import numpy as np
import pytest
from scipy import linalg
from sums_of_terms import X, Z, all_digits, by_kronecker, numbers_of, ring

import mpimc
from mpimc.interface.propagator import Propagator, Transitions
from mpimc.parallel.team import Team
from mpimc.particles.random import Purpose
from mpimc.pilot.search import Chain, SearchTuning, search_modes
from mpimc.pilot.survey import Survey
from mpimc.settings import Settings
from mpimc.sites.graph import Piece, SiteGraph
from mpimc.sites.symmetry import sector_of
from mpimc.states.space import SiteSpace
from mpimc.trees import from_tree, to_tree

SITES = 8
DIGITS = all_digits(SITES, 2)


class DenseWalk(Propagator):
    def __init__(self, matrix, guide, space):
        guided = guide[:, None] * matrix / guide
        self.space, self.factors = space, guided.sum(axis=0)
        self.steps = (np.cumsum(guided / self.factors, axis=0) + np.arange(len(matrix))).T.ravel()

    def transitions(self, states, stream):
        old = numbers_of(self.space, states)
        new = np.searchsorted(self.steps, old + stream.uniforms(Purpose.JUMP, 0, len(old))) % len(DIGITS)
        return Transitions(np.arange(len(old)), self.space.pack(DIGITS[new]), self.factors[old])

    def jump(self, population, stream, log_scale):
        raise NotImplementedError


class Problem:
    """The jump exp(time × the sum of the terms), under a guide that has only taken a few steps."""

    def __init__(self, terms, time=0.2, tests=None, symmetries=(), start=0, **told):
        self.space = SiteSpace(SITES, 2, {"tests": tests})
        self.matrix = linalg.expm(time * by_kronecker(terms, SITES)).clip(0)
        self.matrix /= np.linalg.norm(self.matrix, 2)
        self.guide = np.linalg.matrix_power(self.matrix, 3).sum(axis=0)
        pieces = [
            Piece(where * 2, np.reshape(matrix, (2,) * 2 * len(where)), (1,) * len(where) + (0,) * len(where))
            for where, matrix in terms
        ]
        self.chain = Chain(
            graph=SiteGraph(self.space, pieces, neutral=0),
            heights=lambda states: self.matrix.diagonal()[numbers_of(self.space, states)],
            survey=Survey(self.space),
            propagator=DenseWalk(self.matrix, self.guide, self.space),
            reversible=np.allclose(self.matrix, self.matrix.T),
            jump_cost=100,
            sector=sector_of(symmetries, SITES, 2),
            **told,
        )
        settled = self.guide * np.linalg.matrix_power(self.matrix, 30)[:, start]
        self.start = self.space.pack(
            DIGITS[np.random.default_rng(0).choice(len(DIGITS), 2000, p=settled / settled.sum())]
        )

    def search(self, eigenpairs):
        tuning = SearchTuning(start_states=self.start)
        while not tuning.searched:  # through its stored form, as a job that stops after every stage
            stored = from_tree(SearchTuning, to_tree(tuning))
            tuning = search_modes(self.chain, Settings(seed=1, eigenpairs=eigenpairs), stored, Team())
        return tuning

    def rates(self):
        sizes = np.sort(abs(np.linalg.eigvals(self.matrix)))[::-1]
        return np.log(sizes[0] / sizes)

    def first_vector(self):
        return np.linalg.matrix_power(self.matrix, 1024).sum(axis=1)

    def fresh_seeds_give(self, tuning):
        """The eigenvalues that a run would see before its seeds had aged at all."""
        states = self.space.pack(DIGITS)
        left = tuning.test_form.on(self.space)(states) * self.guide
        right = (tuning.trial_form.on(self.space)(states) * self.first_vector()).T
        if tuning.sector_basis is not None:
            left, right = tuning.sector_basis.T @ left, right @ tuning.sector_basis.conj()
        values = linalg.eigvals(left @ self.matrix @ right, left @ right)
        return values[np.argsort(-abs(values))]


def ising(couplings, transverse, fields=0.0):
    bonds = [
        (bond, j * np.kron(Z, Z))
        for bond, j in zip(ring(SITES), np.broadcast_to(couplings, SITES), strict=True)
    ]
    return bonds + [((x,), transverse * X + h * Z) for x, h in enumerate(np.broadcast_to(fields, SITES))]


DRIVEN = [
    (bond, np.array([[0, 0, 0, 0], [0, 0, 2, 0], [0, 0, -2, 0], [0, 0, 0, 0.0]])) for bond in ring(SITES)
]
DRIVEN += [((x,), np.array([[-0.4, 0.6], [0.4, -0.6]])) for x in range(SITES)]
RANDOM = np.random.default_rng(5)
KINDS = {
    "critical, with pairs of momenta": (ising(1.0, 1.0), 4),
    "a domain wall that moves round": (ising([1.0] * 7 + [-1.0], 0.5), 4),
    "disorder": (ising(RANDOM.normal(size=SITES), 1.0, 0.3 * RANDOM.normal(size=SITES)), 4),
    "driven, with complex eigenvalues": (DRIVEN, 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_tracks_every_wanted_level_whole(kind):
    terms, eigenpairs = KINDS[kind]
    problem = Problem(terms)
    tuning, exact = problem.search(eigenpairs), problem.rates()
    tracked, values = len(tuning.rates) - 1, abs(problem.fresh_seeds_give(tuning))
    assert tuning.doubts is None
    assert tracked >= eigenpairs and exact[tracked] > 1.01 * exact[tracked - 1]
    assert np.allclose(tuning.rates[:eigenpairs], exact[:eigenpairs], atol=0.1 * exact[tracked])
    assert np.allclose(
        np.log(values[0] / values[:eigenpairs]), exact[:eigenpairs], atol=0.05 * exact[tracked]
    )


def test_a_seed_holds_only_levels_of_its_own_symmetry():
    problem = Problem(ising(1.0, 1.0))
    tuning, exact = problem.search(2), problem.rates()
    # The next odd level at rest has three fermions, after one even level and two waves.
    assert len(tuning.rates) == 3
    assert tuning.rates[2] == pytest.approx(exact[2], rel=0.1)
    assert tuning.trial_rate > 1.5 * exact[2]


@pytest.mark.parametrize("steps", [1, -1])
def test_a_sector_has_the_eigenvalue_of_its_own_momentum_and_not_of_the_opposite_one(steps):
    symmetry = mpimc.Symmetry(
        sites=np.roll(np.arange(SITES), -1), eigenvalue=np.exp(-2j * np.pi * steps / SITES)
    )
    problem = Problem(DRIVEN, symmetries=[symmetry])
    moved = np.eye(len(DIGITS))[:, np.roll(DIGITS, 1, axis=1) @ 2 ** np.arange(SITES)[::-1]]
    sector = linalg.null_space(moved - symmetry.eigenvalue * np.eye(len(moved)))
    exact = max(np.linalg.eigvals(sector.conj().T @ problem.matrix @ sector), key=abs)
    found = problem.fresh_seeds_give(problem.search(1))[0]
    assert abs(exact.imag) > 0.04
    assert abs(found - exact) < 0.02


def starts_apart(tuning, problem, part):
    """Whether a run starts with weight on this part of the space, and can tell it from the rest."""
    there = part[numbers_of(problem.space, tuning.trial_states)]
    values = tuning.test_form.on(problem.space)(tuning.trial_states)[1]
    apart = abs(np.median(values[there]) - np.median(values[~there]))
    return tuning.trial_weights[there, 0].sum() > 1e-3 and apart > 1


def test_a_well_that_the_walk_never_came_to_becomes_a_level():
    problem = Problem(ising(1.0, 0.15, 0.05))
    assert problem.space.for_user(problem.start).sum(axis=1).max() <= SITES / 2
    tuning = problem.search(2)
    assert tuning.doubts is None
    assert tuning.rates[1] == pytest.approx(problem.rates()[1], abs=0.03)
    assert starts_apart(tuning, problem, DIGITS.sum(axis=1) > SITES / 2)


def test_a_well_that_the_start_may_not_reach_is_a_doubt():
    terms = ising(1.0, 0.15, 0.05)
    tuning = Problem(terms, starts=np.zeros((1, 1), np.uint64)).search(2)
    assert [doubt.level for doubt in tuning.doubts] == [1]


def test_the_other_value_of_a_conserved_parity_is_a_level():
    terms = [(bond, np.kron(X, X)) for bond in ring(SITES)] + [((x,), 1.3 * Z) for x in range(SITES)]
    problem = Problem(terms, parities=np.tile([0, 1], (1, SITES, 1)))
    tuning = problem.search(2)
    assert tuning.doubts is None
    assert tuning.rates[1] == pytest.approx(problem.rates()[1], rel=0.15)
    assert starts_apart(tuning, problem, DIGITS.sum(axis=1) % 2 == 1)


def test_the_users_tests_supply_what_no_local_feature_shows():
    pairs = [(bond, np.kron(X, X)) for bond in ring(SITES)] + [((x,), 0.01 * X) for x in range(SITES)]
    problem = Problem(pairs, tests=lambda state: (1.0 - 2 * (state.sum() % 2),))
    assert problem.search(2).rates[1] == pytest.approx(problem.rates()[1], rel=0.3)


def test_levels_that_die_within_a_jump_are_doubts():
    assert [doubt.level for doubt in Problem(ising(0.1, 1.0), time=4.0).search(2).doubts] == [1]
