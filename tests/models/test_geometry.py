"""mpimc.lattice against distances in the infinite lattice, and graphs against networkx's own matrices."""

import itertools
from collections import Counter

import numpy as np
import pytest

import mpimc

# The squared distance and the number of the first neighbours, the second, and so on.
SHELLS = {
    "chain": [(1, 2), (4, 2), (9, 2), (16, 2), (25, 2)],
    "square": [(1, 4), (2, 4), (4, 4), (5, 8), (8, 4)],
    "cubic": [(1, 6), (2, 12), (3, 8), (4, 6), (5, 24)],
    "triangular": [(1, 6), (3, 6), (4, 6), (7, 12), (9, 6)],
    "honeycomb": [(1, 3), (3, 6), (4, 3), (7, 6), (9, 6)],
    "kagome": [(1, 4), (3, 4), (4, 6), (7, 8), (9, 4)],
}
AXES = {"chain": 1, "cubic": 3}


@pytest.fixture
def nx():
    return pytest.importorskip("networkx")


def unordered(pairs):
    return Counter(tuple(sorted(pair)) for pair in pairs)


@pytest.mark.parametrize("kind", SHELLS)
def test_a_large_torus_has_the_known_neighbours(kind):
    torus = mpimc.lattice(kind, 11)
    for shell, (_, neighbours) in enumerate(SHELLS[kind], 1):
        assert set(unordered(torus.bonds(shell)).values()) == {1}
        assert set(np.bincount(np.ravel(torus.bonds(shell)))) == {neighbours}


@pytest.mark.parametrize("kind", SHELLS)
@pytest.mark.parametrize("size", [(2, 3, 2), (4, 1, 3), (3, 4, 1)])
def test_a_shell_has_each_periodic_image_at_its_distance(kind, size):
    axes = AXES.get(kind, 2)
    sides, corner = np.array(size[:axes]), mpimc.lattice(kind, 2)
    vectors = corner.positions[corner.sites // 2**axes * 2 ** np.arange(axes)]
    for words in itertools.product(["periodic", "open"], repeat=axes):
        lattice = mpimc.lattice(kind, sides, words)
        turns = np.array(list(itertools.product(*(range(-4, 5) if w == "periodic" else [0] for w in words))))
        apart = lattice.positions[:, None, None] - lattice.positions[:, None] + turns * sides @ vectors
        for shell, (squared, _) in enumerate(SHELLS[kind], 1):
            found = np.argwhere(np.isclose((apart**2).sum(axis=-1), squared))[:, :2].tolist()
            assert unordered(lattice.bonds(shell)) == unordered((i, j) for i, j in found if i < j)


def test_the_order_of_the_bonds_is_the_one_that_checkpoints_know():
    assert mpimc.lattice("triangular", (3, 2), "open").bonds() == [
        *[(0, 1), (1, 2), (3, 4), (4, 5)],
        *[(0, 3), (1, 4), (2, 5)],
        *[(1, 3), (2, 4)],
    ]


def test_the_momenta_of_a_cylinder_make_up_its_spectrum():
    options = {"size": "2x3", "boundary": "open,periodic", "up": 1, "down": 0}
    found = [mpimc.exact(mpimc.model("hubbard", **options, momentum=n)).eigenvalues for n in range(3)]
    np.testing.assert_allclose(found, -2 * np.cos(2 * np.pi * np.arange(3) / 3)[:, None] + [-1, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mpimc.lattice("hexagonal", 4), "honeycomb"),
        (lambda: mpimc.lattice("square"), "needs a kind and a size"),
        (lambda: mpimc.lattice("square", (4, 0)), "size must"),
        (lambda: mpimc.lattice("square", (2, 2, 2)), "4x4"),
        (lambda: mpimc.lattice("chain", 4, "open,periodic"), "2 words.* takes 1"),
        (lambda: mpimc.lattice("square", 4, (True, False)), "periodic or open"),
        (lambda: mpimc.lattice("square", 4).bonds(0), "shell"),
        (lambda: mpimc.lattice("square", 4).translation(2), "axis"),
        (lambda: mpimc.lattice("square", 4, "open,periodic").translation(0), "axis 0 is open"),
        (lambda: mpimc.lattice(graph=[(0, 1)]), "networkx"),
    ],
)
def test_a_bad_lattice_is_refused(call, cause):
    with pytest.raises(mpimc.InputError, match=cause):
        call()


def test_one_electron_on_a_networkx_graph_has_its_adjacency_matrix(nx):
    named = nx.Graph([("b", 2.5, {"weight": -0.5}), (2.5, (0, "x"), {"weight": np.float32(2)}), ("b", 7)])
    named.add_node(frozenset())
    parallel = nx.MultiGraph([(3, 1), (1, 3, {"weight": 0.25}), (1, 0), (0, 2)])
    arcs = nx.DiGraph([(0, 1), (2, 1, {"weight": 3}), (2, 0), (0, 2)])
    for graph, nodes, undirected in [
        (named, list(named), named),
        (parallel, range(4), parallel),
        (parallel.to_directed(), range(4), parallel),
        (arcs, range(3), arcs.to_undirected()),
        (grid := nx.hexagonal_lattice_graph(1, 2), sorted(grid), grid),
    ]:
        expected, lattice = nx.to_numpy_array(undirected, list(nodes)), mpimc.lattice(graph=graph)
        joined = np.zeros((lattice.sites, lattice.sites))
        np.add.at(joined, tuple(np.transpose(lattice.bonds())), lattice.weights)
        np.testing.assert_array_equal(joined + joined.T, expected)
        found = mpimc.exact(mpimc.model("hubbard", graph=graph, up=1, down=0), len(graph))
        np.testing.assert_allclose(found.eigenvalues, np.linalg.eigvalsh(-expected), atol=1e-9)
    assert mpimc.lattice(graph=nx.path_graph(5)).bonds(3) == [(0, 3), (1, 4)]


def test_a_graph_that_is_no_set_of_bonds_is_refused(nx, caplog):
    for graph, cause in [
        (nx.Graph([(0, 1), (1, 1)]), "node 1 to itself"),
        (nx.Graph([(0, 1, {"weight": 1j})]), "from 0 to 1 .* real"),
        (nx.Graph([(0, 1, {"weight": None})]), "from 0 to 1 .* real"),
        (nx.DiGraph([(0, 1), (1, 0, {"weight": 2})]), "one weight"),
        (nx.empty_graph(3), "no edges"),
    ]:
        with pytest.raises(mpimc.InputError, match=cause):
            mpimc.model("heisenberg", graph=graph)
    mpimc.lattice(graph=nx.Graph([(0, 1, {"J": 2.0})]))
    assert "whatever its 'J'" in caplog.text


def test_a_run_on_a_networkx_graph_resumes_from_its_file_alone(nx, tmp_path):
    operator = mpimc.model("tfim", graph=nx.petersen_graph(), field=3.0)
    mpimc.solve(operator, eigenpairs=1, particles=200, iterations=20, seed=1, output=tmp_path / "run.h5")
    assert mpimc.resume(tmp_path / "run.h5", iterations=30).iterations == 30
