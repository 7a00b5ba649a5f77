import itertools

import igraph
import numpy as np
import pytest
from sums_of_terms import X, Z, all_digits, by_kronecker, ring

from mpimc.sites import automorphisms
from mpimc.sites.graph import FAR, Piece, SiteGraph
from mpimc.states.space import SiteSpace


def graph_of(terms, sites, states=2):
    pieces = [
        Piece(
            where * 2, np.reshape(matrix, (states,) * 2 * len(where)), (1,) * len(where) + (0,) * len(where)
        )
        for where, matrix in terms
    ]
    return SiteGraph(SiteSpace(sites, states, {}), pieces, neutral=0)


def ising(bonds, sites, couplings=None, field=0.0):
    couplings = couplings or [1.0] * len(bonds)
    terms = [(bond, coupling * np.kron(Z, Z)) for bond, coupling in zip(bonds, couplings, strict=True)]
    return terms + [((site,), X + field * Z) for site in range(sites)]


def group_order(graph):
    known, waiting = set(), list(graph.symmetries)
    while waiting:
        element = waiting.pop()
        if (key := (element.sites.tobytes(), element.states.tobytes())) not in known:
            known.add(key)
            waiting += (element.after(other) for other in graph.symmetries)
    return max(len(known), 1)


HOP_RIGHT = np.outer([0, 1, 0, 0], [0, 0, 1, 0])
CLOCK = np.roll(np.eye(3), 1, axis=0)
CASES = {
    "ring": (ising(ring(5), 5), 5, 2, 20),
    "in a field": (ising(ring(5), 5, field=0.1), 5, 2, 10),
    "one bond turned, which a gauge moves round": (ising(ring(5), 5, [1.0] * 4 + [-1.0]), 5, 2, 20),
    "disorder": (ising(ring(5), 5, [1.0, 2.0, 3.0, 4.0, 5.0], field=0.1), 5, 2, 1),
    "hops one way, whose mirror image moves holes": ([(bond, HOP_RIGHT) for bond in ring(4)], 4, 2, 8),
    "Potts": (
        [(bond, np.diag(np.eye(3).ravel())) for bond in ring(3)]
        + [((x,), CLOCK + CLOCK.T) for x in range(3)],
        *(3, 3, 36),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_finds_the_whole_group_and_each_generator_commutes_with_the_operator(case):
    terms, sites, states, order = CASES[case]
    graph, matrix = graph_of(terms, sites, states), by_kronecker(terms, sites, states)
    assert group_order(graph) == order
    for symmetry in graph.symmetries:
        images = symmetry.apply(all_digits(sites, states)) @ states ** np.arange(sites)[::-1]
        assert np.allclose(matrix[np.ix_(images, images)], matrix)


def test_a_piece_that_is_repeated_differs_from_one_that_is_not():
    assert group_order(graph_of(ising(ring(5) * 2, 5, field=0.1), 5)) == 10
    assert group_order(graph_of(ising([*ring(5), (0, 1)], 5, field=0.1), 5)) == 2


@pytest.mark.parametrize("case", CASES)
def test_a_search_that_is_cut_short_finds_only_true_symmetries(case, monkeypatch):
    monkeypatch.setattr(automorphisms, "_MOST_ALLOWED", -1)
    terms, sites, states, _ = CASES[case]
    graph, matrix = graph_of(terms, sites, states), by_kronecker(terms, sites, states)
    assert graph.symmetries or case == "disorder"
    for symmetry in graph.symmetries:
        images = symmetry.apply(all_digits(sites, states)) @ states ** np.arange(sites)[::-1]
        assert np.allclose(matrix[np.ix_(images, images)], matrix)


@pytest.mark.parametrize(
    "bonds",
    [list(itertools.combinations(range(140), 2)), np.arange(2048).reshape(-1, 2)],
    ids=["complete", "dimers"],
)
def test_a_huge_group_has_few_generators_that_still_join_all_sites(bonds):
    names = np.random.default_rng(1).permutation(np.max(bonds) + 1)
    graph = graph_of(ising(list(map(tuple, names[np.array(bonds)].tolist())), len(names)), len(names))
    assert len(graph.symmetries) <= 256 and [1, 0] in [each.tolist() for each in graph.state_symmetries]
    moves = [pair for each in graph.symmetries for pair in enumerate(each.sites.tolist())]
    assert igraph.Graph(moves).is_connected()


def test_distances_of_an_open_chain_beside_a_lone_site():
    graph = graph_of(ising(list(itertools.pairwise(range(4))), 5), 5)
    assert graph.distances[0].tolist() == [0, 1, 2, 3, FAR]


def test_ordered_layers_hold_the_three_sublattices_of_a_chain_of_triangles():
    layers = (
        graph_of(ising([*ring(9), *((x, (x + 2) % 9) for x in range(9))], 9), 9).ordered_layers().tolist()
    )
    assert all(layer in layers for layer in ([0] * 9, [1] * 9, [1, 0, 0] * 3, [0, 1, 0] * 3, [0, 0, 1] * 3))
