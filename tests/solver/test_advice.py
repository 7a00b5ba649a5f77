"""A run applies its own remedies for as long as that is cheap, and then says what to run."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import mpimc
from mpimc.cli import arguments, jobs
from mpimc.cli.main import main
from mpimc.interface.family import family_of
from mpimc.interface.tuning import Tuning
from mpimc.settings import Settings
from mpimc.solver import advice, planning
from mpimc.statistics.question import Question
from mpimc.storage.main_file import encode, read_tree

pytestmark = pytest.mark.usefixtures("never_direct")
DATA = Path(__file__).parents[1] / "data"
STARVED = {"eigenpairs": 4, "seed": 1}


@pytest.fixture
def ring(monkeypatch):
    """With a first choice of population that cannot hold four vectors."""
    monkeypatch.setattr(planning, "chosen_particles", lambda *_: 2)
    monkeypatch.setattr(planning, "_MORE_PARTICLES", 1000)  # straight to a population that is ample
    monkeypatch.setattr(planning, "SUBSPACE_ITERATIONS", 300)
    monkeypatch.setattr(planning, "_ON_HOPE", 0)
    return mpimc.model("ising2d", size=20)


def command_in(result, remedy):
    (warning,) = [text for text in result.warnings if f"use more {remedy}" in text]
    return re.search(r"\(`(.*)`, about [\d,]+ CPU (second|minute|hour)", warning)[1]


def test_a_population_that_mpimc_chose_grows_without_a_target(ring):
    result = mpimc.solve(ring, **STARVED)
    assert result.settings["particles"] == 2000 and result.reliable.all() and result.warnings == ()
    assert (abs(result.eigenvalues - result.exact) < 4 * result.errors).all()


@pytest.mark.parametrize(("name", "value"), [("_MOST_UNASKED", 0), ("free_memory", lambda _: 10**5)])
def test_it_advises_what_it_cannot_afford(ring, monkeypatch, name, value):
    def after_the_pilot(now):
        if now.stage == "run":
            monkeypatch.setattr(planning, name, value)

    result = mpimc.solve(ring, progress=after_the_pilot, **STARVED)
    assert result.settings["particles"] == 2 and not result.reliable.all()
    assert "--particles 2000" in command_in(result, "particles")
    assert not any("sign problem" in warning for warning in result.warnings)


def test_a_population_that_the_user_chose_stays(ring):
    assert mpimc.solve(ring, particles=2, iterations=300, **STARVED).settings["particles"] == 2


@pytest.mark.parametrize(("output", "verb"), [([], "run"), (["--output=-a b.h5"], "resume")])
def test_the_advised_command_gives_a_reliable_answer(output, verb, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(
        [
            "run",
            "ising2d",
            "--size=12",
            "--field=-1e-3",
            "--particles=1000",
            "--iterations=8",
            "--json",
            "--seed=1",
            *output,
        ]
    )
    first = json.loads(capsys.readouterr().out)
    (warning,) = [text for text in first["warnings"] if "use more iterations" in text]
    words = shlex.split(re.search("`(.*)`", warning)[1])
    assert words[:2] == ["mpimc", verb] and main([*words[1:], "--json", *["--seed=1"] * (verb == "run")]) == 0
    second = json.loads(capsys.readouterr().out)
    assert second["options"] == first["options"] and second["warnings"] == []
    assert 0 < second["pilot_share"] < 1


def test_a_default_run_takes_about_the_same_work_however_long_its_jumps():
    for cost in (1e2, 1e3, 1e4, 5e4):
        question = Question(2, "highest", Tuning(rates=np.array([0, 0.05, 0.3]), jump_cost=cost))
        settings = Settings(particles=planning.chosen_particles(Settings(), question))
        seconds = planning.first_plan(settings, question) * planning.iteration_cost(settings, question) / 1e9
        assert 10 < seconds < 30


def fermions(sites=48):
    """Free ones, in a basis where almost no weights meet to cancel."""
    c, d = mpimc.site_operator("c"), mpimc.site_operator("c+")
    hops = sum(-(d(x) * c((x + n) % sites) + d((x + n) % sites) * c(x)) for x in range(sites) for n in (1, 2))
    return mpimc.TermOperator(sites=sites, terms=hops, start=[0, 1] * (sites // 2))


def test_a_hopeless_run_tries_for_a_while_and_gives_no_number(monkeypatch, tmp_path):
    monkeypatch.setattr(planning, "chosen_particles", lambda *_: 200)
    monkeypatch.setattr(planning, "SUBSPACE_ITERATIONS", 200)
    monkeypatch.setattr(planning, "LONGEST_DEFAULT", 200)
    monkeypatch.setattr(planning, "_step_cost", lambda _: planning._MOST_UNASKED / 10**6)
    monkeypatch.setattr("mpimc.api._sampled_as", lambda family, _: family)  # plane waves would solve it
    result = mpimc.solve(fermions(), seed=1, output=tmp_path / "a.h5")
    pilot_steps = read_tree(tmp_path / "a.h5")["tuning"]["particle_steps"]
    assert result.settings["particles"] > 200 and result.particle_steps - pilot_steps < 1.5e6
    assert np.isnan([*result.eigenvalues, *result.errors, *result.gaps]).all()
    assert command_in(result, "particles").startswith("mpimc.solve(operator, particles=")
    assert sum("a sign problem" in warning for warning in result.warnings) == 1


def test_a_level_without_a_signal_is_unknown_in_every_report_and_spares_the_first(tmp_path, capsys):
    path, ring = tmp_path / "a.h5", mpimc.model("ising2d", size=8)
    mpimc.solve(ring, particles=1000, iterations=200, seed=1, output=path)
    tree, random = read_tree(path), np.random.default_rng(1)
    series = tree["runs"]["0"]["series"]
    for name, first in (("P", 1), ("Q", 1), ("young_P", 0), ("young_Q", 0)):
        series[name][:, 0, first:] = 0
        series[name][:, 1:, first:] = random.normal(size=series[name][:, 1:, first:].shape) / (
            1 + 99 * ("Q" in name)
        )
    series["mixing"] = np.eye(series["P"].shape[1]) / series["Q"][:, :1, :1]
    series["window"][:], series["age"] = 12, np.arange(200) % 12
    path.write_bytes(encode(tree))
    result = mpimc.load(path)
    assert result.eigenvalues[0] == pytest.approx(result.exact[0], rel=0.01)
    assert np.isnan([result.eigenvalues[1], result.errors[1], *result.gaps, *result.gap_errors]).all()
    assert (
        main(["report", str(path), "--plot", str(tmp_path / "a.png"), "--csv", str(tmp_path / "a.csv")]) == 0
    )
    assert "nan" not in capsys.readouterr().out.lower().split()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hubbard", {"size": "3x2", "boundary": "periodic,open", "up": 2, "down": 1}),
        ("tfim", {"size": 6, "field": -0.5, "momentum": 3, "expectations": True}),
        ("heisenberg", {"graph": DATA / "written" / "grid.edges"}),
        ("matrix", {"file": DATA / "format-3" / "chain.npz", "which": "lowest"}),
        ("terms", {"file": DATA / "written" / "hubbard.txt"}),
        ("operator", {"file": DATA / "cases" / "extinction.py"}),
    ],
)
def test_an_advised_command_names_the_same_model(name, options):
    source = family_of(mpimc.model(name, **options)).source
    job = jobs.gather(arguments.parse(shlex.split(advice._run(source, Settings(particles=80, runs=2)))[1:]))
    assert family_of(mpimc.model(job.model, **job.options)).source == source
    assert job.settings == {"particles": 80, "runs": 2}
