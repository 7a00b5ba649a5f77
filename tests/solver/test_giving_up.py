"""Work that cannot be saved is given up on a signal or at the walltime, though it never asks."""

import itertools
import signal
import sys
import threading

import pytest
from in_process import cli
from interrupting import bits

import mpimc
from mpimc import interruption
from mpimc.cli import console, progress
from mpimc.interface.family import family_of
from mpimc.solver import stopping

SETTINGS = {"particles": 500, "iterations": 20, "seed": 3}
ENDLESS = "import signal\n{}\nwhile True:\n    pass\n"


@pytest.fixture(autouse=True)
def _no_grace(monkeypatch, _never_hurried):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 0.0)


def ring():
    return mpimc.model("ising2d", size=12)


@pytest.mark.parametrize(("method", "call"), [("tune", 0), ("tune", 2), ("propagator", 0)])
def test_an_endless_step_heeds_a_signal_and_a_resume_gives_the_same_bits(tmp_path, method, call):
    operator, calls = ring(), itertools.count()
    usual = getattr(family_of(operator), method)

    def endless(*arguments):
        if next(calls) == call:
            signal.raise_signal(signal.SIGUSR1)
            while True:
                pass
        return usual(*arguments)

    setattr(family_of(operator), method, endless)
    assert mpimc.solve(operator, output=tmp_path / "run.h5", **SETTINGS).status == "stopped"
    assert bits(mpimc.resume(tmp_path / "run.h5")) == bits(mpimc.solve(ring(), **SETTINGS))


def test_jobs_too_short_for_any_stage_still_end_the_run(tmp_path):
    operator, path = ring(), tmp_path / "run.h5"
    family_of(operator).tune = lambda *_: any(False for _ in itertools.count())
    results = [mpimc.solve(operator, output=path, walltime=1e-6, **SETTINGS | {"iterations": 2})]
    while results[-1].status == "stopped" and len(results) < 40:
        results.append(mpimc.resume(path, walltime=1e-6))
    assert (results[0].particle_steps, results[-1].status) == (0, "complete")


@pytest.mark.parametrize(
    ("line", "flags", "cause"),
    [
        ("signal.raise_signal(signal.SIGUSR1)", "", "a signal came"),
        ("", "--walltime 0.01s", "the walltime ended"),
    ],
)
def test_building_a_model_is_given_up(tmp_path, monkeypatch, line, flags, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stopping, "_received", [])
    monkeypatch.setattr(stopping, "_process_started", [])
    (tmp_path / "slow.py").write_text(ENDLESS.format(line))
    done = cli(f"run slow.py --output run.h5 {flags}")
    assert done.status == 1 and f"{cause} before the model was built" in done.err


def test_a_tick_never_breaks_into_an_import(tmp_path, monkeypatch):
    (tmp_path / "ticked.py").write_text("import signal\nsignal.raise_signal(signal.SIGURG)\n")
    monkeypatch.syspath_prepend(tmp_path)

    def work():
        __import__("ticked")
        signal.raise_signal(signal.SIGURG)

    with pytest.raises(interruption.Stop):
        interruption.abandonable(work, lambda: "ticked" in sys.modules, 0.0)
    assert sys.modules.pop("ticked")


def test_a_silent_step_is_named(monkeypatch):
    heard, lines = threading.Event(), []
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.0)
    monkeypatch.setattr(progress, "_LOOK_SECONDS", 0.01)
    monkeypatch.setattr(console, "note", lambda line: (lines.append(line), heard.set()))
    with interruption.doing("counting sheep"), progress.never_silent(speaks=True):
        heard.wait()
    assert lines[0].startswith("still counting sheep, after ")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("exact heisenberg --size 8x8", "of memory"),
        ("exact ising2d --size 100", "of memory"),
        ("run tfim --size 8 --output taken.h5", "exists"),
    ],
)
def test_what_will_be_refused_is_refused_before_its_expectations_are_built(
    tmp_path, monkeypatch, line, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.h5").touch()
    for module in ("hamiltonians", "lattices"):
        monkeypatch.setattr(
            f"mpimc.models.{module}.usual_expectations", lambda *_, **__: pytest.fail("built")
        )
    done = cli(f"{line} --expectations")
    assert done.status == 2 and cause in done.err
