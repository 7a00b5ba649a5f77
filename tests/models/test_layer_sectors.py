"""The transfer matrices' flags for sectors and expectation values."""

import numpy as np
import pytest

import mpimc


def found(name, count, **options):
    return mpimc.exact(mpimc.model(name, **options), count)


@pytest.mark.parametrize(
    ("name", "options", "momenta", "flips"),
    [
        ("ising2d", {"size": 6}, range(6), (1, -1)),
        ("ising2d", {"size": 5, "boundary": "open"}, [None], (1, -1)),
        ("blume-capel", {"size": 4}, range(4), (1, -1)),
        ("potts", {"size": 3}, range(3), [None]),
        ("hard-squares", {"size": 7}, range(7), [None]),
    ],
)
def test_the_sectors_share_out_the_levels(name, options, momenta, flips):
    chosen = [
        {"momentum": momentum} | ({"flip": flip} if flip else {}) for momentum in momenta for flip in flips
    ]
    shared = np.ravel([found(name, 4, **options, **sector).eigenvalues for sector in chosen])
    assert np.sort(abs(shared))[:-6:-1] == pytest.approx(abs(found(name, 5, **options).eigenvalues))


def test_a_momentum_follows_the_sides_as_they_were_given():
    along_long, along_short = (found("ising3d", 1, size="4x3", momentum=k) for k in ("1,0", "0,1"))
    assert along_long.eigenvalues[0] > along_short.eigenvalues[0]
    assert along_long.eigenvalues == pytest.approx(
        found("ising3d", 1, size="3x4", momentum="0,1").eigenvalues
    )
    assert along_long.sector == "momentum 1,0" and np.isnan(along_long.exact).all()


@pytest.mark.parametrize("name", ["ising2d", "tfim"])
def test_the_paper_method_does_not_ignore_a_sector(name):
    with pytest.raises(mpimc.InputError, match="paper method takes no symmetries"):
        mpimc.solve(mpimc.model(name, size=8, flip=-1), method="paper")


def test_a_field_breaks_the_flip():
    with pytest.raises(mpimc.InputError, match="flip of every spin is not a symmetry"):
        mpimc.model("ising2d", size=48, field=1e-6, flip=1)


def test_a_correlation_is_the_slope_of_the_free_energy_along_the_bar():
    def log_eigenvalue(within):
        bonds, pair = [(x, (x + 1) % 6) for x in range(6)], np.outer([1, -1], [1, -1])
        ring = mpimc.LatticeOperator(
            sites=6, bonds=bonds, bond_weights=np.exp(within * pair), layer_weights=np.exp(0.4 * pair)
        )
        return mpimc.exact(ring, 1).log_abs[0]

    means = {
        name: each.values[0]
        for name, each in found("ising2d", 1, size=6, coupling=0.4, expectations=True).expectations.items()
    }
    assert 6 * means["correlation 1"] == pytest.approx(
        (log_eigenvalue(0.4001) - log_eigenvalue(0.3999)) / 2e-4
    )
    pairs = 1 + np.dot([2, 2, 1], [means[f"correlation {r}"] for r in (1, 2, 3)])
    assert 6 * means["magnetisation squared"] == pytest.approx(pairs)
