import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Before NumPy loads: the tests already run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# The same examples in every run and on every rank, and no clock, since a first example may compile.
settings.register_profile(
    "mpimc", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("mpimc")


def pytest_ignore_collect(collection_path, config):
    """test_mpi_suite.py runs tests/mpi under mpirun. Here those tests could only skip."""
    if collection_path == Path(__file__).parent / "mpi" and not config.getoption("with_mpi"):
        return True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = set(Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines())
    for item in items:
        if slow & {item.name, item.originalname}:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def never_direct(monkeypatch):
    """Even the smallest problem is sampled."""
    monkeypatch.setattr("mpimc.solver.direct.most_states", lambda *_: 0)


@pytest.fixture(autouse=True)
def _never_told_to_end(monkeypatch):
    """After SIGTERM a process starts no other run, and one test's signal must not reach the next."""
    monkeypatch.setattr("mpimc.solver.stopping._terminated", [])


@pytest.fixture(autouse=True)
def _never_hurried(monkeypatch):
    """However slow the machine, a stage that has begun ends, and no line says that it is still going on."""
    monkeypatch.setattr("mpimc.solver.stopping.GRACE_SECONDS", float("inf"))
    monkeypatch.setattr("mpimc.cli.progress._LOOK_SECONDS", 1e6)
