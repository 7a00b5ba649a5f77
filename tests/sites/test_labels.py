"""Labels against dense matrices of the symmetries, and sampled labels against exact ones."""

import csv
import functools
import itertools
import json

import h5py
import numpy as np
import pytest
from scipy import linalg

import mpimc
from mpimc import Symmetry, site_operator
from mpimc.cli.main import main
from mpimc.statistics.labels import _members

create, remove, n, x, y, z = map(site_operator, ("c+", "c", "n", "x", "y", "z"))
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Ring:
    """Cells of sites: a number is a spin with so many states, and "e" two orbitals. Site 0 leads np.kron."""

    def __init__(self, cell, length):
        self.length, self.sizes, self.orbitals, self.spins = length, [], [], []
        for kind in cell * length:
            site = len(self.sizes)
            if kind == "e":
                self.sizes, self.orbitals = [*self.sizes, 2, 2], [*self.orbitals, site, site + 1]
                pairs = list(itertools.product((0, 1), repeat=2))
                self.spins.append(
                    [sum(p[a, b] / 2 * create(site + a) * remove(site + b) for a, b in pairs) for p in PAULIS]
                )
            else:
                self.sizes = [*self.sizes, kind]
                self.spins.append([site_operator(f"s{axis}", kind)(site) for axis in "xyz"])
        self.digits = np.array(list(itertools.product(*map(range, self.sizes))))
        self.step = np.roll(range(len(self.sizes)), -len(self.sizes) // length)

    def dot(self, a, b):
        return sum(s * t for s, t in zip(*(self.spins[i % len(self.spins)] for i in (a, b)), strict=True))

    def dense(self, terms):
        total = np.zeros((len(self.digits),) * 2, complex)
        for coefficient, factors in terms:
            matrices = [np.eye(size) for size in self.sizes]
            for site, factor in factors:
                matrices[site] = matrices[site] @ factor.matrix
                for lower in (each for each in self.orbitals if factor.anticommutes and each < site):
                    matrices[lower] = matrices[lower] @ PAULIS[2]
            total += coefficient * functools.reduce(np.kron, matrices)
        return total

    def permutation(self, symmetry):
        sites = np.arange(len(self.sizes)) if symmetry.sites is None else np.array(symmetry.sites)
        matrix = np.zeros((len(self.digits),) * 2)
        for old, digits in enumerate(self.digits):
            new = np.empty_like(digits)
            new[sites] = digits if symmetry.states is None else np.take(symmetry.states, digits)
            filled = [sites[orbital] for orbital in self.orbitals if digits[orbital]]
            swaps = sum(a > b for a, b in itertools.combinations(filled, 2))
            matrix[np.ravel_multi_index(new, self.sizes), old] = (-1) ** swaps
        return matrix

    def isotropic(self, random):
        per_cell, terms = len(self.spins) // self.length, 0
        for first, reach in itertools.product(range(per_cell), (1, 2)):
            coupling = random.normal()
            terms += sum(coupling * self.dot(a, a + reach) for a in range(first, len(self.spins), per_cell))
        hop, repulsion = random.normal() + 1j * random.normal() * random.integers(2), random.normal()
        for up in self.orbitals[::2]:
            hops = sum(hop * create(int(self.step[up + spin])) * remove(up + spin) for spin in (0, 1))
            terms += hops + hops.dag() + repulsion * n(up) * n(up + 1)
        return terms


def assert_true_labels(found, matrix, conditions):
    """`conditions` gives, for a label's name and value, a matrix that is 0 on the vectors that have it."""
    for value, labels in zip(found.eigenvalues, found.labels, strict=True):
        stacked = [matrix - value * np.eye(len(matrix)), *(conditions(*label) for label in labels.items())]
        alike = np.isclose(found.eigenvalues, value) & [labels == other for other in found.labels]
        assert (linalg.svdvals(np.vstack(stacked)) < 1e-7).sum() >= alike.sum()


def ring_conditions(ring, labels):
    totals = [ring.dense(sum(spin[axis] for spin in ring.spins)) for axis in range(3)]
    squared = sum(total @ total for total in totals)

    def condition(name, value):
        if name == "spin":
            return squared - value * (value + 1) * np.eye(len(squared))
        if name == "momentum":
            symmetry, eigenvalue = labels[name][0], np.exp(-2j * np.pi * value[0] / ring.length)
        else:
            symmetry, eigenvalue = labels[name], value
        return ring.permutation(symmetry) - eigenvalue * np.eye(len(squared))

    return condition


RINGS = [([2], 7), ([2], 6), ([3], 4), ([2, 3], 2), (["e"], 3), (["e", 2], 2), ([2, 2], 3)]


@pytest.mark.parametrize("seed", range(14))
def test_isotropic_rings_have_spin_and_momentum(seed):
    random, ring = np.random.default_rng(seed), Ring(*RINGS[seed % len(RINGS)])
    terms = ring.isotropic(random) + random.integers(2) * 0.3 * sum(spin[2] for spin in ring.spins)
    labels, keywords = {"momentum": [Symmetry(sites=ring.step)]}, {}
    if seed % 3 == 1:
        keywords["start"] = [site % 2 * (site < len(ring.sizes) - 2) for site in range(len(ring.sizes))]
    if seed % 4 == 2:
        keywords["symmetries"] = [Symmetry(sites=ring.step, eigenvalue=np.exp(-2j * np.pi / ring.length))]
    operator = mpimc.TermOperator(site_states=ring.sizes, terms=terms, labels=labels, **keywords)
    found = mpimc.exact(operator, eigenpairs=int(random.integers(1, 3 if keywords else 8)))
    assert_true_labels(found, ring.dense(terms), ring_conditions(ring, labels))
    assert all(each.keys() == {"spin", "momentum"} for each in found.labels)


@pytest.mark.parametrize("seed", range(8))
def test_other_terms_have_the_labels_that_they_are_given(seed):
    random, ring = np.random.default_rng(seed), Ring([2], 6)
    a, b, c, d = random.normal(size=4)
    terms = sum(a * z(i) * z((i + 1) % 6) + b * x(i) + c * y(i) * y((i + 2) % 6) for i in range(6))
    labels = {"momentum": [Symmetry(sites=ring.step)], "flip": Symmetry(states=[1, 0])}
    if seed % 2:  # not Hermitian, and without a mirror
        terms += sum(1j * d * y(i) * z((i + 1) % 6) for i in range(6))
    else:
        labels["mirror"] = Symmetry(sites=range(6)[::-1])
    found = mpimc.exact(mpimc.TermOperator(sites=6, terms=terms, labels=labels), int(random.integers(3, 12)))
    assert_true_labels(found, ring.dense(terms), ring_conditions(ring, labels))
    for each in found.labels:  # a mirror turns k into -k
        assert each.keys() == labels.keys() - ({"mirror"} if each["momentum"][0] % 3 else set())


@pytest.mark.parametrize("seed", range(4))
def test_a_transfer_matrix_has_the_labels_that_it_is_given(seed):
    random, ring = np.random.default_rng(seed), Ring([3], 4)
    across, within = (table + table[::-1, ::-1] for table in random.random((2, 3, 3)))
    across = across + across.T * (seed % 2)
    layer = [((i,), (i,), across) for i in range(4)] + [((i, (i + 1) % 4), (), within) for i in range(4)]
    labels = {"momentum": [Symmetry(sites=ring.step)], "flip": Symmetry(states=[2, 1, 0])}
    symmetries = [Symmetry(states=[2, 1, 0], eigenvalue=-1)] * (seed // 2)
    operator = mpimc.FactorOperator(
        sites=4, site_states=3, layers=[layer], labels=labels, symmetries=symmetries
    )
    found, bonds = (
        mpimc.exact(operator, 5),
        within[ring.digits, np.roll(ring.digits, -1, axis=1)].prod(axis=1),
    )
    matrix = bonds[:, None] * functools.reduce(np.kron, [across] * 4)
    assert_true_labels(found, matrix, ring_conditions(ring, labels))
    assert all(each.keys() == labels.keys() for each in found.labels)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("heisenberg", {"size": 6}),
        ("heisenberg", {"size": 7}),
        ("tfim", {"size": 5, "field": -1.3}),
        ("hubbard", {"size": "2x3", "up": 2, "down": 2}),
        ("ising3d", {"size": "3x2"}),
    ],
)
def test_a_label_names_the_sector_that_holds_the_level(name, options):
    found = mpimc.exact(mpimc.model(name, **options), 6)
    for value, labels in zip(found.eigenvalues, found.labels, strict=True):
        flags = {"momentum": ",".join(map(str, labels["momentum"])), "flip": labels.get("flip")}
        operator = mpimc.model(name, **options, **flags)
        own = mpimc.exact(operator, min(3, mpimc.exact(operator, 1).dimension))
        assert own.labels[np.flatnonzero(np.isclose(own.eigenvalues, value))[0]] == labels


def test_what_is_not_definite_is_left_out():
    ring = Ring([2], 8)
    bonds = sum(ring.dot(i, i + 1) for i in range(8))

    def labels(terms, **keywords):
        return mpimc.exact(mpimc.TermOperator(sites=8, terms=terms, **keywords), 1).labels[0]

    assert labels(bonds + 1e-6 * z(0) * z(1)) == {}
    assert labels(bonds, count=3, labels={"flip": Symmetry(states=[1, 0])}) == {"spin": 1}
    # S² leads out of what this start reaches, and within it two spins of 2 would pass for one of 3.
    halves = -sum(ring.dot(i, i + 1) for i in (0, 1, 2, 4, 5, 6))
    assert labels(halves, start=[0, 1] * 4) == {}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([Symmetry(states=[1, 0])], "must map names"),
        ({"k": [1, 2, 0]}, "must map names"),
        ({"k": Symmetry(sites=[1, 0])}, "the label 'k' permutes 2 sites"),
        ({"k": Symmetry(sites=[1, 2, 0])}, "the label 'k' is not a symmetry"),
        ({"k": [Symmetry(sites=[1, 2, 0]), Symmetry(sites=[1, 0, 2])]}, "do not commute"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(mpimc.InputError, match=message):
        mpimc.TermOperator(sites=3, terms=z(0) * z(1), labels=labels)


def test_a_mixture_of_test_functions_keeps_only_the_labels_that_they_share():
    known = [{"k": 1, "flip": 1}, {"k": 2, "flip": 1}, {"k": 2, "flip": -1}]
    assert _members(np.array([0.5, 0.5, 0]), known, 1) == [{"flip": 1}]
    assert _members(np.array([0.5, 0.5, 1]), known, 2) == [known[2], {"flip": 1}]
    assert _members(np.array([0.98, 0.02, 1]), known, 2) == [known[0], known[2]]


def turned_ring(sites):
    """It holds a whole flux quantum, so a run removes its phases."""
    ladder, hop = site_operator("s+"), np.exp(2j * np.pi / sites)
    hops = sum(hop * ladder(i) * ladder((i + 1) % sites).dag() for i in range(sites))
    step = Symmetry(sites=np.roll(range(sites), -1))
    return mpimc.TermOperator(sites=sites, terms=-hops - hops.dag(), count=5, labels={"k/2π": step})


@pytest.mark.parametrize(
    ("make", "eigenpairs"),
    [
        (lambda: mpimc.model("heisenberg", size=12), 3),
        (lambda: mpimc.model("ising2d", size=10, coupling=0.25), 4),
        (lambda: mpimc.model("hubbard", size="2x3"), 3),
        (lambda: turned_ring(12), 1),
    ],
)
def test_a_run_has_the_exact_labels(make, eigenpairs, monkeypatch):
    monkeypatch.setattr("mpimc.solver.direct.most_states", lambda *_: 0)
    run = mpimc.solve(make(), eigenpairs=eigenpairs, particles=2000, iterations=300, seed=1)
    assert not run.direct and run.labels == mpimc.exact(make(), eigenpairs).labels and all(run.labels)


@pytest.mark.parametrize("flags", [[], ["--particles", "1000", "--iterations", "200"]])
def test_labels_are_in_every_output(flags, tmp_path, capsys):
    path, sheet = str(tmp_path / "ring.h5"), tmp_path / "ring.csv"
    expected = [{"spin": 0, "momentum": [5], "flip": -1}, {"spin": 1, "momentum": [0], "flip": 1}]
    main(["run", "heisenberg", "--size", "10", "--seed", "1", "--output", path, "--json", *flags])
    assert [each["labels"] for each in json.loads(capsys.readouterr().out)["eigenvalues"]] == expected
    main(["report", path, "--csv", str(sheet)])
    rows = csv.DictReader(sheet.read_text(encoding="utf-8").splitlines())
    assert [(row["label spin"], row["label momentum"]) for row in rows] == [("0", "[5]"), ("1", "[0]")]
    main(["report", path])
    assert "spin  momentum  flip" in capsys.readouterr().out
    with h5py.File(path, "r") as file:
        assert json.loads(file["estimates"].attrs["labels"]) == expected
