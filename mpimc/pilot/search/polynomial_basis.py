"""Products of the coordinates, and the choice of the few that some functions need."""

import collections
import dataclasses
import heapq
import itertools
import math

import numpy as np
from scipy import linalg, sparse

from mpimc.functions.local_features import LocalFeatures
from mpimc.functions.site_functions import Polynomials, SiteFunctionsForm, padded, unpadded
from mpimc.pilot.search.coordinates import Coordinates
from mpimc.pilot.search.given import GivenCoordinates
from mpimc.pilot.search.group import Group
from mpimc.pilot.search.moments import whitening
from mpimc.sites.graph import Relabelling
from mpimc.states.space import SiteSpace

_HIGHEST_DEGREE = 7
_PRICE_OF_A_FACTOR = (
    0.25  # in units of the first unwanted rate; without it a conserved coordinate would be free
)
_LOOK_UP_COST = 8  # of a coordinate, in monomials


class PolynomialBasis:
    """Every coordinate, and the products whose rates add up to least, as those of a Gaussian walk would.

    A block is all the products of some levels, so symmetries mix only the monomials of one block.
    """

    def __init__(self, space: SiteSpace, coordinates: Coordinates, typical_rate: float, most: int) -> None:
        self.space, self._coordinates = space, coordinates
        members = [np.flatnonzero(coordinates.levels == n).tolist() for n in np.unique(coordinates.levels)]
        prices = [coordinates.rates[level[0]] + _PRICE_OF_A_FACTOR * typical_rate for level in members]
        powers = [
            len(level) if coordinates.form.alternates[level[0]] else _HIGHEST_DEGREE for level in members
        ]
        self.block_levels = _cheapest_blocks([len(level) for level in members], prices, powers, most)
        blocks = [_monomials(block, members) for block in self.block_levels]
        self.monomials = list(itertools.chain(*blocks))
        self.blocks = np.split(
            np.arange(len(self.monomials)), np.cumsum([len(block) for block in blocks])[:-1]
        )
        # Blocks of one size are worked on together.
        self._alike = {
            size: np.array([block for block in self.blocks if len(block) == size])
            for size in set(map(len, blocks))
        }
        self.form = dataclasses.replace(
            coordinates.form, monomials=padded(self.monomials), coefficients=np.eye(len(self.monomials))
        )

    def group(self, group: Group, given: GivenCoordinates) -> Group:
        """From Relabellings to matrices on the monomials."""
        form, dimension = self.form, len(self.form.offsets)
        features = LocalFeatures(self.space, unpadded(form.supports))
        polynomials = Polynomials(dimension, self.monomials, form.coefficients)
        points = np.random.default_rng(0).normal(size=(2 * max(map(len, self.blocks)) + 8, dimension))
        values = polynomials(points)
        inverses = {size: np.linalg.pinv(values[blocks]) for size, blocks in self._alike.items()}
        same_level = self._coordinates.levels[:, None] == self._coordinates.levels
        levels = np.unique(self._coordinates.levels)
        dual = np.hstack([np.linalg.pinv(form.weights[:, self._coordinates.levels == n]).T for n in levels])

        def matrix_of(relabelling: Relabelling) -> sparse.csr_array:
            turn = (features.representation(relabelling).T @ form.weights).T @ dual * same_level
            turn[np.ix_(given.numbers, given.numbers)] = given.turn(relabelling)[0]
            images, matrix = polynomials(points @ turn.T), np.zeros((len(self.monomials),) * 2)
            for size, blocks in self._alike.items():
                matrix[blocks[:, :, None], blocks[:, None]] = images[blocks] @ inverses[size]
            return sparse.csr_array(matrix)

        return group.represented(matrix_of)

    def pruned(self, functions: np.ndarray, covariance: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """The functions, projected on the blocks that are worth their cost.

        A monomial is worth keeping if it explains a share `tolerances[n]` of function n's variance.
        """
        rest, missing = covariance.copy(), covariance @ functions / np.sqrt(tolerances)
        sizes, level_sizes = (
            np.array([len(block) for block in self.blocks]),
            np.bincount(self._coordinates.levels),
        )
        needs = np.array([np.bincount(block, minlength=len(level_sizes)) > 0 for block in self.block_levels])
        kept: list[int] = []
        while len(kept) < len(self.blocks):
            gains = np.empty(len(sizes))
            for size, blocks in self._alike.items():
                whites = _whitenings(rest, covariance, blocks)
                gains[sizes == size] = ((whites.mT @ missing[blocks]) ** 2).sum(axis=(1, 2))
            gains /= sizes + _LOOK_UP_COST * (needs & ~needs[kept].any(axis=0)) @ level_sizes
            if gains.max() < 1:
                break
            kept.append(int(gains.argmax()))
            block = self.blocks[kept[-1]]
            white = _whitenings(rest, covariance, block[None])[0]
            overlaps = rest[:, block] @ white
            missing -= overlaps @ (white.T @ missing[block])
            rest -= overlaps @ overlaps.T
        used = np.concatenate([np.empty(0, int), *(self.blocks[n] for n in kept)])
        white = scaled_whitening(covariance[np.ix_(used, used)])
        projected = np.zeros_like(functions)
        projected[used] = white @ (white.T @ (covariance[used] @ functions))
        return np.where(abs(projected) * np.sqrt(abs(np.diag(covariance)))[:, None] > 1e-6, projected, 0)

    def with_constant(self, functions: np.ndarray, mean: np.ndarray) -> SiteFunctionsForm:
        """The constant 1, and then the functions less their means."""
        coefficients = linalg.block_diag(1.0, functions)
        coefficients[0, 1:] = -mean @ functions
        form = dataclasses.replace(
            self.form, monomials=padded([(), *self.monomials]), coefficients=coefficients
        )
        return form.trimmed(self.space)


def scaled_whitening(covariance: np.ndarray) -> np.ndarray:
    """For functions of very different sizes. Those whose variance is lost in rounding are left out."""
    variances = np.diag(covariance)
    scales = np.where(variances > 1e-10, 1 / np.sqrt(variances.clip(1e-10)), 0)
    return scales[:, None] * whitening(covariance * scales * scales[:, None])


def _whitenings(rest: np.ndarray, whole: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """For each row of indices, of what is left of its covariance. Columns that are lost in rounding are 0."""
    variances, axes = np.linalg.eigh(rest[blocks[:, :, None], blocks[:, None]])
    least = np.maximum(1e-8 * np.diag(whole)[blocks].max(axis=1, keepdims=True), 1e-10)
    return axes * np.where(variances > least, 1 / np.sqrt(np.maximum(variances, least)), 0)[:, None]


def _cheapest_blocks(
    sizes: list[int], prices: list[float], powers: list[int], most: int
) -> list[tuple[int, ...]]:
    """Each is the levels to multiply, in rising order, and none more often than its entry of `powers`."""
    blocks: list[tuple[int, ...]] = []
    waiting: list[tuple[float, tuple[int, ...]]] = []

    def take(block: tuple[int, ...]) -> None:
        blocks.append(block)
        for level in range(block[-1], len(sizes) if len(block) < _HIGHEST_DEGREE else 0):
            if block.count(level) < powers[level]:
                heapq.heappush(waiting, (sum(prices[n] for n in (*block, level)), (*block, level)))

    for level in range(len(sizes)):
        take((level,))
    room = most - sum(sizes)
    while waiting and room > 0:
        block = heapq.heappop(waiting)[1]
        size = math.prod(
            math.comb(sizes[n] + power - 1, power) for n, power in collections.Counter(block).items()
        )
        if size <= room:
            take(block)
            room -= size
    return blocks


def _monomials(block: tuple[int, ...], members: list[list[int]]) -> list[tuple[int, ...]]:
    powers = collections.Counter(block).items()
    factors = [itertools.combinations_with_replacement(members[level], power) for level, power in powers]
    return [tuple(itertools.chain(*parts)) for parts in itertools.product(*factors)]
