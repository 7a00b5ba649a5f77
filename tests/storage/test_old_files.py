"""The samples of every format open whole and resume. A change that breaks them needs a new format."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from interrupting import bits, stop_at

import mpimc
from mpimc.cli.main import main
from mpimc.interface.family import family_of
from mpimc.models import rebuild
from mpimc.storage.main_file import read_tree

DATA = Path(__file__).parents[1] / "data"
MANUAL = Path(__file__).parents[2] / "docs" / "file-format.md"
SAMPLES = sorted(str(path.relative_to(DATA)) for path in DATA.glob("format-*/*.h5"))
STOPPED = [name for name in SAMPLES if Path(name).stem not in ("direct", "finished")]


@pytest.fixture
def moved(tmp_path):
    """Copies a sample's folder, and gives the path of the copy."""

    def move(name, to="moved"):
        return shutil.copytree((DATA / name).parent, tmp_path / to) / Path(name).name

    return move


def leaves(tree, prefix=""):
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}/{key}")
        else:
            yield f"{prefix}/{key}", np.asarray(value).tobytes() if isinstance(value, np.ndarray) else value


def stored_runs(tree):
    return [
        run for part in (*tree.get("earlier", {}).values(), tree) for run in part.get("runs", {}).values()
    ]


def assert_series_begin_as_stored(result, name):
    runs = stored_runs(read_tree(DATA / name))
    for run, series in zip(runs, result.series[: len(runs)], strict=True):
        for key in ("P", "Q", "mixing", "norms", "log_scale"):
            stored = run["series"][key]
            assert getattr(series, key)[: len(stored)].tobytes() == stored.tobytes()


@pytest.mark.parametrize("name", STOPPED)
def test_a_sample_opens_whole_and_resumes_to_the_first_eigenvalue(name, moved):
    path, before = moved(name), mpimc.load(DATA / name)
    assert (before.status, before.seed) == ("stopped", 1) and np.isfinite(before.eigenvalues).all()
    assert_series_begin_as_stored(before, name)

    result = mpimc.resume(path, iterations=300)
    assert (result.status, result.iterations) == ("complete", 300)
    assert_series_begin_as_stored(result, name)
    assert result.particle_steps >= before.particle_steps + 270 * result.settings["particles"]
    assert np.isfinite(result.vectors.weights).all()
    exact = result.exact[0]
    if np.isnan(exact):
        exact = mpimc.exact(rebuild(result.source, path.parent), eigenpairs=1).eigenvalues[0]
    bias = 1e-2 if result.settings["method"] == "paper" else 1e-7  # with so few particles; of the reference
    if result.reliable[0] or result.source["model"] != "slab":  # its few particles may lose a vector
        assert abs(result.eigenvalues[0] - exact) < 5 * result.errors[0] + bias * abs(exact)
        assert result.relative_errors[0] < 2e-2


@pytest.mark.parametrize(("name", "length"), [("format-1/lattice.h5", 50), ("format-2/finished.h5", 400)])
def test_nothing_that_an_earlier_release_stored_is_deleted(name, length, moved):
    path, old = moved(name), read_tree(DATA / name)
    shards = {shard["name"] for run in stored_runs(old) for shard in run["state"]["particles"]["shards"]}
    for iterations in range(length + 1, length + 4):  # by then no previous checkpoint is the old file
        mpimc.resume(path, iterations=iterations)
    kept = {key.replace("trial_norms", "seed_norms"): x for key, x in leaves(read_tree(path)["earlier"]["0"])}
    ours = {key: old[key] for key in ("fingerprint", "tuning", "runs", "vectors") if key in old}
    assert [key for key, value in leaves(ours) if kept[key] != value] == []
    assert shards <= {shard.name for shard in Path(f"{path}.particles").iterdir()}


@pytest.mark.parametrize(
    ("name", "lengths"),
    [
        ("format-1/lattice.h5", [50, 30, 50]),  # only the unfinished run is made up for
        ("format-1/paper.h5", [50, 50]),
        ("format-1/heisenberg-paper.h5", [30, 50]),  # its particles are in another basis
        ("format-2/paper.h5", [50]),
        ("format-3/lattice.h5", [50]),
    ],
)
def test_a_run_goes_on_if_it_can_and_otherwise_a_further_one_follows(name, lengths, moved):
    assert [len(series) for series in mpimc.resume(moved(name)).series] == lengths


def test_the_paper_method_starts_anew_in_a_basis_of_phases(moved, monkeypatch):
    monkeypatch.setattr("mpimc.interface.family.Family.removes_phases", lambda _: True)
    assert [len(series) for series in mpimc.resume(moved("format-2/paper.h5")).series] == [30, 50]


@pytest.mark.parametrize("name", ["format-2/paper.h5", "format-2/terms.h5"])
def test_runs_of_terms_that_were_misread_are_kept_but_do_not_count(name, moved, monkeypatch):
    path = moved(name)
    family = type(family_of(rebuild(mpimc.load(path).source, path.parent)))
    monkeypatch.setattr(family, "was_misread", lambda _: True)
    mpimc.resume(path, iterations=60)
    result = mpimc.load(path)
    assert [len(series) for series in result.series] == [60] and "misread" in result.warnings[-1]
    assert len(stored_runs(read_tree(path))) == 2


def test_a_further_run_keeps_its_bits_across_stops(moved):
    whole, path = mpimc.resume(moved("format-1/lattice.h5", "whole")), moved("format-1/lattice.h5")
    for stop in (stop_at("pilot", 2), stop_at("run", 7)):
        assert mpimc.resume(path, progress=stop).status == "stopped"
    assert bits(mpimc.resume(path)) == bits(whole)


@pytest.mark.parametrize("name", ["format-2/finished.h5", "format-2/direct.h5", "format-3/direct.h5"])
def test_a_finished_result_reports_what_it_stored(name, moved):
    result = mpimc.resume(moved(name))
    with h5py.File(DATA / name, "r", locking=False) as file:
        for key, stored in file["estimates"].items():
            assert getattr(result, key) == pytest.approx(stored[...], rel=1e-6)
    assert result.status == "complete" and result.reliable.all() and result.vectors is not None


def test_a_finished_result_counts_beside_the_run_that_extends_it(moved, tmp_path):
    path = moved("format-2/finished.h5")
    old, result = mpimc.load(path), mpimc.resume(path, iterations=500)
    exact = mpimc.exact(rebuild(result.source, path.parent))
    assert [len(series) for series in result.series] == [400, 500] and result.reliable.all()
    assert (result.errors < old.errors).all() and (result.gap_errors < old.gap_errors).all()
    assert (abs(result.eigenvalues - exact.eigenvalues) < 4 * result.errors).all()
    assert (abs(result.gaps - exact.gaps) < 4 * result.gap_errors).all()
    for name, (values, errors, reliable) in result.expectations.items():
        is_new = name.startswith("structure factor")
        assert reliable.all() and (is_new or (errors < old.expectations[name].errors).all())
        assert (abs(values - exact.expectations[name].values) < 4 * errors).all()


def test_a_tighter_target_extends_an_old_result(moved):
    path = moved("format-2/finished.h5")
    target = mpimc.load(path).relative_errors.max() / 1.5
    result = mpimc.resume(path, target_error=target)
    assert result.relative_errors.max() <= target and result.warnings == ()


def test_the_old_command_continues_its_run(moved):
    path = moved("format-1/heisenberg-paper.h5")
    flags = "heisenberg --size 6 --method paper --particles 500 --iterations 300 --seed 1 --resume --output"
    assert main(["run", *flags.split(), str(path)]) == 0
    assert mpimc.load(path).eigenvalues[0] == pytest.approx(-2.802775638, rel=0.01)


@pytest.mark.parametrize("options", [{"size": 12}, {"size": 10, "boundary": "open"}, {"size": "5x2"}])
def test_another_model_is_not_taken_for_the_old_one(options, moved):
    with pytest.raises(mpimc.InputError, match="not the operator"):
        mpimc.resume(moved("format-1/heisenberg.h5"), mpimc.model("heisenberg", **options))


def keys_of(tree):
    for key, value in tree.items():
        yield key
        named_by_user = ("options", "histograms", "projections", "expectation_parts", "expectations")
        if isinstance(value, dict) and key not in (*named_by_user, "earlier", "labels"):
            yield from keys_of(value)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name.startswith("format-3")])
def test_the_manual_names_every_key_that_is_written(name):
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL.read_text("utf-8")))))
    assert {key for key in keys_of(read_tree(DATA / name)) if not key.isdigit()} - documented == set()
