"""The samples of format 2 open and resume. A change that breaks them needs a reader for the old form."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpimc
from mpimc.models import rebuild

FOLDER = Path(__file__).parents[1] / "data" / "format-2"


@pytest.mark.parametrize("name", ["paper", "lattice", "factors", "terms", "sparse", "sampled"])
def test_a_sample_goes_on_from_its_series_and_finds_the_first_eigenvalue(name, tmp_path):
    path = shutil.copytree(FOLDER, tmp_path / "moved") / f"{name}.h5"
    result = mpimc.resume(path, iterations=300)
    assert (result.status, result.iterations) == ("complete", 300)
    with h5py.File(FOLDER / path.name, "r", locking=False) as file:
        assert np.array_equal(result.series[0].Q[:30], file["runs/0/series/Q"])
    exact = mpimc.exact(rebuild(result.source, path.parent), eigenpairs=1)
    error = np.hypot(result.errors[0], exact.errors[0])
    bias = 3e-3 if name == "paper" else 1e-10  # of the paper's method, with so few particles
    assert abs(result.eigenvalues[0] - exact.eigenvalues[0]) < 5 * error + bias * abs(exact.eigenvalues[0])
    assert result.relative_errors[0] < 1e-2


def test_a_direct_answer_opens_with_its_stored_estimates():
    result = mpimc.load(FOLDER / "direct.h5")
    with h5py.File(FOLDER / "direct.h5", "r", locking=False) as file:
        assert result.eigenvalues == pytest.approx(file["estimates/eigenvalues"][...], rel=1e-12)
    assert result.direct and result.reliable.all()
