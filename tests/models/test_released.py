"""Checkpoints of the ring Hamiltonians from 0.1.0, whose weights hold that release's guides."""

import shutil
from pathlib import Path

import pytest

import mpimc
from mpimc.cli.main import main
from mpimc.interface.family import family_of
from mpimc.models.released import as_released
from mpimc.solver.record import Record
from mpimc.storage.main_file import read_tree

FOLDER = Path(__file__).parents[1] / "data" / "format-1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "moved")


@pytest.mark.parametrize("name", ["tfim", "heisenberg", "hubbard"])
def test_an_old_run_resumes_to_the_right_energy(name, folder):
    source = mpimc.load(folder / f"{name}.h5").source
    operator = mpimc.model(name, **source["options"])
    result = mpimc.resume(folder / f"{name}.h5", operator if name == "heisenberg" else None, iterations=400)
    exact = result.exact[0] if name == "tfim" else mpimc.exact(operator).eigenvalues[0]
    assert abs(result.eigenvalues[0] - exact) < 5 * result.errors[0] + 1e-9 < 0.02 * abs(exact)


def test_the_old_command_continues_its_run(folder):
    flags = "heisenberg --size 6 --method paper --particles 500 --iterations 300 --seed 1 --resume --output"
    assert main(["run", *flags.split(), str(folder / "heisenberg-paper.h5")]) == 0
    assert mpimc.load(folder / "heisenberg-paper.h5").eigenvalues[0] == pytest.approx(-2.802775638, rel=0.01)


@pytest.mark.parametrize("options", [{"size": 12}, {"size": 10, "boundary": "open"}, {"size": "5x2"}])
def test_another_model_is_not_taken_for_the_old_one(options):
    fingerprint = Record.read(read_tree(FOLDER / "heisenberg.h5")).fingerprint
    assert (
        as_released(family_of(mpimc.model("heisenberg", **options)), fingerprint).fingerprint() != fingerprint
    )
