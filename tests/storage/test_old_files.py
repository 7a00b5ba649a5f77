"""Checkpoints of format 1 still open and resume. Their new iterations may differ in bits, not in physics."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpimc
from mpimc.storage.main_file import read_tree

FOLDER = Path(__file__).parents[1] / "data" / "format-1"
MANUAL = Path(__file__).parents[2] / "docs" / "file-format.md"
each_file = pytest.mark.parametrize("name", ["paper.h5", "lattice.h5", "sparse.h5"])


def assert_series_begin_as_stored(result, name):
    with h5py.File(FOLDER / name, "r", locking=False) as file:
        for number, series in enumerate(result.series):
            for key in ("P", "Q", "mixing", "norms", "log_scale"):
                stored = file[f"runs/{number}/series/{key}"][...]
                assert getattr(series, key)[: len(stored)].tobytes() == stored.tobytes()


@each_file
def test_an_old_file_opens_whole(name):
    result = mpimc.load(FOLDER / name)
    assert (result.status, result.seed, result.ranks) == ("stopped", 1, 2)
    assert [len(series) for series in result.series] == [50, 30]
    assert_series_begin_as_stored(result, name)
    assert result.eigenvalues == pytest.approx(result.exact, rel=0.02)


@each_file
def test_an_old_file_resumes_and_finds_the_exact_eigenvalues(name, tmp_path):
    path = shutil.copytree(FOLDER, tmp_path / "moved") / name
    result = mpimc.resume(path, iterations=400)
    assert (result.status, [len(series) for series in result.series]) == ("complete", [400, 400])
    assert_series_begin_as_stored(result, name)
    assert (result.relative_errors < 5e-3).all()
    # The paper's method is biased with so few particles.
    allowed = 5 * result.errors + (3e-3 if name == "paper.h5" else 1e-10) * abs(result.exact)
    assert (abs(result.eigenvalues - result.exact) < allowed).all()
    assert np.isfinite(result.vectors.weights).all()


def keys_of(tree):
    for key, value in tree.items():
        yield key
        if isinstance(value, dict) and key not in ("options", "histograms", "projections"):
            yield from keys_of(value)


@each_file
def test_the_manual_names_every_key_that_is_written(name, tmp_path):
    old, path = read_tree(FOLDER / name), tmp_path / name
    settings = {"method": old["settings"]["method"], "particles": 500, "iterations": 2, "seed": 1}
    mpimc.solve(mpimc.model(old["source"]["model"], **old["source"]["options"]), output=path, **settings)
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL.read_text("utf-8")))))
    written = {key for record in (old, read_tree(path)) for key in keys_of(record) if not key.isdigit()}
    assert written - documented == set()
