"""A stopped run, continued on any number of ranks, ends with the bits of a run that was never stopped."""

import functools
import shutil
import signal
import types
from pathlib import Path

import launching
import pytest
import scipy.io
import scipy.sparse
from interrupting import bits, stop_at

import mpimc
from mpimc.solver import planning, stopping

SETTINGS = {"particles": 1001, "iterations": 40, "burn_in": 10, "runs": 2, "seed": 5}
FLAGS = [word for name, value in SETTINGS.items() for word in (f"--{name}", value)]
either_method = pytest.mark.parametrize("method", ["subspace", "paper"])


def solve(method="subspace", **changes):
    return mpimc.solve(mpimc.model("ising2d", size=12), method=method, **SETTINGS | changes)


@functools.cache
def undisturbed(method="subspace", **changes):
    return bits(solve(method, **changes))


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def stopped(path):
    assert solve(output=path, progress=stop_at("run", 20)).status == "stopped"
    return path


def resumed_after_every_step(path, start):
    """The result, and the Progress at each stop."""
    stops = []

    def stop(now):
        stops.append(now)
        signal.raise_signal(signal.SIGUSR1)

    result = start(stop)
    while result.status == "stopped":
        assert len(stops) == len(set(stops)), "a step was done twice"
        result = mpimc.resume(path, progress=stop)
    return result, stops


@either_method
def test_a_run_can_stop_after_every_step_of_pilot_burn_in_and_runs(path, method):
    short = {"iterations": 6, "burn_in": 3}
    result, stops = resumed_after_every_step(
        path, lambda stop: solve(method, output=path, progress=stop, **short)
    )
    assert [(now.run, now.iteration) for now in stops if now.stage == "run"] == [
        (run, iteration) for run in (0, 1) for iteration in range(1, 7)
    ]
    assert stops[0].stage == "pilot"
    assert bits(result) == bits(mpimc.load(path)) == undisturbed(method, **short)


@pytest.mark.parametrize(
    ("name", "options"),
    [("ising2d", {"size": 66}), ("heisenberg", {"size": 8}), ("slab", {"width": 4})],
    ids=["two words", "sparse", "sampled"],
)
@pytest.mark.usefixtures("never_direct")
def test_every_kind_of_operator_resumes(path, name, options):
    operator, settings = mpimc.model(name, **options), {"particles": 500, "iterations": 4, "seed": 5}
    result, _ = resumed_after_every_step(
        path, lambda stop: mpimc.solve(operator, output=path, progress=stop, **settings)
    )
    assert bits(result) == bits(mpimc.solve(operator, **settings))


def test_a_run_towards_a_target_error_ends_where_it_would_have(path):
    aim = {"iterations": None, "burn_in": None, "runs": 1, "target_error": 1e-3}
    whole = solve(**aim)
    assert solve(output=path, progress=stop_at("run", whole.iterations - 7), **aim).status == "stopped"
    assert bits(mpimc.resume(path)) == bits(whole)


def test_a_population_that_mpimc_enlarges_is_the_same_across_stops_and_ranks(path, monkeypatch):
    monkeypatch.setattr(planning, "chosen_particles", lambda *_: 2)  # which cannot hold four vectors
    operator, aim = (
        mpimc.model("ising2d", size=20),
        {"eigenpairs": 4, "target_error": 0.1, "runs": 2, "seed": 1},
    )
    whole = mpimc.solve(operator, **aim)
    assert whole.settings["particles"] > 2

    def stop(now):
        if now.stage == "pilot" or now.iteration in (1, now.planned):
            signal.raise_signal(signal.SIGUSR1)

    result = mpimc.solve(operator, output=path, progress=stop, **aim)
    while result.status == "stopped":
        result = mpimc.resume(path, progress=stop)
    assert bits(result) == bits(whole)

    early = mpimc.solve(operator, output=path, overwrite=True, progress=stop_at("run", 9), **aim)
    assert early.settings["particles"] == 2
    launching.mpimc_json("resume", path, ranks=2)
    assert bits(mpimc.load(path)) == bits(whole)


def test_an_enlarged_population_must_fit_in_memory(monkeypatch, never_direct):
    monkeypatch.setattr(planning, "chosen_particles", lambda *_: 50)
    monkeypatch.setattr(planning, "next_particles", lambda *_: 200_000)
    monkeypatch.setattr(planning, "free_memory", lambda _: 10**7)
    with pytest.raises(mpimc.InputError, match=r"2e\+05 particles need"):
        solve(particles=None, target_error=1e-2)


def test_a_drawn_seed_is_kept(path):
    seed = solve(seed=None, output=path, progress=stop_at("run", 3)).seed
    assert bits(mpimc.resume(path)) == undisturbed(seed=seed)


@either_method
def test_the_rank_count_may_change_at_every_stop(path, method):
    first_stop = stop_at("pilot", 1) if method == "subspace" else stop_at("run", 1)
    assert solve(method, output=path, progress=first_stop).status == "stopped"
    # Inside the burn-in, and between the runs.
    for ranks, iteration in [(3, 5), (2, 40)]:
        program = (
            "import mpimc; from interrupting import stop_at;"
            f"assert mpimc.resume({str(path)!r}, progress=stop_at('run', {iteration})).status == 'stopped'"
        )
        done = launching.run_python("-c", program, ranks=ranks, cwd=Path(__file__).parents[1])
        assert done.returncode == 0, done.stderr
        assert mpimc.load(path).iterations == iteration
    assert launching.mpimc_json("resume", path, ranks=4)["ranks"] == 4
    assert bits(mpimc.load(path)) == undisturbed(method)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT], ids=lambda n: n.name)
def test_each_signal_stops_with_a_checkpoint_and_gets_its_handler_back(path, number):
    handler = signal.getsignal(number)
    result = solve(output=path, progress=stop_at("run", 7, number=number))
    assert (result.status, result.iterations) == ("stopped", 7)
    assert signal.getsignal(number) == handler
    assert bits(mpimc.resume(path)) == undisturbed()


def test_a_walltime_stops_one_job_and_does_not_bind_the_next(path):
    assert solve(output=path, walltime=1e-3).status == "stopped"
    assert bits(mpimc.resume(path)) == undisturbed()


def test_a_slow_start_does_not_count_as_a_slow_step(path, monkeypatch):
    now, steps = [0.0], []
    monkeypatch.setattr(stopping, "time", types.SimpleNamespace(monotonic=lambda: now[0]))

    def spend(progress):
        steps.append(progress)
        now[0] += 400 if len(steps) == 1 else 20

    assert solve("paper", output=path, walltime=1000, progress=spend).status == "stopped"
    assert 900 < now[0] < 1000


def test_periodic_checkpoints_can_be_read_during_the_run_and_outlast_a_crash(path):
    seen = []

    def read_and_then_crash(now):
        if now.stage == "run" and now.iteration > 1:
            seen.append(mpimc.load(path).iterations)
        if len(seen) == 5:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        solve(output=path, checkpoint_every=1e-9, progress=read_and_then_crash)
    assert seen == list(range(seen[0], seen[0] + 5))
    assert bits(mpimc.resume(path, checkpoint_every=600)) == undisturbed()


def test_resuming_a_finished_run_prints_it_and_changes_nothing(path):
    result = solve(output=path)
    before = snapshot(path.parent)
    for words in [("resume", path), ("run", "ising2d", "--size", 12, *FLAGS, "--output", path, "--resume")]:
        printed = launching.mpimc_json(*words)
        assert (printed["status"], printed["eigenvalues"]) == ("complete", result.to_json()["eigenvalues"])
    with pytest.raises(mpimc.InputError, match="operator"):
        mpimc.resume(path, mpimc.model("ising2d", size=10))
    assert snapshot(path.parent) == before


@either_method
@pytest.mark.parametrize("stop", [None, stop_at("run", 3, run=1)], ids=["finished", "in the second run"])
def test_an_extended_run_equals_one_that_was_long_from_the_start(path, method, stop):
    solve(method, output=path, iterations=25, progress=stop)
    assert bits(mpimc.resume(path, iterations=40)) == undisturbed(method)


def test_a_stopped_run_can_be_cut_short_where_it_is(path):
    solve(output=path, runs=1, progress=stop_at("run", 20))
    with pytest.raises(mpimc.InputError, match="already has 20"):
        mpimc.resume(path, iterations=19)
    assert bits(mpimc.resume(path, iterations=20)) == undisturbed(runs=1, iterations=20)


def test_an_extension_that_is_cut_short_samples_its_eigenvectors_afresh(path):
    solve(output=path, runs=1, iterations=15)
    mpimc.resume(path, iterations=40, progress=stop_at("run", 20))
    assert bits(mpimc.resume(path, iterations=20)) == undisturbed(runs=1, iterations=20)


def test_a_new_goal_replaces_the_one_that_ended_the_run(path):
    solve(output=path, runs=1, burn_in=None, iterations=20)
    precise = mpimc.resume(path, target_error=1e-2)
    assert precise.iterations > 20 and precise.relative_errors.max() <= 1e-2
    longer = precise.iterations + 9
    assert bits(mpimc.resume(path, iterations=longer)) == undisturbed(runs=1, burn_in=None, iterations=longer)


def test_a_target_error_ends_a_stopped_run_that_was_to_be_far_longer(path):
    solve(output=path, iterations=2000, progress=stop_at("run", 20))
    assert bits(mpimc.resume(path, target_error=1e-2)) == undisturbed(iterations=None, target_error=1e-2)


def test_more_iterations_extend_a_run_that_met_its_target_at_its_limit(path):
    first = solve(output=path, runs=1, target_error=1e-2, iterations=200)
    assert (first.iterations, first.warnings) == (200, ())
    assert bits(mpimc.resume(path, iterations=250)) == undisturbed(runs=1, iterations=250)


def test_eigenvectors_come_from_a_last_run_that_is_too_short_for_the_estimates(monkeypatch):
    monkeypatch.setattr(planning, "next_plan", lambda _, __, series, *___: 200 if len(series) == 1 else 40)
    operator = mpimc.model("ising2d", size=4)
    result = mpimc.solve(operator, **SETTINGS | {"particles": 20_000})
    assert [len(series) for series in result.series] == [200, 40]
    exact = mpimc.exact(operator).vectors
    assert result.vectors.states.tolist() == exact.states.tolist()
    assert abs(result.vectors.weights) == pytest.approx(abs(exact.weights), abs=0.01)


def test_more_iterations_only_raise_the_limit_of_a_run_that_missed_its_target(path):
    solve(output=path, target_error=1e-12, iterations=20)
    assert mpimc.resume(path, iterations=25).settings["target_error"] == 1e-12


def test_a_result_and_its_checkpoint_can_move_and_change_their_name(stopped, tmp_path):
    moved = tmp_path / "other földer" / "renamed.h5"
    moved.parent.mkdir()
    stopped.rename(moved)
    shutil.move(f"{stopped}.particles", f"{moved}.particles")
    assert bits(mpimc.resume(moved)) == undisturbed()


@pytest.mark.usefixtures("never_direct")
def test_a_matrix_file_can_move_with_its_result(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir()
    scipy.io.mmwrite(first / "a.mtx", scipy.sparse.diags([1.0, 3.0, 1.0], [-1, 0, 1], (9, 9)))
    operator, settings = mpimc.model("matrix", file=first / "a.mtx"), SETTINGS | {"runs": 1}
    whole = mpimc.solve(operator, **settings)
    mpimc.solve(operator, output=first / "run.h5", progress=stop_at("run", 3), **settings)
    first.rename(second)
    assert bits(mpimc.resume(second / "run.h5")) == bits(whole)


def test_without_its_particles_a_file_can_be_reported_but_not_resumed(stopped):
    shutil.rmtree(f"{stopped}.particles")
    before = snapshot(stopped.parent)
    assert mpimc.load(stopped).iterations == 20
    with pytest.raises(mpimc.InputError, match="missing"):
        mpimc.resume(stopped)
    assert snapshot(stopped.parent) == before


@pytest.mark.parametrize(("first", "second"), [(None, [1, -1]), ([1, -1], None), ([1, -1], [0, 1])])
def test_an_operator_with_other_histograms_is_refused(path, first, second):
    def pair(values):
        return mpimc.LatticeOperator(
            sites=2, bonds=[(0, 1)], bond_weights=[[2, 1], [1, 2]], site_values=values
        )

    mpimc.solve(pair(first), method="paper", output=path, progress=stop_at("run", 3), **SETTINGS)
    with pytest.raises(mpimc.InputError, match="histograms"):
        mpimc.resume(path, pair(second))
    assert mpimc.resume(path, pair(first)).status == "complete"


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_operators_beyond_single_precision_are_told_apart(path, never_direct, scale):
    def hopping(size):
        def column(state, rows, values):
            rows[0], values[0], rows[1], values[1] = state, size, (state + 1) % 5, size
            return 2

        return mpimc.SparseOperator(dimension=5, column=column, max_entries=2)

    mpimc.solve(hopping(scale), eigenpairs=1, particles=100, iterations=4, output=path)
    assert mpimc.resume(path, hopping(scale), iterations=6).iterations == 6
    with pytest.raises(mpimc.InputError, match="not the operator"):
        mpimc.resume(path, hopping(2 * scale))


def test_neither_a_new_run_nor_another_operator_touches_a_checkpoint(stopped):
    before = snapshot(stopped.parent)
    with pytest.raises(mpimc.InputError, match="exists"):
        solve(output=stopped)
    with pytest.raises(mpimc.InputError, match="operator"):
        mpimc.resume(stopped, mpimc.model("ising2d", size=12, coupling=0.3))
    assert snapshot(stopped.parent) == before
