"""The built-in Hamiltonians on lattices and graphs, in sectors, and with their expectation values."""

import csv
import functools
import json

import numpy as np
import pytest

import mpimc
from mpimc.cli.main import main

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def on(sites, **factors):
    """Site 0 is the lowest bit."""
    return functools.reduce(np.kron, [factors.get(f"s{x}", np.eye(2)) for x in reversed(range(sites))])


def pair(sites, matrix, x, y):
    return on(sites, **{f"s{x}": matrix, f"s{y}": matrix})


def levels(name, count=2, **options):
    return mpimc.exact(mpimc.model(name, **options), count).eigenvalues


@pytest.mark.parametrize(
    ("size", "kind", "sites", "neighbours", "triangles", "open_bonds"),
    [
        (5, None, 5, 2, 0, 4),
        ("4x5", None, 20, 4, 0, 31),
        (4, "cubic", 64, 6, 0, 144),
        ("4x5", "triangular", 20, 6, 40, 43),
        (4, "honeycomb", 32, 3, 0, 40),
        ("4x4", "kagome", 48, 4, 32, 81),
    ],
)
def test_lattices_have_their_neighbours_and_translations(
    size, kind, sites, neighbours, triangles, open_bonds
):
    geometry = mpimc.lattice(kind, size)
    joined = np.zeros((sites, sites), int)
    np.add.at(joined, tuple(geometry.pairs.T), 1)
    joined += joined.T
    assert (joined.max(), set(joined.sum(axis=0))) == (1, {neighbours})
    assert np.trace(joined @ joined @ joined) == 6 * triangles
    for axis in range(len(geometry.sides)):
        assert (joined[np.ix_(*[geometry.translation(axis)] * 2)] == joined).all()
    assert len(mpimc.lattice(kind, size, "open").pairs) == open_bonds


@pytest.mark.parametrize(
    ("options", "energy"),  # well-known energies of periodic clusters of 12 sites, for each site
    [({"size": "2x2", "lattice": "kagome"}, -0.4537396), ({"size": 12}, -0.4489492)],
)
def test_known_clusters(options, energy):
    assert levels("heisenberg", 1, **options) / 12 == pytest.approx([energy], abs=1e-7)


def test_a_graphs_weights_multiply_the_coupling_and_its_parts_share_sz(tmp_path):
    bonds = [(0, 1, 0.7), (1, 2, -1.3), (2, 0, 0.4), (3, 4, -2.0), (4, 5, 1.0)]
    (graph := tmp_path / "edges").write_text("".join(f"{x} {y} {w}\n" for x, y, w in bonds))
    ising = -sum(w * pair(6, Z, x, y) for x, y, w in bonds) - 0.6 * sum(
        on(6, **{f"s{x}": X}) for x in range(6)
    )
    assert levels("tfim", 4, graph=graph, field=0.6) == pytest.approx(np.linalg.eigvalsh(ising)[:4])
    exchange = sum(w * pair(6, matrix, x, y) for x, y, w in bonds for matrix in (X, Y, Z)) / 4
    for sz in (0, -1):
        kept = [state for state in range(64) if state.bit_count() == 3 - sz]
        expected = np.linalg.eigvalsh(exchange[np.ix_(kept, kept)])[:12]
        assert levels("heisenberg", 12, graph=graph, sz=sz) == pytest.approx(expected)
    hopping = np.zeros((6, 6))
    for x, y, w in bonds:
        hopping[x, y] = hopping[y, x] = -w
    band = np.linalg.eigvalsh(hopping)
    assert levels("hubbard", 1, graph=graph, interaction=0, up=3, down=2) == pytest.approx(
        band[:3].sum() + band[:2].sum()
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [("tfim", {"size": 5, "field": -0.7}), ("heisenberg", {"size": 7}), ("heisenberg", {"size": 6, "sz": 1})],
)
def test_sectors_are_those_of_the_operator_as_written(name, options):
    size = options["size"]
    bonds, states = [(x, (x + 1) % size) for x in range(size)], np.arange(2**size)
    if name == "tfim":
        matrix = -sum(
            pair(size, Z, *bond) + options["field"] * on(size, **{f"s{bond[0]}": X}) for bond in bonds
        )
        kept, flips = np.ones(2**size), (1, -1)
    else:
        matrix = sum(pair(size, each, *bond) for bond in bonds for each in (X, Y, Z)) / 4
        kept, flips = np.bitwise_count(states) == size // 2 - options.get("sz", 0), (None,)
    step, reverse = np.eye(2**size)[:, (2 * states + (states >> size - 1)) % 2**size], np.eye(2**size)[::-1]
    for momentum in range(size):
        waves = sum(
            np.linalg.matrix_power(step * np.exp(2j * np.pi * momentum / size), n) for n in range(size)
        )
        for flip in flips:
            weights, vectors = np.linalg.eigh(waves @ (np.eye(2**size) + (flip or 0) * reverse) * kept)
            basis = vectors[:, weights > 0.5]
            expected = np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[:2]
            assert levels(name, momentum=momentum, flip=flip, **options) == pytest.approx(expected)


def test_the_momenta_of_hubbards_model_share_out_its_levels():
    options = {"size": "3x2", "up": 2, "down": 2}
    sectors = [{"momentum": (n, m), "flip": flip} for n in range(3) for m in range(2) for flip in (1, -1)]
    shared = np.sort(np.ravel([levels("hubbard", 12, **options, **sector) for sector in sectors]))
    assert shared[:12] == pytest.approx(levels("hubbard", 12, **options))


def test_vectors_keep_the_released_states_and_signs():
    states, weights = mpimc.exact(mpimc.model("heisenberg", size=6, momentum=3), 1).vectors
    assert states.tolist() == [state for state in range(64) if state.bit_count() == 3]
    assert weights == pytest.approx(mpimc.exact(mpimc.model("heisenberg", size=6), 1).vectors.weights)
    assert (weights > 0).all()


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"sz": 1}, (3, 1)),
        ({"sz": -0.5, "up": 1}, (1, 2)),
        ({"start": "3100"}, (2, 1)),
        ({"start": "11100001"}, (3, 1)),
    ],
)
def test_the_electrons_follow_from_what_is_given(options, counts):
    found = mpimc.exact(mpimc.model("hubbard", size=4, **options))
    assert (found.source["options"]["up"], found.source["options"]["down"]) == counts
    assert found.sector == "{} up and {} down".format(*counts)


def test_the_usual_expectation_values_obey_their_sum_rules():
    spins = mpimc.exact(mpimc.model("heisenberg", size="4x4", momentum="0,0", expectations=True), 1)
    values = {name: each.values[0] for name, each in spins.expectations.items()}
    assert 3 * 32 * values["correlation 1"] == pytest.approx(spins.eigenvalues[0])
    assert 3 * values["staggered magnetisation squared"] == pytest.approx(0.276527, abs=1e-6)
    assert 1 / 4 + np.dot([4, 6, 4, 1], [values[f"correlation {r}"] for r in (1, 2, 3, 4)]) == pytest.approx(
        0
    )
    pairs = mpimc.exact(mpimc.model("hubbard", size=6, expectations=True), 1).expectations["double occupancy"]
    slope = (
        levels("hubbard", 1, size=6, interaction=4.001) - levels("hubbard", 1, size=6, interaction=3.999)
    ) / 0.002
    assert 6 * pairs.values == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("tfim", "needs a size"),
        ("tfim --size 4 --graph edges", "leave out size"),
        ("tfim --size 1x1", "at least 2 sites"),
        ("tfim --size 4x4x4x4", "one to three sides"),
        ("tfim --size 64x64 --lattice kagome", "4096 sites"),
        ("tfim --size 2x2x2 --lattice honeycomb", "such as 4x4"),
        ("tfim --size 4 --sz 0", "no option --sz"),
        ("tfim --size 4 --boundary open --momentum 0", "periodic"),
        ("tfim --size 4x4 --momentum 1", "for each side"),
        ("tfim --size 4 --momentum 0.5", "whole number"),
        ("tfim --size 4 --flip 0", "1 or -1"),
        ("heisenberg --size 4 --sz 0.3", "half-odd"),
        ("heisenberg --size 4 --sz 1 --flip 1", "empty"),
        ("heisenberg --size 4 --sz 2 --momentum 1", "empty"),
        ("heisenberg --size 4 --sz 1 --start 0101", "start has Sz = 0"),
        ("heisenberg --size 4 --start 010", "each of the 4 sites"),
        ("hubbard --size 4 --up 2 --down 2 --sz 1", "contradict"),
    ],
)
def test_bad_flags_get_one_line(flags, cause, capsys):
    assert main(["exact", *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("command", ["run", "exact"])
def test_a_sector_of_one_state_has_one_eigenpair_by_default(command, capsys):
    assert main(f"{command} hubbard --size 4 --up 4 --down 0 --momentum 2 --json".split()) == 0
    assert [entry["value"] for entry in json.loads(capsys.readouterr().out)["eigenvalues"]] == [0]


def test_a_graph_sector_and_expectation_values_reach_every_report(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (graph := tmp_path / "ring.csv").write_text("i,j\n0,1\n1,2\n2,3\n3,0\n")
    run = "run heisenberg --graph ring.csv --flip 1 --expectations --resume --output a.h5"
    assert main(run.split()) == 0
    table, notes = capsys.readouterr()
    assert "4 sites and 4 bonds" in notes and "sector: Sz = 0, flip 1" in table
    assert main(["report", "a.h5", "--json", "--csv", "a.csv", "--plot", "a.png"]) == 0
    report = json.loads(capsys.readouterr().out)
    first = report["expectations"]["correlation 1"][0]
    assert (report["sector"], first["value"], first["reliable"]) == (
        "Sz = 0, flip 1",
        pytest.approx(-1 / 6),
        True,
    )
    row = next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert (row["sector"], float(row["<correlation 1> value"])) == ("Sz = 0, flip 1", first["value"])
    assert "correlation 1" in table and main(["check", "heisenberg", "--graph", "ring.csv"]) == 0

    assert main(run.replace("--flip 1", "").split()) == 2
    assert "its flip is 1, not unset" in capsys.readouterr().err
    graph.write_text("0 1\n1 2\n2 3\n")
    assert main(run.split()) == 2
    assert "ring.csv has changed" in capsys.readouterr().err
