"""Lattice fermions in the eigenstates of their hopping have the levels and labels that they have on sites."""

import numpy as np
import pytest

import mpimc
from mpimc.deterministic.listed import core_columns
from mpimc.families.molecules.determinants import packed
from mpimc.interface.family import family_of
from mpimc.models.orbitals import in_mildest_orbitals

create, remove, n, b = map(mpimc.site_operator, ("c+", "c", "n", "b"))


@pytest.fixture(autouse=True)
def _however_small(monkeypatch):
    monkeypatch.setattr("mpimc.models.orbitals._FEWEST_STATES", 0)


def hubbard(twists=(0, 0), extra=(), **keywords):
    """On 3 × 2 sites, with interleaved spins, a twist for each, and a repulsion of neighbours."""
    bonds = mpimc.lattice("square", (3, 2)).bonds()
    hops = sum(
        -np.exp(1j * twists[s] * (i % 3 - j % 3 == 2)) * create(2 * j + s) * remove(2 * i + s)
        for i, j in bonds
        for s in range(2)
    )
    repulsion = [2 * n(2 * i) * n(2 * i + 1) for i in range(6)]
    repulsion += [0.2 * (n(2 * i) + n(2 * i + 1) - 1) * (n(2 * j) + n(2 * j + 1) - 1) for i, j in bonds]
    keywords = keywords or {"start": [1] * 5 + [0] * 7}
    return mpimc.TermOperator(sites=12, terms=[hops, hops.dag(), repulsion, list(extra)], **keywords)


def spinless():
    bonds = mpimc.lattice("square", (3, 3)).bonds()
    hops = sum(-create(j) * remove(i) for i, j in bonds)
    return mpimc.TermOperator(sites=9, terms=[hops, hops.dag(), [n(i) * n(j) for i, j in bonds]], count=4)


def built_in(size, up=2, down=2, **options):
    return lambda: mpimc.model("hubbard", size=size, up=up, down=down, **options)


@pytest.mark.parametrize(
    ("build", "sectors"),
    [
        (built_in("3x2", 3, boundary="open"), 4),
        (built_in("3x2", lattice="triangular", momentum="1,1"), 1),
        (built_in("2x2", 2, 1, lattice="honeycomb"), 8),
        (hubbard, 6),
        (lambda: hubbard((0.7, -0.7)), 6),
        (lambda: hubbard(count=3), 24),
        (lambda: hubbard(extra=[0.3 * n(0), 0.1 * n(3)]), 1),
        (spinless, 9),
    ],
)
def test_the_whole_spectrum_is_kept_and_the_symmetries_are_found(build, sectors):
    family = family_of(operator := build())
    columns = in_mildest_orbitals(family, 0).columns
    molecule, orbitals = columns.molecule, columns.molecule.integrals.orbitals
    every = np.arange(2**orbitals)[:, None] >> np.arange(orbitals) & 1
    ups, downs = (every[every.sum(axis=1) == count] for count in molecule.electrons)
    occupations = np.c_[np.repeat(ups, len(downs), axis=0), np.tile(downs, (len(ups), 1))]
    states = packed(occupations[molecule.allows(occupations)])
    listed, matrix = core_columns(columns, states)
    rows, places = matrix.nonzero()
    assert (
        len(listed) == len(states)
        and (columns.sectors(states)[rows] == columns.sectors(states)[places]).all()
    )
    assert len(np.unique(columns.sectors(states))) == sectors
    exact = mpimc.exact(operator, 8)
    assert exact.dimension == len(states)
    assert np.linalg.eigvalsh(matrix.toarray())[:8] == pytest.approx(exact.eigenvalues)


@pytest.mark.parametrize(
    "build",
    [
        built_in("3x2", interaction=12),
        built_in("3x2", flip=1),
        built_in("3x2", expectations=True),
        built_in(6),
        lambda: hubbard(extra=[n(0) * n(1) * n(2)]),
        lambda: hubbard(extra=[b(0).dag() * b(4), b(4).dag() * b(0)]),
        lambda: hubbard(extra=[create(0) * create(2), remove(2) * remove(0)]),
    ],
)
def test_other_fermions_stay_on_their_sites(build):
    family = family_of(build())
    assert in_mildest_orbitals(family, 0) is family


@pytest.mark.parametrize(
    "options", [{"up": 3, "down": 3, "momentum": "1,3"}, {"up": 3, "down": 2, "boundary": "open"}]
)
def test_a_run_gives_the_levels_with_their_labels(never_direct, options):
    operator = mpimc.model("hubbard", size="2x4", **options)
    exact, found = mpimc.exact(operator), mpimc.solve(operator, particles=380, iterations=100, seed=1)
    assert (
        abs(found.eigenvalues - exact.eigenvalues) < 4.5 * found.errors
    ).all() and found.errors.max() < 1e-2
    assert found.labels == exact.labels and found.sector == exact.sector and found.vectors is None
