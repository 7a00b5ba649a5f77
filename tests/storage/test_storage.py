"""The main file, the shards and the lock, on one rank. tests/storage/test_faults.py has them under mpirun."""

import contextlib
import errno
import fcntl
import itertools
import os
import resource
import shutil
import socket
import sys

import h5py
import launching
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from mpimc.errors import InputError, RunError
from mpimc.parallel.team import Team
from mpimc.storage import lock, main_file, output, shards
from mpimc.storage.main_file import encode, read_tree
from mpimc.storage.output import Output

ROWS = np.random.default_rng(1).integers(0, 2**64, (100, 3), np.uint64)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture(autouse=True)
def small_pieces_and_short_waits(monkeypatch):
    monkeypatch.setattr(shards, "PIECE_BYTES", 7 * ROWS[0].nbytes)
    monkeypatch.setattr(lock, "DYING_SECONDS", 0.1)
    monkeypatch.setattr(lock, "SETTLING_SECONDS", 0.01)


def naming(manifest):
    return {"runs": {"0": {"state": {"particles": manifest}}}}


def manifest_of(path):
    return read_tree(path)["runs"]["0"]["state"]["particles"]


def checkpoint(out, rows=ROWS, cuts=()):
    """Writes a shard between each two cuts, as that many ranks would."""
    edges = [0, *cuts, len(rows)]
    parts = [out.write_particles(rows[a:b], a) for a, b in itertools.pairwise(edges)]
    manifest = {**parts[0], "shards": [shard for part in parts for shard in part["shards"]]}
    out.commit(naming(manifest))


def save(path, rows=ROWS, cuts=(), mode="create"):
    with Output(path, Team(), mode) as out:
        checkpoint(out, rows, cuts)


def restored(path, first=0, count=100):
    rows = np.zeros((count, 3), np.uint64)
    with Output(path, Team(), "continue") as out:
        out.read_particles(manifest_of(path), first, rows)
    return rows


def shard_paths(path):
    entries = manifest_of(path)["shards"]
    return [path.with_name(f"{path.name}.particles") / entry["name"] for entry in entries]


def files_under(folder):
    return {file for file in folder.rglob("*") if file.is_file()}


def flipped(contents, index):
    return contents[:index] + bytes([contents[index] ^ 1]) + contents[index + 1 :]


def comparable(value):
    """Equal only for the same types and the same bits."""
    if isinstance(value, dict):
        return {key: comparable(item) for key, item in value.items()}
    return (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


TEXT = st.text(st.characters(), max_size=6) | st.sampled_from([".", "a/b", "%", "%2F", "file_type", "null"])
PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | TEXT, st.lists, max_leaves=3
)
ARRAYS = arrays.arrays(
    st.sampled_from([bool, np.int64, np.uint64, float, complex]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
TREES = st.recursive(PLAIN | ARRAYS, lambda values: st.dictionaries(TEXT, values), max_leaves=6)


@settings(max_examples=60)
@given(st.dictionaries(TEXT, TREES, max_size=4))
def test_any_record_comes_back_bit_for_bit(tmp_path_factory, tree):
    path = tmp_path_factory.getbasetemp() / "any-record.h5"
    path.write_bytes(encode(tree))
    assert comparable(read_tree(path)) == comparable(tree)


def test_values_may_exceed_64_kilobytes(path):
    tree = {"inner": {"text": "x" * 100_000, "list": list(range(50_000))}}
    path.write_bytes(encode(tree))
    assert read_tree(path) == tree


def test_both_kinds_of_file_are_ordinary_hdf5(path):
    with Output(path, Team(), "create") as out:
        manifest = out.write_particles(ROWS, 0)
        out.commit({"settings": {"seed": 2**64 - 1}, "P": np.eye(2)} | naming(manifest))
    with h5py.File(path) as file:
        assert dict(file.attrs) == {"file_type": "mpimc result", "format_version": 3}
        assert file["settings"].attrs["seed"] == 2**64 - 1
        assert np.array_equal(file["P"], np.eye(2))
    with h5py.File(shard_paths(path)[0]) as file:
        assert np.array_equal(file["particles"], ROWS)


def test_a_change_to_any_byte_of_the_main_file_is_noticed(path):
    contents = encode({"P": np.eye(2), "seed": 1})
    for index in range(len(contents)):
        path.write_bytes(flipped(contents, index))
        with pytest.raises(InputError):
            read_tree(path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda contents: b"", "is empty"),
        (lambda contents: contents[:5], "truncated"),
        (lambda contents: contents[:-1], "truncated"),
        (lambda contents: contents + b"\0", "altered"),
        (lambda contents: contents[512:], "HDF5, but has no mpimc header"),
        (lambda contents: b"size = 16\n", "not an mpimc result"),
    ],
)
def test_a_bad_main_file_is_refused_with_its_cause(path, spoil, cause):
    path.write_bytes(spoil(encode({"seed": 1})))
    with pytest.raises(InputError, match=cause):
        read_tree(path)


def test_a_missing_file_a_folder_and_a_newer_format_are_refused(path, monkeypatch):
    with pytest.raises(InputError, match="No such file"):
        read_tree(path)
    with pytest.raises(InputError, match="folder"):
        read_tree(path.parent)
    with monkeypatch.context() as future:
        future.setattr(main_file, "FORMAT_VERSION", 4)
        path.write_bytes(encode({}))
    with pytest.raises(InputError, match="format version 4"):
        read_tree(path)


@pytest.mark.parametrize("cuts", [(), (50,), (0, 1, 14, 14, 99)])
def test_any_range_of_rows_comes_back_from_any_sharding(path, cuts):
    save(path, cuts=cuts)
    for first, last in [(0, 100), (0, 0), (100, 100), (6, 8), (7, 14), (13, 51), (99, 100)]:
        assert np.array_equal(restored(path, first, last - first), ROWS[first:last])
    with pytest.raises(InputError, match="does not hold"):
        restored(path, 1, 100)


def test_a_reader_needs_only_its_own_pieces(path):
    save(path, cuts=(50,))
    ours, theirs = shard_paths(path)
    theirs.unlink()
    contents = ours.read_bytes()
    ours.write_bytes(flipped(contents, contents.index(ROWS[21].tobytes())))
    assert np.array_equal(restored(path, 0, 21), ROWS[:21])
    with pytest.raises(InputError, match="altered"):
        restored(path, 0, 22)


def test_a_change_anywhere_in_a_shard_is_noticed(path):
    save(path)
    (shard,), manifest = shard_paths(path), manifest_of(path)
    contents = shard.read_bytes()
    with Output(path, Team(), "continue") as out:
        for index in range(0, len(contents), 23):
            shard.write_bytes(flipped(contents, index))
            with pytest.raises(InputError, match="altered"):
                out.read_particles(manifest, 0, np.empty_like(ROWS))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda one, other: one.unlink(), "missing"),
        (lambda one, other: os.truncate(one, 3000), "truncated"),
        (lambda one, other: shutil.copy(other, one), "altered"),
    ],
)
def test_a_bad_shard_is_refused_with_its_cause(path, spoil, cause):
    save(path, cuts=(50,))
    spoil(*shard_paths(path))
    with pytest.raises(InputError, match=cause):
        restored(path)


def test_a_commit_deletes_old_shards_and_leftovers_but_nothing_else(path):
    save(path)
    save(path, mode="continue")
    reserve = {path.with_name("run.h5.particles") / "previous.h5", *shard_paths(path)}
    others = {path.parent / name for name in ("run.h5.particles/notes.h5", "run.h5.old.partial", "b.h5")}
    for other in others:
        other.touch()
    path.with_name("run.h5.0123456789abcdef.partial").touch()
    with Output(path, Team(), "continue") as out:
        out.write_particles(ROWS, 0)  # and then killed
    save(path, ROWS[::-1], mode="continue")
    assert files_under(path.parent) == {path, *shard_paths(path), *reserve, *others}
    assert np.array_equal(restored(path), ROWS[::-1])


def test_an_existing_file_is_replaced_only_when_asked_and_only_by_a_commit(path):
    save(path)
    with pytest.raises(InputError, match="exists"):
        save(path, ROWS[::-1])
    with Output(path, Team(), "overwrite") as out:
        out.write_particles(ROWS[::-1], 0)
    assert np.array_equal(restored(path), ROWS)
    save(path, ROWS[::-1], mode="overwrite")
    assert np.array_equal(restored(path), ROWS[::-1])


@pytest.mark.parametrize(
    ("name", "mode", "cause"),
    [
        ("absent/run.h5", "create", "no folder"),
        (".", "overwrite", "is a folder"),
        ("new/", "create", "is a folder"),
        ("x" * 240, "create", "too long"),
        ("absent.h5", "continue", "no such file"),
        ("a.h5", "create", "in the way"),
        ("b.h5", "create", "in the way"),
    ],
)
def test_an_unusable_path_is_refused_at_once_and_leaves_nothing(tmp_path, name, mode, cause):
    others = {tmp_path / "a.h5.particles", tmp_path / "b.h5.lock"}
    for other in others:
        other.write_text("not mpimc's")
    with pytest.raises(InputError, match=cause), Output(f"{tmp_path}/{name}", Team(), mode):
        pass
    assert set(tmp_path.iterdir()) == others


def test_an_output_that_other_nodes_cannot_see_is_refused(path, monkeypatch):
    monkeypatch.setattr(output, "VISIBILITY_SECONDS", 0)
    monkeypatch.setattr(output, "read_owner", lambda _: None)
    with pytest.raises(InputError, match="all nodes share"):
        save(path)


@contextlib.contextmanager
def files_limited_to(size):
    """Longer writes fail in the kernel, as on a full disk. Python ignores the signal that comes with it."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("room", [0, 3000, 6000, 50_000])
def test_a_full_disk_leaves_the_last_checkpoint_and_no_debris(path, room):
    save(path)
    before = files_under(path.parent)
    with Output(path, Team(), "continue") as out, pytest.raises(RunError, match="File too large"):  # noqa: SIM117
        with files_limited_to(room):
            manifest = out.write_particles(ROWS[::-1], 0)
            out.commit(naming(manifest) | {"series": np.zeros(10_000)})
    assert files_under(path.parent) == before
    assert np.array_equal(restored(path), ROWS)


def test_everything_is_on_disk_before_the_old_checkpoint_goes(path, monkeypatch):
    save(path)
    (oldest,) = shard_paths(path)
    save(path, mode="continue")
    (old,) = shard_paths(path)
    synced = {}

    def note(descriptor):
        synced[os.fstat(descriptor).st_ino] = (shard_paths(path) != [old], oldest.exists())

    monkeypatch.setattr(os, "fsync", note)
    save(path, mode="continue")
    (new,) = shard_paths(path)
    # (the main file is already replaced, the oldest shard is still there) at the last fsync of each
    assert [synced[each.stat().st_ino] for each in (new, path)] == [(False, True)] * 2
    assert [synced[each.stat().st_ino] for each in (new.parent, path.parent)] == [(True, True)] * 2


def unsupported(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.fixture(params=["flock", "no flock"])
def either_file_system(request, monkeypatch):
    if request.param == "no flock":
        monkeypatch.setattr(fcntl, "flock", unsupported)


def test_two_jobs_cannot_write_one_output_under_any_name(path, either_file_system):
    link = path.with_name("link.h5")
    link.symlink_to(path)
    with Output(path, Team(), "create") as out:
        for name in (path, link):
            with pytest.raises(InputError, match=f"another job .process {os.getpid()}"):
                save(name, mode="overwrite")
        checkpoint(out)
    assert np.array_equal(restored(link), ROWS)


def test_a_killed_job_does_not_block_its_successor(path, either_file_system):
    holding = (
        f"import time, pathlib, mpimc.storage.lock as l; l.Lock(pathlib.Path({str(path)!r})); time.sleep(200)"
    )
    with launching.started(sys.executable, "-c", holding) as job:
        launching.wait_until(lambda: lock.read_owner(path), job)
        with pytest.raises(InputError, match="another job"):
            save(path)
    assert lock.read_owner(path).process == str(job.pid)
    save(path)


@pytest.mark.parametrize("flock", [unsupported, lambda *_: None], ids=["no flock", "flock within a node"])
def test_a_job_on_another_node_keeps_the_lock_only_while_it_lives(path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.02)
    with Output(path, Team(), "create"):
        signature = lock.lock_path(path).read_bytes()
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        with pytest.raises(InputError, match="another job"):
            save(path)
    lock.lock_path(path).write_bytes(signature)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.1)
    save(path)


def test_a_job_that_has_lost_its_lock_writes_nothing(path):
    with Output(path, Team(), "create") as frozen:
        manifest = frozen.write_particles(ROWS[::-1], 0)
        lock.lock_path(path).unlink()
        save(path)
        with pytest.raises(RunError, match="lost the lock"):
            frozen.commit(naming(manifest))
    assert np.array_equal(restored(path), ROWS)
