"""Groups, characters and orbits, against projectors written out as matrices."""

import itertools

import numpy as np
import pytest

from mpimc import InputError, Symmetry
from mpimc.sites import orbits as orbits_module
from mpimc.sites.orbits import Orbits
from mpimc.sites.symmetry import sector_of
from mpimc.states.space import SiteSpace


def step(sites, momentum):
    return Symmetry(sites=np.roll(range(sites), -1), eigenvalue=np.exp(-2j * np.pi * momentum / sites))


def test_the_group_is_closed_and_its_characters_multiply():
    mirror, flip = Symmetry(sites=range(5, -1, -1), eigenvalue=-1), Symmetry(states=[2, 1, 0])
    sector = sector_of([step(6, 3), mirror, flip], 6, 3)
    assert (sector.order, sector.is_real) == (24, True)
    elements = {(*sector.sites[g], *sector.states[g]): sector.characters[g] for g in range(24)}
    for a, b in itertools.product(range(24), repeat=2):
        product = (*sector.sites[a][sector.sites[b]], *sector.states[a][sector.states[b]])
        assert elements[product] == sector.characters[a] * sector.characters[b]


def test_an_eigenvalue_typed_with_few_digits_becomes_the_exact_root():
    sector = sector_of(Symmetry(states=[1, 2, 0], eigenvalue=-0.5 + 0.866j), 2, 3)
    assert sector.characters[sector.generators[0]] == pytest.approx(np.exp(2j * np.pi / 3), abs=1e-15)


@pytest.mark.parametrize(
    ("symmetries", "cause"),
    [
        (lambda: [step(4, 3), Symmetry(sites=[3, 2, 1, 0])], "cannot hold together"),
        (lambda: [step(4, 0), step(4, 2)], "cannot hold together"),
        (lambda: [Symmetry(states=[1, 0], eigenvalue=1j)], "repeats after 2 steps"),
        (lambda: [Symmetry(states=[1, 0], eigenvalue=np.nan)], "no state has"),
        (lambda: [Symmetry(states=[1, 0], eigenvalue="odd")], "must be a number"),
        (lambda: [Symmetry(sites=[1, 2, 3, 4])], "each of 0, 1, 2"),
        (lambda: [Symmetry()], "needs a permutation"),
        (lambda: [step(4, 0), step(5, 0)], "symmetry 1 permutes 5 sites, but there are 4"),
        (lambda: [[1, 2, 3, 0]], "list of mpimc.Symmetry"),
    ],
)
def test_what_cannot_be_a_sector_is_refused(symmetries, cause):
    with pytest.raises(InputError, match=cause):
        sector_of(symmetries(), 4, 2)


def projector(sector, digits):
    numbers = {tuple(state): n for n, state in enumerate(digits)}
    total = np.zeros((len(digits),) * 2, complex)
    for g, state in itertools.product(range(sector.order), digits):
        targets = [sector.sites[g, x] for x in np.flatnonzero(state) if sector.fermions >> int(x) & 1]
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(targets, 2))
        total[numbers[tuple(sector.moved(g, state))], numbers[tuple(state)]] += (
            sign * sector.characters[g].conj()
        )
    return total / sector.order


@pytest.mark.parametrize("table_bytes", [0, 2**25], ids=["by sites", "by tables"])
@pytest.mark.parametrize(
    ("sites", "site_states", "symmetries", "fermions"),
    [
        (9, 2, [step(9, 3), Symmetry(states=[1, 0], eigenvalue=-1)], 0),
        (4, 3, [step(4, 1), Symmetry(states=[1, 2, 0], eigenvalue=np.exp(2j * np.pi / 3))], 0),
        (6, 2, [step(6, 2)], 0b111111),
        (6, 2, [Symmetry(sites=[2, 3, 4, 5, 0, 1], eigenvalue=np.exp(2j * np.pi / 3))], 0b010101),
    ],
)
def test_the_orbits_vectors_are_a_basis_of_the_sector(
    sites, site_states, symmetries, fermions, table_bytes, monkeypatch
):
    monkeypatch.setattr(orbits_module, "_MOST_TABLE_BYTES", table_bytes)
    space, sector = SiteSpace(sites, site_states, {}), sector_of(symmetries, sites, site_states, fermions)
    digits = np.array(list(itertools.product(range(site_states), repeat=sites)))[:, ::-1]
    least, amplitudes = Orbits(sector, space).fold(space.pack(digits))
    basis = (np.unique(least[amplitudes != 0])[:, None] == least.T) * amplitudes / np.sqrt(sector.order)
    assert basis.conj().T @ basis == pytest.approx(projector(sector, digits), abs=1e-12)


def test_fermions_in_several_words_fold_with_the_sign_of_their_order():
    space = SiteSpace(130, 2, {})
    orbits = Orbits(sector_of([step(130, 1)], 130, 2, 2**130 - 1), space)
    digits = np.zeros((130, 130), np.int8)
    for shift in range(130):
        digits[shift, (np.array([0, 1, 3, 70]) + shift) % 130] = 1
    least, amplitudes = orbits.fold(space.pack(digits))
    wrapped = (np.array([0, 1, 3, 70]) + np.arange(130)[:, None] >= 130).sum(axis=1)
    assert len(np.unique(least, axis=0)) == 1
    assert amplitudes / amplitudes[0] == pytest.approx(
        (-1) ** wrapped * np.exp(-2j * np.pi * np.arange(130) / 130)
    )
