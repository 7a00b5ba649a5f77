"""The cache of compiled kernels, as a cluster treats it: cold, shared, unwritable, damaged and stale."""

import pickle
import sys

import launching
import pytest

import mpimc

CALLEE = """
from mpimc.compiled import inlined
@inlined
def step(x):
    return x + {}
"""
CALLER = """
import callee, constants
from callee import step
from constants import SCALE, TABLE
from mpimc.compiled import kernel
@kernel
def by_name(x):
    return step(x)
@kernel
def by_module(x):
    return callee.step(x)
@kernel
def scaled(x):
    return SCALE * x
@kernel
def looked_up(x):
    return TABLE[x]
"""
CONSTANTS = "import numpy; SCALE = {0}; TABLE = numpy.array([0, {0}])"
PROGRAM = """
import os
from caller import by_name, by_module, scaled, looked_up
{before}
kernels = by_name, by_module, scaled, looked_up
values = [kernel(1) for kernel in kernels]
os.write(1, f"{{values}} compiled {{sum(len(k.stats.cache_misses) for k in kernels)}}\\n".encode())
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "constants.py").write_text(CONSTANTS.format(3))

    def lines(ranks=1, cache=tmp_path / "cache", before=""):
        command = sys.executable, "-B", "-c", PROGRAM.format(before=before)
        done = launching.run(*command, ranks=ranks, cwd=tmp_path, env={"MPIMC_CACHE_DIR": cache})
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.splitlines()

    return lines


def test_ranks_compile_each_kernel_once_and_a_damaged_entry_is_compiled_again(run, tmp_path):
    values, compiled = zip(*(line.split(" compiled ") for line in run(ranks=3)), strict=True)
    assert (set(values), sum(map(int, compiled))) == ({"[2, 2, 3, 3]"}, 4)
    entries = sorted((tmp_path / "cache").iterdir())
    assert len(entries) == 4
    entries[0].write_bytes(entries[0].read_bytes()[:-100])
    assert run() == ["[2, 2, 3, 3] compiled 1"]


def test_ranks_start_where_no_cache_can_be_written(run, tmp_path):
    # Permissions would not stop root, but nobody can make a folder inside a file.
    assert run(ranks=2, cache=tmp_path / "caller.py" / "cache") == ["[2, 2, 3, 3] compiled 4"] * 2


def test_edits_to_callees_and_constants_in_other_files_take_effect(run, tmp_path):
    # The edit comes between a job's imports and its first call, as an upgrade may.
    assert run(before=f"open('callee.py', 'w').write({CALLEE.format(7)!r})") == ["[2, 2, 3, 3] compiled 4"]
    assert run() == ["[8, 8, 3, 3] compiled 2"]
    (tmp_path / "constants.py").write_text(CONSTANTS.format(5))
    assert run() == ["[8, 8, 5, 5] compiled 2"]


def test_an_unknown_numba_gets_the_stock_compiler_and_the_cache(run, tmp_path):
    # The lean compiler cannot even be imported, as if numba had renamed what it overrides.
    prologue = "import numba, sys; numba.__version__ = '0.999.0'; sys.modules['mpimc.lean_compiler'] = None"
    (tmp_path / "caller.py").write_text(prologue + CALLER)
    assert run() + run() == ["[2, 2, 3, 3] compiled 4", "[2, 2, 3, 3] compiled 0"]


def test_a_kernel_whose_file_has_been_renamed_is_compiled_again(run, tmp_path):
    run()
    (tmp_path / "caller.py").rename(tmp_path / "moved.py")
    (tmp_path / "caller.py").write_text("from moved import *")
    assert run() == ["[2, 2, 3, 3] compiled 4"]


def test_a_function_for_users_kernels_can_be_pickled_for_a_pool():
    assert pickle.loads(pickle.dumps(mpimc.uniform)) is mpimc.uniform
