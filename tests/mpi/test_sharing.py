"""What ranks must agree on, what they send each other, and how they share the files."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from interrupting import stop_at

import mpimc
from mpimc.parallel import team as teams
from mpimc.solver import session
from mpimc.storage import durable, shards, writers

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(400)]

QUICK = {"method": "paper", "particles": 1001, "iterations": 10, "seed": 5}


def solve(size=12, **changes):
    return mpimc.solve(mpimc.model("ising2d", size=size), **QUICK | changes)


@pytest.fixture
def path(comm):
    folder = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(folder, "run.h5")
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.mark.parametrize(("name", "other"), [("size", 10), ("seed", None), ("particles", 999), ("runs", 2)])
def test_ranks_that_differ_are_refused_with_the_difference(comm, name, other):
    with pytest.raises(mpimc.InputError, match=f"ranks 0 and {comm.size - 1} differ in their {name}.*comm="):
        solve(**({name: other} if comm.rank == comm.size - 1 else {}))


def test_operators_that_were_built_in_python_are_compared_too(comm, path):
    def chain(weight):
        return mpimc.LatticeOperator(sites=2, bonds=[(0, 1)], bond_weights=[[weight, 1], [1, weight]])

    with pytest.raises(mpimc.InputError, match="differ in their operator"):
        mpimc.solve(chain(2 + comm.rank), output=path, **QUICK)
    assert not list(path.parent.iterdir())
    comm.Barrier()
    mpimc.solve(chain(2), output=path, **QUICK)
    with pytest.raises(mpimc.InputError, match="differ in their operator"):
        mpimc.resume(path, chain(2 + comm.rank), iterations=20)


def test_a_setting_that_one_rank_cannot_use_is_refused_on_all(comm):
    with pytest.raises(mpimc.InputError, match="particles"):
        solve(particles=-1 if comm.rank == 1 else 1001)


@pytest.mark.parametrize("iteration", [3, 10], ids=["midway", "last"])
def test_the_caller_can_catch_an_exception_from_progress_on_every_rank(comm, iteration):
    def fail(now):
        if now.iteration == iteration:
            raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        solve(progress=fail)
    assert solve().ranks == comm.size


def test_a_long_series_stays_on_rank_0(comm, path, monkeypatch):
    monkeypatch.setattr(session, "MOST_SHARED_SERIES_BYTES", 1000)
    for result in (solve(output=path), mpimc.resume(path), mpimc.resume(path, iterations=12)):
        assert len(result.series) == (comm.rank == 0)
        assert result.to_json() == comm.bcast(result.to_json())


def test_a_broadcast_goes_in_bounded_pieces(team, monkeypatch):
    monkeypatch.setattr(teams, "MESSAGE_WORDS", 100)
    assert np.array_equal(team.broadcast(np.arange(999) + team.rank), np.arange(999))


@pytest.mark.parametrize("most", [1, 2, 512])
def test_the_files_are_few_whatever_the_ranks_and_runs(comm, path, monkeypatch, most):
    monkeypatch.setattr(writers, "MOST_SHARDS", most)
    monkeypatch.setattr(shards, "PIECE_BYTES", 24 * 150)
    solve(output=path, runs=6, iterations=4)
    names = os.listdir(f"{path}.particles")
    assert len(names) == 5 + min(most, comm.size) + 1
    assert len({name.rpartition("-")[2] for name in names if name.startswith("shard")}) == comm.size
    extended, whole = mpimc.resume(path, iterations=6), solve(runs=6, iterations=6)
    assert np.array_equal([run.Q for run in extended.series], [run.Q for run in whole.series])


def test_the_ranks_share_the_deleting(comm, path, monkeypatch):
    removed, remove = [], durable.remove
    monkeypatch.setattr(durable, "remove", lambda file: (removed.append(file.name), remove(file)))
    solve(output=path, iterations=5, checkpoint_every=1e-9)
    assert sum(name.startswith("shard") for name in removed) == 3


def test_all_ranks_fall_back_when_one_cannot_read(comm, path):
    solve(output=path, progress=stop_at("run", 3))
    before = set(Path(f"{path}.particles").glob("shard-*"))
    mpimc.resume(path, progress=stop_at("run", 6))
    if comm.rank == 0:
        max(set(Path(f"{path}.particles").glob("shard-*")) - before).unlink()
    result = mpimc.resume(path)
    assert result.warnings[-1].endswith("to iteration 3")
    assert np.array_equal(result.series[0].Q, solve().series[0].Q)
