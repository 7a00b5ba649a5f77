"""Each model against a construction that shares no code with it, and against reference values."""

import functools
import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dense import dense

import mpimc
from mpimc.interface.family import family_of
from mpimc.models import rebuild
from mpimc.particles.random import Stream

REFERENCES = json.loads((Path(__file__).parents[1] / "references.json").read_text())
X, Z, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([[0, 1], [0, 0]])


def from_flags(case):
    name, *words = case.split()
    flags = zip(words[::2], words[1::2], strict=True)
    return mpimc.model(name, **{flag[2:].replace("-", "_"): value for flag, value in flags})


def closed_form(operator):
    return np.array(family_of(operator).closed_form.signs) * np.exp(family_of(operator).closed_form.log_abs)


def on_sites(size, factors):
    """A product of one-site matrices, with site x as bit x of the index."""
    return functools.reduce(np.kron, [factors.get(site, np.eye(2)) for site in reversed(range(size))])


def ring_sum(size, first, second):
    return sum(on_sites(size, {x: first}) @ on_sites(size, {(x + 1) % size: second}) for x in range(size))


def ring(a, b):
    return (a * np.roll(a, 1) + a * b).sum()


def torus(a, b):
    grid = a.reshape(3, 2)
    return (grid * (np.roll(grid, 1, 0) + np.roll(grid, 1, 1))).sum() + a @ b


TRANSFER = {
    "ising2d --size 2 --coupling 0.3": ([1, -1], lambda a, b: np.exp(0.3 * ring(a, b))),
    "ising2d --size 5 --coupling 0.3 --field 0.2": (
        [1, -1],
        lambda a, b: np.exp(0.3 * ring(a, b) + 0.2 * a.sum()),
    ),
    "ising2d --size 4 --coupling 1 --boundary open": ([1, -1], lambda a, b: np.exp(a[1:] @ a[:-1] + a @ b)),
    "ising3d --size 2x3 --coupling 0.2 --field 1": (
        [1, -1],
        lambda a, b: np.exp(0.2 * torus(a, b) + a.sum()),
    ),
    "potts --size 3 --states 5 --coupling 1": (
        range(5),
        lambda a, b: np.exp(sum(a == np.roll(a, 1)) + sum(a == b)),
    ),
    "blume-capel --size 3 --coupling 1 --crystal-field 2": (
        [1, 0, -1],
        lambda a, b: np.exp(ring(a, b) - 2 * a @ a),
    ),
    "hard-squares --size 5 --fugacity 3": ([0, 1], lambda a, b: 3 ** a.sum() * (ring(a, b) == 0)),
}


@pytest.mark.parametrize("case", TRANSFER)
def test_transfer_matrices(case):
    values, weight = TRANSFER[case]
    operator = from_flags(case)
    layers = [np.array(layer[::-1]) for layer in itertools.product(values, repeat=operator.sites)]
    assert np.allclose(
        dense(operator)[1], [[weight(a, b) for b in layers] for a in layers], rtol=1e-12, atol=0
    )


@pytest.mark.parametrize("boundary", ["ring", "open"])
@pytest.mark.parametrize("coupling", [-0.7, -0.3, 0, 0.2, 0.44068679, 0.9])
@pytest.mark.parametrize("size", [2, 3, 6, 7])
def test_the_ising_closed_form_lists_the_leading_eigenvalues(size, coupling, boundary):
    operator = mpimc.model("ising2d", size=size, coupling=coupling, boundary=boundary)
    known, values = closed_form(operator), np.linalg.eigvals(dense(operator)[1]).real
    assert len(known) == (min(16, 2**size) if coupling else 1)
    assert abs(known) == pytest.approx(np.sort(abs(values))[::-1][: len(known)], rel=1e-8)
    assert all(np.isclose(values, value, rtol=1e-8, atol=0).any() for value in known)


def test_the_ising_closed_form_tends_to_onsagers_free_energy():
    logs = family_of(mpimc.model("ising2d", size=4096)).closed_form.log_abs
    catalan = 0.915965594177219
    assert logs[0] / 4096 == pytest.approx(np.log(2) / 2 + 2 * catalan / np.pi, abs=1e-7)
    assert (logs[0] - np.array(logs[1:3])) * 4096 / (2 * np.pi) == pytest.approx([1 / 8, 1], rel=1e-5)


@pytest.mark.parametrize(("size", "field"), [(2, 0.5), (7, -1), (6, 1.7)])
def test_tfim(size, field):
    operator = mpimc.model("tfim", size=size, field=field)
    energies = np.linalg.eigvalsh(-ring_sum(size, Z, Z) - field * ring_sum(size, X, np.eye(2)))
    assert np.linalg.eigvalsh(dense(operator)[1]) == pytest.approx(energies, abs=1e-10)
    assert closed_form(operator) == pytest.approx(energies[:16], abs=1e-10)


@pytest.mark.parametrize("size", [2, 7, 8])
def test_heisenberg(size):
    states, matrix = dense(mpimc.model("heisenberg", size=size))
    sector = [state for state in range(2**size) if state.bit_count() == size // 2]
    exchange = ring_sum(size, LOWER, LOWER.T)
    plain = (ring_sum(size, Z, Z) / 4 + (exchange + exchange.T) / 2)[np.ix_(sector, sector)]
    marshall = np.array([(-1) ** (state & 0x55).bit_count() for state in sector])
    assert states[:, 0].tolist() == sector
    assert np.allclose(matrix, marshall[:, None] * plain * marshall)


@pytest.mark.parametrize(("size", "up", "down"), [(2, 1, 1), (3, 3, 0), (4, 2, 1), (4, 3, 2)])
def test_hubbard_has_the_signs_of_jordan_and_wigner(size, up, down):
    c = [on_sites(2 * size, dict.fromkeys(range(mode), Z) | {mode: LOWER}) for mode in range(2 * size)]
    hops = sum(c[spin + x].T @ c[spin + (x + 1) % size] for spin in (0, size) for x in range(size))
    pairs = sum(c[x].T @ c[x] @ c[size + x].T @ c[size + x] for x in range(size))
    sector = [s for s in range(4**size) if ((s % 2**size).bit_count(), (s >> size).bit_count()) == (up, down)]
    states, matrix = dense(mpimc.model("hubbard", size=size, up=up, down=down, interaction=3))
    assert states[:, 0].tolist() == sector
    assert np.allclose(matrix, (3 * pairs - hops - hops.T)[np.ix_(sector, sector)])


@pytest.mark.parametrize("options", [{"width": 3.7}, {"width": 40, "scattering": 0.3}])
def test_neutron_histories_agree_with_the_integral_equation(options):
    operator, draws = mpimc.model("slab", **options), 400_000
    for cell in (0, 5000):
        arrivals, factors = operator._draw(np.full((draws, 1), cell, np.uint64), 0, Stream(1, 0, cell))
        expected = family_of(operator).discretised(8192)(np.arange(8192) == cell).reshape(4, -1).sum(axis=1)
        scores = factors * (arrivals[:, 0] // 2048 == np.arange(4)[:, None])
        assert (abs(scores.mean(axis=1) - expected) < 4.5 * scores.std(axis=1) / draws**0.5).all()


@pytest.mark.parametrize("case", REFERENCES)
def test_reference_values(case):
    operator, expected = from_flags(case), REFERENCES[case]
    if family_of(operator).closed_form:
        assert closed_form(operator)[: len(expected)] == pytest.approx(expected, rel=2e-11)
        return
    found = mpimc.exact(operator, len(expected))
    if case.startswith("slab"):  # the references have six decimals
        assert (abs(found.eigenvalues - expected) < found.errors + 5e-7).all()
        assert found.errors.max() < 1e-5 and "8192 cells" in found.warnings[0]
    else:
        assert found.eigenvalues == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("isnig2d --size 4", "did you mean 'ising2d'"),
        ("ising2d --size 4 --copling 1", "did you mean 'coupling'"),
        ("ising2d", "needs a size"),
        ("ising2d --size 0", "size must be a whole number from 2"),
        ("ising2d --size 4 --field nan", "field must be a finite number"),
        ("ising3d --size 4x", "4x4"),
        ("tfim --size 4 --field 0", "field"),
        ("hubbard --size 4 --up 5", "at most 4"),
        ("slab --width 1 --scattering 1", "scattering"),
        ("slab --width 1e6", "width"),
    ],
)
def test_bad_options_are_named(case, message):
    with pytest.raises(mpimc.InputError, match=message):
        from_flags(case)


def test_the_source_has_every_default_and_builds_the_model_again(tmp_path):
    source = json.loads(json.dumps(family_of(from_flags("hubbard --size 5")).source))
    assert source == {"model": "hubbard", "options": {"size": 5, "up": 3, "down": 2, "interaction": 4}}
    assert family_of(rebuild(source, tmp_path)).source == source


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ny = (\n", "line 2: SyntaxError"),
        ("def f():\n    return 1 / 0\nf()\n", "line 2: ZeroDivisionError"),
        ("import sys\nsys.exit(0)\n", "line 2: SystemExit"),
        ("import mpimc\n\noperator = mpimc.model('tfim')\n", "line 3: tfim needs a size"),
        ("matrix = 1\n", "must define `operator`"),
        ("import operator\n", "not a module"),
    ],
)
def test_a_faulty_operator_file_gets_one_line(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(mpimc.InputError, match=message):
        mpimc.model("operator", file=tmp_path / "mine.py")


def test_the_list_of_models_loads_without_numpy():
    subprocess.run(
        [sys.executable, "-c", "import sys, mpimc.models; assert 'numpy' not in sys.modules"], check=True
    )
