"""Conventions that other codes' users have tripped over. The values are from NumPy, or plain by hand."""

import numpy as np
import pytest

import mpimc
from mpimc import InputError, Symmetry, TermOperator

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
SPIN_DOT = (np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, Z)) / 4


def lowest(operator):
    return mpimc.exact(operator, 1).eigenvalues[0]


def step(sites, eigenvalue):
    return Symmetry(sites=np.roll(range(sites), -1), eigenvalue=eigenvalue)


@pytest.fixture
def written(tmp_path):
    def operator(text, **options):
        (tmp_path / "terms.txt").write_text(text)
        return mpimc.model("terms", file=tmp_path / "terms.txt", **options)

    return operator


def test_a_terms_sites_keep_their_order():
    assert lowest(TermOperator(sites=2, terms=[((1, 0), np.kron(Z, X)), ((0,), Z)])) == pytest.approx(
        -(2**0.5)
    )


def test_a_matrix_cannot_name_a_site_twice_but_a_text_can(written):
    with pytest.raises(InputError, match="twice"):
        TermOperator(sites=2, terms=[((0, 0), np.kron(X, X))])
    assert mpimc.exact(written("1 [X0 X0]")).eigenvalues == pytest.approx([1, 1])


def test_a_generators_columns_are_the_old_states():
    generator = np.array([[-1, 2], [1, -2]])
    for matrix, stationary in ((generator, [2 / 3, 1 / 3]), (generator.T, [1 / 2, 1 / 2])):
        found = mpimc.exact(TermOperator(sites=1, terms=[((0,), matrix)], which="highest"), 1)
        assert found.vectors.weights[:, 0] == pytest.approx(stationary)


def test_a_real_matrix_may_have_complex_coefficients(written):
    operator = written("2 [Z0] + 1j [Y0]")
    assert lowest(operator) == pytest.approx(-(3**0.5))
    assert mpimc.solve(operator, eigenpairs=1, seed=1).eigenvalues[0] == pytest.approx(-(3**0.5))


def test_fermion_factors_keep_their_written_order(written):
    assert lowest(written("1 [0^ 1^ 0 1]", start="11")) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("options", "energy"),
    [
        ({"size": "2x2"}, -4),
        ({"size": "4x1"}, -2),
        ({"size": 6, "momentum": 3, "flip": -1}, -2.802775638),
        ({"size": 6, "momentum": 0}, -2.118033989),
        ({"size": "4x4", "momentum": "0,0"}, -11.228483208),
        ({"size": "4x4", "momentum": "2,2"}, -10.649884873),
        ({"size": "4x4", "momentum": "1,2"}, -8.886442408),
    ],
)
def test_heisenberg_energies(options, energy):
    assert lowest(mpimc.model("heisenberg", **options)) == pytest.approx(energy, abs=1e-9)


def test_marshalls_rotation_does_not_show_in_an_expectation_value():
    pair = TermOperator(
        sites=2, terms=[((0, 1), SPIN_DOT)], start=[0, 1], expectations={"xx": [((0, 1), np.kron(X, X) / 4)]}
    )
    assert mpimc.exact(pair, 1).expectations["xx"].values == pytest.approx([-1 / 4])


def test_one_site_or_bond_in_a_sector_has_the_mean_of_all():
    bonds = [(x, (x + 1) % 4) for x in range(4)]
    wanted = {f"site {x}": [((x,), Z / 2)] for x in range(4)}
    wanted |= {f"bond {bond[0]}": [(bond, np.kron(Z, Z) / 4)] for bond in bonds}
    terms = [(bond, SPIN_DOT) for bond in bonds]
    ring = TermOperator(
        sites=4, terms=terms, start=[0, 1, 0, 1], symmetries=[step(4, 1)], expectations=wanted
    )
    found = [each.values[0] for each in mpimc.exact(ring, 1).expectations.values()]
    assert found == pytest.approx([0] * 4 + [-1 / 6] * 4)


def test_a_full_band_of_fermions_has_momentum_pi():
    assert lowest(mpimc.model("hubbard", size=4, up=4, down=0, momentum=2)) == pytest.approx(0)
    for solver in (mpimc.exact, lambda operator: mpimc.solve(operator, particles=100)):
        with pytest.raises(InputError, match="empty"):
            solver(mpimc.model("hubbard", size=4, up=4, down=0, momentum=0))


def test_no_state_has_a_reflection_and_a_complex_momentum():
    with pytest.raises(InputError, match="no state has"):
        TermOperator(
            sites=4,
            terms=[((x,), X) for x in range(4)],
            symmetries=[Symmetry(sites=[3, 2, 1, 0]), step(4, 1j)],
        )


def test_sz_takes_every_state_that_has_it_and_must_be_conserved(written):
    assert mpimc.exact(written("-1 [Z0 Z1]", sz=0)).eigenvalues == pytest.approx([1, 1])
    with pytest.raises(InputError, match="do not conserve Sz"):
        written("-1 [Z0 Z1] +\n1 [X0]", sz=0)


def test_a_triangle_has_sz_zero_only_with_whole_spins():
    spins = [mpimc.site_operator(name, 3) for name in ("sx", "sy", "sz")]
    terms = sum(spin(x) * spin((x + 1) % 3) for spin in spins for x in range(3))
    assert lowest(TermOperator(sites=3, site_states=3, terms=terms, start=[1, 1, 1])) == pytest.approx(-3)
    with pytest.raises(InputError, match="no state of 3 spins"):
        mpimc.model("heisenberg", size=3, sz=0)
