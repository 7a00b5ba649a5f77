"""Diagonal expectation values that are read from each particle's ancestors, and the structure factor."""

import dataclasses

import numpy as np
import pytest
from sums_of_terms import X, Z, ring

import mpimc
from mpimc.cli import tables
from mpimc.sites.terms.diagonals import Diagonals, is_simple


def test_features_give_every_diagonal_sum():
    random, sizes = np.random.default_rng(1), [2, 3, 5, 2] * 10

    def term(order, factor=1.0):
        sites = random.choice(len(sizes), order, replace=False).tolist()
        return sites, factor * np.diag(random.normal(size=np.prod([sizes[x] for x in sites])))

    alike = [((x, y), np.kron(Z, Z)) for x in range(0, 40, 4) for y in range(3, 40, 4)]
    sums = {"mixed": [term(1 + n % 3) for n in range(60)], "complex": [term(2, 1 + 2j)], "alike": alike}
    operator = mpimc.TermOperator(site_states=sizes, terms=[((0,), X)], expectations=sums)
    digits = random.integers(sizes, size=(700, len(sizes)))
    truths = [
        sum(np.diag(m)[np.ravel_multi_index(digits[:, s].T, [sizes[x] for x in s])] for s, m in terms)
        for terms in sums.values()
    ]
    diagonals = Diagonals.of(list(operator._expectations.values()))
    found = diagonals.sums_of(diagonals.features(operator._space.pack(digits)))
    assert found == pytest.approx(
        np.array([np.ones(700), truths[0], truths[1].real, truths[1].imag, truths[2]])
    )
    assert Diagonals.of([operator._expectations["alike"]]).count == 3
    assert not is_simple(operator._tables)


@pytest.mark.parametrize(
    ("name", "options", "values"),
    [
        ("tfim", {"size": "3x2", "lattice": "honeycomb", "boundary": "open"}, [1, -1]),
        ("heisenberg", {"size": "4x2"}, [0.5, -0.5]),
    ],
)
def test_the_structure_factor_is_the_square_of_a_wave(name, options, values):
    operator = mpimc.model(name, **options, expectations=True)
    geometry = mpimc.lattice(
        options.get("lattice", "square"), options["size"], options.get("boundary", "periodic")
    )
    turns = geometry.positions @ np.linalg.inv(geometry.cell.vectors) / geometry.sides
    spin = [mpimc.site_operator("z")(x) * values[0] for x in range(geometry.sites)]
    waves = {}
    for n in np.ndindex(*geometry.sides):
        wave = sum(phase * each for phase, each in zip(np.exp(2j * np.pi * turns @ n), spin, strict=True))
        waves[f"structure factor {n[0]},{n[1]}"] = wave.dag() * wave / geometry.sites
    found, truths = mpimc.exact(operator), mpimc.exact(dataclasses.replace(operator, expectations=waves))
    for title, truth in truths.expectations.items():
        assert found.expectations[title].values == pytest.approx(truth.values, abs=1e-9)


def test_the_structure_factor_is_shown_at_its_peak_and_as_a_map():
    result = mpimc.solve(mpimc.model("heisenberg", size="4x2", expectations=True))
    text = tables.one_result(result)
    assert text.count("\nstructure factor") == text.count("\nstructure factor 2,1") == 2
    (image,) = [image.get_array() for axes in result.plot().axes for image in axes.images]
    assert image.shape == (2, 4) and image[1, 2] == result.expectations["structure factor 2,1"].values[0]


def ising_ring(**keywords):
    terms = [(bond, -np.kron(Z, Z)) for bond in ring(12)] + [((x,), -(0.8 + x / 30) * X) for x in range(12)]
    pairs = {f"{x} {y}": [((x, y), np.kron(Z, Z))] for y in range(12) for x in range(y)}
    return mpimc.TermOperator(sites=12, terms=terms, expectations=pairs | {"hop": [((0,), X)]}, **keywords)


@pytest.mark.parametrize(
    "operator",
    [
        ising_ring(),
        ising_ring(symmetries=[mpimc.Symmetry(states=[1, 0], eigenvalue=-1)]),
        mpimc.model("ising2d", size=10, coupling=0.3, field=0.05, expectations=True),
    ],
    ids=["terms", "sector", "factors"],
)
def test_a_run_reads_diagonal_sums_from_its_ancestors(operator, monkeypatch):
    # The mean field takes this ring's domains for wells, and a run with wells carries its sums in weights.
    monkeypatch.setattr("mpimc.pilot.search.stages.surveyed_wells", lambda _: [])
    levels = 1 if operator.symmetries else 2
    result = mpimc.solve(operator, eigenpairs=levels, particles=500, iterations=200, seed=1)
    exact, series = mpimc.exact(operator, levels).expectations, result.series[0]
    diagonal = [name for name in exact if name != "hop"]
    assert series.ancestor_P.shape[3] == 1 + len(diagonal)
    assert series.probe_P.shape[2] < 80  # only the first few are carried too
    values, errors = np.array([result.expectations[name][:2] for name in exact]).swapaxes(0, 1)
    truths = np.array([each.values for each in exact.values()])
    assert (abs(values - truths) < 4.5 * errors).all() and np.median(errors) < 0.02


def test_ancestors_leave_the_run_as_it_was_and_survive_a_resume(tmp_path):
    operator = mpimc.model("ising2d", size=8, expectations=True)
    settings = {"eigenpairs": 1, "particles": 200, "seed": 2}
    whole = mpimc.solve(operator, iterations=60, **settings)
    plain = mpimc.solve(mpimc.model("ising2d", size=8), iterations=60, **settings)
    mpimc.solve(operator, iterations=33, output=tmp_path / "run.h5", **settings)
    resumed = mpimc.resume(tmp_path / "run.h5", iterations=60)
    assert np.array_equal(plain.series[0].Q, whole.series[0].Q) and plain.series[0].ancestor_P is None
    assert np.isfinite(whole.expectations["correlation 1"].values).all()
    assert resumed.to_json()["expectations"] == whole.to_json()["expectations"]
