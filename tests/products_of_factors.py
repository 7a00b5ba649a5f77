"""Small products of factors of every kind, and their dense matrices straight from the definition."""

import runpy
from pathlib import Path

import numpy as np

import mpimc


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def all_rows(operator):
    return np.indices([operator.site_states] * operator.sites).reshape(operator.sites, -1).T[:, ::-1]


def dense_product(operator):
    """(states, matrix) over all rows, or those that the start reaches."""
    rows, product = all_rows(operator), None
    for layer in operator.layers:
        matrix = np.ones((len(rows), len(rows)))
        for new, old, table in layer:
            matrix *= table[(*(rows[:, [x]] for x in new), *(rows[:, x] for x in old))]
        product = matrix if product is None else matrix @ product
    kept = np.ones(len(rows), bool)
    if operator.start is not None:
        kept = (rows[:, None] == np.atleast_2d(operator.start)).all(axis=2).any(axis=1)
        while (more := product[:, kept].any(axis=1) & ~kept).any():
            kept |= more
    return operator._space.pack(rows[kept]), product[np.ix_(kept, kept)]


def leading(operator, count):
    values = np.linalg.eigvals(dense_product(operator)[1])
    return values[np.argsort(-abs(values), kind="stable")[:count]]


def random_product(sites, site_states, layers, seed, zeros=0.0, negatives=0.0, **keywords):
    """Factors of every shape, with their sites in no order, and a share of zero and of negative entries."""
    random = np.random.default_rng(seed)

    def factor(site, new, old):
        near = [(site + step) % sites for step in (0, 1, -1)]
        table = np.exp(0.4 * random.normal(size=(site_states,) * (new + old)))
        spoilt = random.random(table.shape)
        spoilt.flat[0] = 0.5  # the row of all zeros can follow itself
        table *= (spoilt > zeros) * np.where(spoilt > 1 - negatives, -0.3, 1)
        return random.permutation(near[:new]).tolist(), random.permutation(near)[:old].tolist(), table

    shapes = [(2, 0), (0, 2), (1, 2), (2, 1), (0, 0)]
    stack = [
        [factor(x, *shape) for x in range(sites) for shape in ((1, 1), shapes[(x + depth) % len(shapes)])]
        for depth in range(layers)
    ]
    return mpimc.FactorOperator(sites=sites, site_states=site_states, layers=stack, **keywords)


def ising_ring(sites, coupling, field=0.0, sign=1, **keywords):
    """With `sign` -1, a spin that flips between two rows has a negative weight."""
    bond = np.exp(coupling * (2 * np.eye(2) - 1))
    factors = [((x, (x + 1) % sites), (), bond) for x in range(sites)]
    factors += [((x,), (x,), bond * [[1, sign], [sign, 1]]) for x in range(sites)]
    factors += [((x,), (), np.exp([field, -field])) for x in range(sites)]
    return mpimc.FactorOperator(sites=sites, layers=[factors], **keywords)


def split_ring():
    """Symmetric, with half of each bond within a row on the old sites."""
    half, bond = (np.exp(coupling * np.eye(3)) for coupling in (0.4, 0.8))
    pairs = [(x, (x + 1) % 5) for x in range(5)]
    factors = (
        [((x,), (x,), bond) for x in range(5)]
        + [(p, (), half) for p in pairs]
        + [((), p, half) for p in pairs]
    )
    return mpimc.FactorOperator(sites=5, site_states=3, layers=[factors])


def negated(operator):
    return mpimc.FactorOperator(sites=operator.sites, layers=[[*operator.layers[0], ((), (), -2.0)]])


KINDS = {
    "one layer": lambda: random_product(8, 2, 1, seed=1),
    "three layers": lambda: random_product(7, 2, 3, seed=2),
    "three states": lambda: random_product(5, 3, 2, seed=3),
    "five states": lambda: random_product(3, 5, 1, seed=4, zeros=0.1),
    "seventeen states": lambda: clock(2, 17),
    "constraints": lambda: random_product(8, 2, 2, seed=6, zeros=0.1),
    "negative weights": lambda: random_product(7, 2, 1, seed=7, negatives=0.08),
    "signs that a rotation removes": lambda: negated(ising_ring(7, 0.4, sign=-1)),
    "split bonds": split_ring,
    "hard hexagons": lambda: example("hard_hexagons")["hard_hexagons"](9),
    "six vertex": lambda: example("six_vertex")["six_vertex"](8),
}


def clock(sites, states):
    angles = 2 * np.pi * np.arange(states) / states
    bond = np.exp(np.cos(angles[:, None] - angles))
    factors = [((x,), (x,), bond) for x in range(sites)] + [((x, x + 1), (), bond) for x in range(sites - 1)]
    return mpimc.FactorOperator(sites=sites, site_states=states, layers=[factors])
