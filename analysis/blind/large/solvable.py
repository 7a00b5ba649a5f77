"""A problem with known levels, and the disguises that leave those levels as they are."""

import functools
from typing import NamedTuple

import numpy as np

import mpimc

MOST_LEVELS = 4
TINY = 10  # sites, up to which a generator keeps its matrix small enough to be dense
_HADAMARD = np.array([[1.0, 1], [1, -1]]) / np.sqrt(2)


class Solvable(NamedTuple):
    """Pieces are terms (sites, matrix), or for "magnitude" the factors (new sites, old sites, table).

    `levels` are those to be found, in order. A transfer matrix has their logarithms.
    """

    sizes: list
    pieces: list
    levels: np.ndarray
    which: str = "lowest"
    start: np.ndarray | None = None
    turns: bool = False  # whether it has no sign problem with x and z exchanged, either
    counts: bool = False  # whether a site's states are in an order, which a disguise may only reverse

    def operator(self):
        if self.which == "magnitude":
            return mpimc.FactorOperator(
                sites=len(self.sizes), site_states=self.sizes[0], layers=[self.pieces]
            )
        return mpimc.TermOperator(
            site_states=self.sizes, terms=self.pieces, which=self.which, start=self.start
        )


def kron(*matrices):
    return functools.reduce(np.kron, matrices)


def some(random, levels, fewest=1, most=3):
    return np.asarray(levels)[: random.integers(fewest, most + 1)]


def lowest_sums(choices):
    """The lowest sums of one number from each list."""
    sums = np.zeros(1)
    for numbers in choices:
        sums = np.sort(np.add.outer(sums, numbers), axis=None)[:MOST_LEVELS]
    return sums


def disguised(problem, random):
    """The sites are shuffled, and each gets a basis of its own.

    That renames its states, and gives them signs, or weights where the matrix need not be symmetric.
    """
    places = random.permutation(len(problem.sizes))
    names = [
        np.arange(size)[:: random.choice([-1, 1])] if problem.counts else random.permutation(size)
        for size in problem.sizes
    ]
    gauges = [
        random.choice([-1.0, 1], size) if problem.which == "lowest" else np.exp(random.normal(0, 0.3, size))
        for size in problem.sizes
    ]
    if problem.which == "magnitude":
        pieces = problem.pieces + [((x,), (x,), np.outer(gauge, 1 / gauge)) for x, gauge in enumerate(gauges)]
        pieces = [
            (
                *(tuple(places[[*part]].tolist()) for part in (new, old)),
                table[np.ix_(*(names[x] for x in new + old))],
            )
            for new, old, table in pieces
        ]
        return problem._replace(pieces=pieces)
    bases = [np.diag(gauge)[name] for gauge, name in zip(gauges, names, strict=True)]
    if problem.turns and random.random() < 0.5:
        bases = [basis @ _HADAMARD for basis in bases]
    duals, pieces = [np.linalg.inv(basis) for basis in bases], []
    for sites, matrix in problem.pieces:
        turned = kron(*(bases[x] for x in sites)) @ matrix @ kron(*(duals[x] for x in sites))
        pieces.append((tuple(places[[*sites]].tolist()), turned * (abs(turned) > 1e-13)))
    order, start = np.argsort(places), problem.start
    return problem._replace(
        sizes=[problem.sizes[x] for x in order],
        pieces=pieces,
        start=None if start is None else [int(np.argsort(names[x])[start[x]]) for x in order],
    )
