"""No single fault of a file or a file system loses a run."""

import errno
import fcntl
import os
import shutil
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from in_process import cli
from interrupting import bits, stop_at

import mpimc
from mpimc.interface.family import family_of
from mpimc.solver import results
from mpimc.storage import lock
from mpimc.storage.main_file import read_tree

SETTINGS = {"method": "paper", "particles": 1001, "iterations": 30, "seed": 5}


def solve(**changes):
    return mpimc.solve(mpimc.model("ising2d", size=12), **SETTINGS | changes)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def stopped_twice(path):
    solve(output=path, progress=stop_at("run", 10))
    mpimc.resume(path, progress=stop_at("run", 20))
    return path


def shard_of(main, run=0, folder=None):
    (entry,) = read_tree(main)["runs"][str(run)]["state"]["particles"]["shards"]
    return (folder or Path(f"{main}.particles")) / entry["name"]


def flip_a_bit(file):
    contents = bytearray(file.read_bytes())
    contents[len(contents) // 2] ^= 1
    file.write_bytes(contents)


@pytest.mark.parametrize("spoil", [flip_a_bit, Path.unlink, lambda file: os.truncate(file, 99)])
def test_an_unreadable_shard_costs_only_the_work_since_the_checkpoint_before(stopped_twice, spoil):
    spoil(shard := shard_of(stopped_twice))
    steps = []
    result = mpimc.resume(stopped_twice, progress=steps.append)
    assert [step.iteration for step in steps] == list(range(11, 31))
    assert shard.name in result.warnings[-1] and "falling back" in result.warnings[-1]
    assert bits(result) == bits(solve())


def test_the_command_says_that_it_falls_back_and_keeps_the_good_checkpoint_as_its_reserve(stopped_twice):
    flip_a_bit(shard_of(stopped_twice))
    assert "falling back" in cli(f"resume {stopped_twice} --iterations 25").err
    flip_a_bit(shard_of(stopped_twice))
    extended = mpimc.resume(stopped_twice, iterations=30)
    assert extended.warnings[-1].endswith("to iteration 10")
    assert bits(extended) == bits(solve())


def test_a_job_that_adds_no_particles_does_not_push_out_the_reserve(stopped_twice):
    mpimc.resume(stopped_twice, iterations=20)
    flip_a_bit(shard_of(stopped_twice))
    assert mpimc.resume(stopped_twice, iterations=30).warnings[-1].endswith("to iteration 10")


def test_a_finished_run_whose_only_shard_is_lost_is_done_again(path):
    solve(output=path, runs=2, iterations=20, checkpoint_every=1e-9)
    shard_of(path, run=0).unlink()
    assert bits(mpimc.resume(path, iterations=30)) == bits(solve(runs=2))


def test_two_faults_are_refused_and_change_nothing(stopped_twice):
    folder = Path(f"{stopped_twice}.particles")
    flip_a_bit(shard_of(stopped_twice))
    flip_a_bit(shard_of(folder / "previous.h5", folder=folder))
    before = stopped_twice.read_bytes()
    with pytest.raises(mpimc.InputError, match="damaged"):
        mpimc.resume(stopped_twice)
    assert stopped_twice.read_bytes() == before


def test_a_damaged_main_file_names_the_checkpoint_that_can_replace_it(stopped_twice):
    flip_a_bit(stopped_twice)
    with pytest.raises(mpimc.InputError, match=r"copy .*previous\.h5"):
        mpimc.resume(stopped_twice)
    shutil.copy(f"{stopped_twice}.particles/previous.h5", stopped_twice)
    assert bits(mpimc.resume(stopped_twice)) == bits(solve())


def test_an_overwritten_run_is_no_reserve_for_its_successor(stopped_twice):
    solve(output=stopped_twice, overwrite=True, seed=6, progress=stop_at("run", 15))
    assert len(list(Path(f"{stopped_twice}.particles").glob("shard-*"))) == 1
    shard_of(stopped_twice).unlink()
    assert bits(mpimc.resume(stopped_twice)) == bits(solve(seed=6))


@pytest.mark.parametrize("outcome", ["done", "done later", "not done"])
def test_a_rename_that_reports_failure_deletes_nothing_that_may_be_live(stopped_twice, monkeypatch, outcome):
    rename, late = os.replace, stopped_twice.with_name("late")

    def doubtful(source, target):
        if Path(target) == stopped_twice and outcome != "not done":
            rename(source, target if outcome == "done" else late)
        if Path(target) == stopped_twice:
            raise OSError(errno.EIO, "Input/output error")
        rename(source, target)

    with monkeypatch.context() as nfs:
        nfs.setattr(os, "replace", doubtful)
        if outcome == "done":
            mpimc.resume(stopped_twice, progress=stop_at("run", 25))
        else:
            with pytest.raises(mpimc.RunError, match="Input/output"):
                mpimc.resume(stopped_twice, progress=stop_at("run", 25))
    if outcome == "done later":
        rename(late, stopped_twice)
    assert mpimc.load(stopped_twice).iterations == (20 if outcome == "not done" else 25)
    result, whole = mpimc.resume(stopped_twice), solve()
    assert (bits(result), len(result.warnings)) == (bits(whole), len(whole.warnings))


@pytest.mark.parametrize("age", [0, 86_400], ids=["just died", "a day ago"])
def test_a_flock_that_outlives_its_crashed_node_is_taken_over(stopped_twice, monkeypatch, age):
    for name, seconds in {"DYING": 0.1, "SETTLING": 0.01, "HEARTBEAT": 0.05, "LEASE": 0.2 + age}.items():
        monkeypatch.setattr(lock, f"{name}_SECONDS", seconds)
    file = lock.lock_path(stopped_twice)
    file.write_text("mpimc-lock\ncrashed-node\n77\n12.00\n0123456789abcdef\n")
    os.utime(file, (time.time() - age,) * 2)
    with file.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert mpimc.resume(stopped_twice).status == "complete"


def test_a_failure_of_the_statistics_does_not_cost_the_checkpoint(path, monkeypatch):
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr(results, "result_of", lambda _: 1 / 0)
        solve(output=path)
    assert bits(mpimc.load(path)) == bits(solve())


def test_h5py_alone_reads_the_answer(path):
    result = solve(output=path)
    with h5py.File(path, "r", locking=False) as file:
        assert file.attrs["format_version"] == 3
        for name in ("eigenvalues", "errors", "reliable", "gaps", "gap_errors"):
            assert np.array_equal(file["estimates"][name], getattr(result, name))
    assert np.isfinite(result.eigenvalues).all()


def test_the_file_is_there_before_the_pilot_and_can_be_reported_and_resumed(path, monkeypatch):
    operator, settings = mpimc.model("ising2d", size=12), SETTINGS | {"method": "subspace"}

    def crash(*_):
        assert cli(f"report {path}").status == 0
        raise ZeroDivisionError

    with monkeypatch.context() as pilot, pytest.raises(ZeroDivisionError):
        pilot.setattr(type(family_of(operator)), "tune", crash)
        mpimc.solve(operator, output=path, **settings)
    assert bits(mpimc.resume(path)) == bits(mpimc.solve(operator, **settings))


def test_an_operator_that_the_pilot_refuses_leaves_no_file(path, monkeypatch):
    def refuse(*_):
        raise mpimc.InputError("not a matrix")

    monkeypatch.setattr(type(family_of(mpimc.model("ising2d", size=12))), "tune", refuse)
    with pytest.raises(mpimc.InputError, match="not a matrix"):
        solve(output=path)
    assert not list(path.parent.iterdir())
