"""A scan's points are runs that start from their neighbours, whatever their ranks and interruptions."""

import csv
import functools
import json
import os
import signal
from pathlib import Path

import launching
import numpy as np
import pytest
from in_process import cli

import mpimc
from mpimc.cli.plots.scan import figure
from mpimc.interface.family import family_of
from mpimc.pilot.wells import Settlement
from mpimc.scans.points import file_name, lines
from mpimc.scans.sharing import rounds

SAMPLED = {"method": "paper", "particles": 300, "iterations": 30, "seed": 5}
FLAGS = " ".join(f"--{name} {value}" for name, value in SAMPLED.items())
USERS = """import mpimc
def operator(weight, seed=0):
    return mpimc.LatticeOperator(sites=2, bonds=[], bond_weights=[[1 / weight, 0], [0, seed]])
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def strip(coupling, size=4):
    return mpimc.model("ising2d", size=size, coupling=coupling)


def printed(outcome):
    return [json.loads(line) for line in outcome.splitlines()]


def numbers(reports):
    return {file_name(each["point"]): (each["eigenvalues"], each["gaps"]) for each in reports}


def numbers_of(results):
    return numbers(result.to_json() for result in results)


def test_each_combination_is_the_run_of_its_own_seed():
    results = mpimc.scan(strip, {"coupling": np.array([0.4, 0.3]), "size": range(3, 5)}, **SAMPLED)
    assert [tuple(result.point.values()) for result in results] == [(0.4, 3), (0.4, 4), (0.3, 3), (0.3, 4)]
    assert len({result.seed for result in results}) == 4
    alone = mpimc.solve(strip(0.3), **SAMPLED | {"seed": results[3].seed})
    np.testing.assert_array_equal(alone.eigenvalues, results[3].eigenvalues)


@pytest.mark.parametrize("how", ["signal", "signal as a point ends", "stop file"])
def test_a_stopped_scan_goes_on_with_more_points_and_the_same_bits(how):
    def interrupt(progress):
        if progress.stage == "run" and progress.iteration == (10 if how == "signal" else 30):
            Path("scan.stop").touch() if how == "stop file" else os.kill(os.getpid(), signal.SIGUSR1)

    stopped = mpimc.scan(strip, {"coupling": [0.3, 0.5]}, output="scan", progress=interrupt, **SAMPLED)
    assert stopped[1].status == "pending" and stopped[0].iterations == (10 if how == "signal" else 30)
    finer = mpimc.scan(strip, {"coupling": [0.5, 0.4, 0.1 + 0.2]}, output="scan")
    assert numbers_of(finer) == numbers_of(mpimc.scan(strip, {"coupling": [0.3, 0.4, 0.5]}, **SAMPLED))
    assert len(printed(cli("report scan --json").out)) == 3


@pytest.mark.parametrize(("model", "name"), [("tfim", "field"), ("ising2d", "coupling")])
def test_a_point_starts_from_its_neighbour_also_after_a_stop(model, name):
    stages, values = [], {name: [1.0, 1.02] if model == "tfim" else [0.44, 0.442]}
    build, settings = functools.partial(mpimc.model, model, size=12), {"particles": 5000, "iterations": 8}

    def count(progress):
        stages.extend([progress.iteration] * (progress.stage == "pilot"))

    whole = mpimc.scan(build, values, seed=1, progress=count, **settings)
    second = stages.index(1, 1)
    assert len(stages) - second < 0.8 * second
    mpimc.scan(build, {name: values[name][:1]}, seed=1, output="scan", **settings)
    assert numbers_of(mpimc.scan(build, values, output="scan")) == numbers_of(whole)


def test_a_phase_that_the_neighbour_had_is_among_the_wells():
    landscape = family_of(strip(0.7, 12))._pilot.landscape
    pattern = landscape.graph.space.pack(np.array([[0, 0, 1] * 4]))
    own = Settlement.founded(np.zeros((128, 1), np.uint64), pattern[:0])
    joined = own.joined_by(pattern, pattern[:0], landscape)
    assert joined.bottoms.tolist() == pattern.tolist()
    assert (joined.walkers[:64] == pattern).all() and not joined.walkers[64:128].any()


def test_finished_points_are_left_alone_until_the_goal_changes():
    command = f"scan ising2d --size 4 --vary coupling=0.3:0.4:2 {FLAGS} --output scan --json"
    first, again = cli(command), cli(command)
    assert (again.status, "point 1" in first.err, "point 1" in again.err) == (0, True, False)
    assert numbers(printed(first.out)) == numbers(printed(again.out))
    longer = printed(cli("resume scan --iterations 40 --json").out)
    assert numbers(longer) == numbers_of(
        mpimc.scan(strip, {"coupling": [0.3, 0.4]}, **SAMPLED | {"iterations": 40})
    )


def test_jobs_that_are_always_out_of_time_still_finish_the_scan():
    command = f"scan ising2d --size 4 --vary coupling=0.3,0.4 {FLAGS} --iterations 5 --json"
    outcome = cli(f"{command} --output=-scan --walltime 0.001s")
    assert (outcome.status, printed(outcome.out)[1]["status"]) == (75, "pending")
    resume = outcome.err.split("continue with: mpimc ")[1]
    jobs = (cli(f"{resume} --json --walltime 0.001s") for _ in range(40))
    outcome = next(job for job in jobs if job.status != 75)
    assert numbers(printed(outcome.out)) == numbers(printed(cli(command).out))


def test_another_calculation_is_refused_and_loses_nothing():
    command = f"scan ising2d --size 4 --vary coupling=0.3 {FLAGS} --output scan"
    cli(command)
    before = {path: path.read_bytes() for path in Path("scan").iterdir() if path.is_file()}
    for change, cause in [
        ("--particles 400", "its particles is 300, not 400"),
        ("--size 5", "not the operator"),
        ("--vary field=0.1", "it varies coupling, not"),
        ("--size 5 --momentum 1,1 --overwrite", "momentum"),
    ]:
        assert (outcome := cli(f"{command} {change}")).status == 2 and cause in outcome.err
    with pytest.raises(mpimc.InputError, match="not the operator"):
        mpimc.scan(lambda coupling: strip(2 * coupling), {"coupling": [0.2]}, output="scan")
    assert before == {path: path.read_bytes() for path in Path("scan").iterdir() if path.is_file()}
    assert cli(command.replace("0.3", "0.2") + " --size 5 --overwrite").status == 0
    assert [path.name for path in Path("scan").glob("*.h5")] == ["coupling=0.2.h5"]


def test_a_point_of_a_users_file_that_fails_loses_no_other_and_can_be_mended():
    Path("mine.py").write_text(USERS)
    assert cli("scan mine.py --vary wieght=1 --output scan").status == 2
    outcome = cli("scan mine.py --vary weight=0:0.5:3 --vary seed=1 --output scan --json")
    assert outcome.status == 1 and "mine.py, line 3: ZeroDivisionError" in outcome.err
    assert [(r["status"], r["eigenvalues"][0]["value"]) for r in printed(outcome.out)] == [
        ("failed", None),
        ("complete", pytest.approx(16)),
        ("complete", pytest.approx(4)),
    ]
    Path("scan/seed=1,weight=0.5.h5").write_text("damaged")
    assert cli("report scan --csv all.csv --plot all.png").status == 0
    with open("all.csv", newline="") as file:
        rows = [(row["weight"], row["option seed"], row["status"]) for row in csv.DictReader(file)][::2]
    assert rows == [("0.0", "1", "failed"), ("0.25", "1", "complete"), ("0.5", "1", "failed")]
    Path("scan/seed=1,weight=0.5.h5").unlink()
    Path("mine.py").write_text(USERS.replace("/ weight", "/ (weight or 1)"))
    assert cli("resume scan").status == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--size 4", "something to vary"),
        ("--size 4 --vary field", "a name and its values"),
        ("--size 4 --vary field=0.9:1.3:0.1", "not a step"),
        ("--size 4 --vary field=1,,2", "empty value"),
        ("--size 4 --vary feild=1,2", "did you mean 'field'"),
        ("--size 4 --vary particles=10,20", "a setting"),
        ("--size 4 --vary size=4,6", "leave out --size"),
        ("--vary size=4 --vary size=6", "varied twice"),
        ("--vary size=4:5:3", "size must"),
        ("--vary field=1,2", "needs a size"),
        ("--vary size=2:401:400 --vary field=0:1:400", "100000 points"),
    ],
)
def test_a_bad_scan_is_refused_before_it_makes_its_folder(flags, cause):
    outcome = cli(f"scan tfim {flags} --output scan")
    assert (outcome.status, os.listdir()) == (2, []) and cause in outcome.err


def test_values_have_files_of_their_own_within_the_folder():
    values = ["a/../b", "a_.._b", "A", "a", "x" * 400, "x" * 401, (1, 2), (12,), 1e-20, 0, -1, 2**70, None]
    names = {file_name({"v": value}).lower() for value in values}
    assert len(names) == len(values) and all(len(name) < 200 and "/" not in name for name in names)


def test_the_plot_has_a_curve_for_each_size_and_marks_what_is_doubted():
    results = mpimc.scan(strip, {"size": [5, 4], "coupling": [0.4, 0.2, 0.3, 99.0]})
    results[0].reliable[1] = False
    gap = figure(results).axes[2]
    assert (gap.get_title("left"), gap.get_xlabel()) == ("gap 1-2", "coupling")
    curves, (flagged, missing) = [each.lines[0] for each in gap.containers], gap.lines[-2:]
    for curve, order in zip(curves, ([5, 6, 4], [1, 2, 0]), strict=True):
        assert curve.get_xydata()[:3].tolist() == [
            [results[n].point["coupling"], *results[n].gaps] for n in order
        ]
    assert (list(flagged.get_xdata()), list(missing.get_xdata())) == ([0.4, 99, 99], [99, 99])
    assert lines([{"size": size} for size in ("12x12", "8x8")]) == [[1, 0]]


@pytest.mark.parametrize("ranks", [1, 2, 3, 8, 50])
@pytest.mark.parametrize("particles", [None, 10**7])
def test_each_task_has_one_group_and_each_group_some_ranks(ranks, particles):
    for count in range(20):
        dealt = rounds(range(count), ranks, particles)
        assert sorted(task for each in dealt for tasks in each for task in tasks) == list(range(count))
        assert all(len(each) <= max(ranks // (5 if particles else 1), 1) for each in dealt)


def test_two_ranks_share_the_points_and_find_the_same_numbers():
    """Each rank has a line, in which one point fails, and then both share the last line."""
    Path("mine.py").write_text("import mpimc\noperator = lambda **point: mpimc.model('ising2d', **point)")
    command = f"scan mine.py --vary size=3,4,5 --vary coupling=-99,0.2,0.5 {FLAGS} --json"
    shared = printed(launching.run_mpimc(*command.split(), "--output", "scan", ranks=2).stdout)
    assert [each["ranks"] for each in shared] == [0, 1, 1, 0, 1, 1, 0, 2, 2]
    assert numbers(shared) == numbers(printed(cli(command).out))


def test_a_signal_to_one_rank_stops_the_other_ranks_point_too():
    Path("mine.py").write_text(
        "import mpimc, os, signal\n"
        "def operator(size, coupling):\n"
        "    if size == 5:\n"
        "        os.kill(os.getpid(), signal.SIGUSR1)\n"
        "    return mpimc.model('ising2d', size=size)\n"
    )
    endless = f"scan mine.py --vary size=4,5 --vary coupling=0.4,0.5 {FLAGS} --iterations 1e9 --output scan"
    assert launching.run_mpimc(*endless.split(), ranks=2).returncode == 75
    assert not list(Path("scan").glob("scan.s*"))
