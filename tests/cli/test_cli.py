"""The commands as a user meets them: output, messages and exit status."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from in_process import cli
from launching import MPIMC, run_mpimc

import mpimc
from mpimc.cli import arguments, progress
from mpimc.models.catalogue import MODELS
from mpimc.solver.progress import Progress

SMALL = "run ising2d --size 6 --particles 1e3 --iterations 200 --seed 1"

CHAIN = """\
import mpimc

print("loading the chain")

def column(state, rows, values):
    rows[0], values[0] = state, 2.0
    rows[1], values[1] = (state + 1) % 5, 1.0
    rows[2], values[2] = (state + 4) % 5, 1.0
    return 3

operator = mpimc.SparseOperator(dimension=5, column=column, max_entries=3)
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def interrupted(line):
    """The outcome if SIGUSR1 arrives after the run's 50th iteration."""

    def show(_, told):
        if (told.stage, told.iteration) == ("run", 50):
            signal.raise_signal(signal.SIGUSR1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress.Log, "show", show)
        return cli(line)


def test_help_and_bad_flags_load_nothing_heavy():
    script = """
import sys
from mpimc.cli.main import main
for line in ("--help", "--version", "run ising2d --help", "run ising2d --sise 4"):
    main(line.split())
print("loaded:", *{"numpy", "numba", "h5py", "mpi4py", "matplotlib", "tqdm"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "loaded:"


@pytest.mark.parametrize("name", [name for name in MODELS if name != "operator"])
def test_a_models_help_has_its_own_options_and_no_others(name):
    assert f"\n  {name} " in cli("run --help").out
    text = cli(f"run {name} --help").out
    everyones = {option for model in MODELS.values() for option in model.options}
    listed = {option for option in everyones if f"\n  {arguments.dashed(option)} " in text}
    assert listed == MODELS[name].options.keys() - {"file"}


def test_the_manual_has_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = {arguments.dashed(name) for command in arguments.COMMANDS.values() for name in command.flags}
    assert {flag for flag in flags if f"`{flag}`" not in manual} == set()


def test_help_is_also_a_command():
    assert cli("help run potts") == cli("run potts --help")


def test_a_home_folder_after_an_equals_sign_is_expanded(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    assert arguments.parse(["run", "--output=~/a.h5"]).values == {"output": "/home/ada/a.h5"}


def test_an_operator_file_does_not_see_mpimcs_arguments(monkeypatch):
    monkeypatch.setattr(sys, "argv", words := ["mpimc", "exact", "chain.py"])
    Path("chain.py").write_text("import sys\nsize = int(sys.argv[1]) if sys.argv[1:] else 5\n" + CHAIN)
    assert cli("exact chain.py").status == 0
    assert sys.argv is words


@pytest.mark.parametrize(
    ("assignment", "advice"),
    [("H =", "`operator = H`"), ('if __name__ == "__main__":\n    operator =', "outside `if __name__")],
)
def test_an_operator_that_is_not_found_gets_advice(assignment, advice):
    Path("chain.py").write_text(CHAIN.replace("operator =", assignment))
    assert advice in cli("exact chain.py").err


def test_version():
    assert cli("--version") == (0, f"mpimc {mpimc.__version__}\n", "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "choose a command"),
        ("rnu ising2d", "did you mean 'run'?"),
        ("ising2d --size 4", "mpimc run ising2d"),
        ("run", "name a model"),
        ("run a.h5", "mpimc resume a.h5"),
        ("run 'two\nlines.toml'", r"two\nlines.toml"),
        ("run ising2d --size 4 -n 2", "mpirun -n RANKS"),
        ("run ising2d --size 4 --particles nan", "particles must be a whole number"),
        ("run ising2d --size 4 --output . --overwrite", "folder"),
        ("resume absent.h5 --size 4", "resume does not take --size"),
        ("run isnig2d --size 4", "did you mean 'ising2d'?"),
        ("run ising2d", "needs a size"),
        ("run ising2d 4", "unexpected argument '4'"),
        ("run ising2d --size 0", "size must be a whole number"),
        ("run ising2d --size -4", "size must be a whole number"),
        ("run ising2d --size", "--size needs a value"),
        ("run ising2d --size --json", "--size needs a value"),
        ("run ising2d --sise 4", "did you mean --size?"),
        ("run ising2d --size 4 -seed 4", "did you mean --seed?"),
        ("run ising2d --size 4 --json=no", "--json takes no value"),
        ("run ising2d --size 4 --coupling nan", "coupling must be a finite number"),
        ("run ising2d --size 4 --field -inf", "field must be a finite number"),
        ("run ising2d --size 4 --fugacity 1", "ising2d has no option --fugacity"),
        ("run ising2d --size 4 --particles 1e12", "memory"),
        ("run ising2d --size 4 --output absent/a.h5", "absent"),
        ("run ising2d --size 4 --walltime 1h", "needs an output file"),
        ("run ising2d --size 4 --resume", "needs an output file"),
        ("run ising2d --size 4 --resume --overwrite --output a.h5", "contradict"),
        ("run matrix", "needs a file"),
        ("run a.mtx", "matrix a.mtx"),
        ("run absent.py", "absent.py"),
        ("resume", "takes one file"),
        ("resume absent.h5", "absent.h5"),
        ("resume absent.h5 --iterations 0", "iterations must be"),
        ("resume absent.h5 --particles 10", "resume does not take --particles"),
        ("exact ising2d --size 4 --eigenpairs 0", "eigenpairs must be"),
        ("check absent.py", "absent.py"),
        ("report", "one or more result files"),
        ("run ising --size 4", "did you mean 'ising2d' or 'ising3d'?"),
        ("run ising2d size=4", "two plain hyphens, as in --size"),
        ("run ising2d --size 4 –burn-in 9", "two plain hyphens, as in --burn-in"),
        ("run ising2d --size 4 --beta 0.4", "`mpimc run ising2d --help`"),
        ("run ising2d --size 4 --plot a.png", "then mpimc report FILE.h5"),
        ("run a.npy", "matrix a.npy"),
        ("run a.mtx.xz", "matrix a.mtx.xz"),
        ("run job.yaml", "a job file ends in .toml"),
        ("check ising2d", "needs a size"),
        ("check job.toml", "cannot read the job file"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(line, cause):
    status, out, err = cli(line)
    assert (status, out) == (2, "")
    assert err.startswith("mpimc: error: ")
    assert cause in err
    assert err.count("\n") == 1
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("line", "status", "start"),
    [
        ("--version", 0, "mpimc "),
        ("run ising2d --sise 4", 2, "mpimc: error: unknown flag"),
        ("run ising2d --size 0", 2, "mpimc: error: size must be"),
        ("run absent.toml", 2, "mpimc: error: cannot read"),
    ],
)
def test_two_ranks_speak_once(line, status, start):
    done = run_mpimc(*line.split(), ranks=2)
    assert done.returncode == status
    assert (done.stdout + done.stderr).count(start) == 1


def test_json_is_all_that_goes_to_standard_output():
    outcome = cli(f"{SMALL} --json")
    found = outcome.json
    assert (outcome.status, found["status"], found["seed"], found["iterations"]) == (0, "complete", 1, 200)
    for eigenvalue in found["eigenvalues"]:
        assert abs(eigenvalue["value"] - eigenvalue["exact"]) < 5 * eigenvalue["error"]
    assert outcome.err.startswith("mpimc: seed 1, on 1 rank\n")


def test_a_drawn_seed_is_logged_and_repeats_the_run():
    unseeded = SMALL.removesuffix(" --seed 1") + " --json"
    first = cli(unseeded)
    assert f"seed {first.json['seed']}," in first.err.splitlines()[0]
    assert cli(f"{unseeded} --seed {first.json['seed']}").numbers == first.numbers


@pytest.mark.parametrize("minus", ["-", "\N{MINUS SIGN}"])
def test_negative_values_need_no_equals_sign(minus):
    assert cli(f"{SMALL} --field {minus}1e-3 --json").json["options"]["field"] == -0.001


def test_an_output_file_is_replaced_only_when_asked():
    assert cli(f"{SMALL} --output a.h5").status == 0
    before = Path("a.h5").read_bytes()
    assert cli(f"{SMALL} --seed 2 --output a.h5").status == 2
    assert Path("a.h5").read_bytes() == before
    assert cli(f"{SMALL} --seed 2 --output a.h5 --overwrite").status == 0
    assert cli("report a.h5 --json").json["seed"] == 2


@pytest.mark.parametrize("continuation", ["resume 'a b.h5'", f"{SMALL} --output 'a b.h5' --resume"])
def test_a_stopped_run_exits_with_75_and_continues_to_the_same_bits(continuation):
    stopped = interrupted(f"{SMALL} --output 'a b.h5' --resume --json")
    assert (stopped.status, stopped.json["status"]) == (75, "stopped")
    assert "mpimc resume 'a b.h5'" in stopped.err
    undisturbed = cli(f"{SMALL} --json")
    for _ in range(2):  # the second time it is already complete
        continued = cli(f"{continuation} --json")
        assert (continued.status, continued.numbers) == (0, undisturbed.numbers)
    assert cli(f"{continuation} --iterations 250 --json").json["iterations"] == 250


def test_a_stop_without_an_output_file_prints_what_there_is_and_fails():
    outcome = interrupted(SMALL)
    assert outcome.status == 1
    assert "stopped" in outcome.out
    assert "no checkpoint" in outcome.err


def test_the_resume_flag_refuses_another_calculation():
    cli(f"{SMALL} --output a.h5")
    before = Path("a.h5").read_bytes()
    for change, cause in {
        "--size 8": "its size is 6, not 8",
        "--coupling 0.3": "not 0.3",
        "--seed 2": "its seed is 1, not 2",
        "--particles 500": "its particles is 1000, not 500",
        "--method paper": "its method is subspace, not paper",
        "--eigenpairs 1": "its eigenpairs is 2, not 1",
    }.items():
        status, _, err = cli(f"{SMALL} --output a.h5 --resume {change}")
        assert (status, err.count("\n")) == (2, 1)
        assert cause in err
    assert "its model is ising2d, not potts" in cli("run potts --size 6 --output a.h5 --resume").err
    assert Path("a.h5").read_bytes() == before
    assert cli("run ising2d --size 6 --output a.h5 --resume --json").json["seed"] == 1


def test_the_resume_flag_knows_a_matrix_by_its_contents():
    matrix = "%%MatrixMarket matrix array real general\n2 2\n3\n1\n1\n{}\n"
    line = "run matrix {} --eigenpairs 1 --particles 100 --iterations 50 --seed 1 --output a.h5 --resume"
    Path("a.mtx").write_text(matrix.format(2))
    assert cli(line.format("a.mtx")).status == 0
    Path("a.mtx").rename("moved.mtx")
    assert cli(line.format("moved.mtx")).status == 0
    Path("moved.mtx").write_text(matrix.format(1))
    changed = cli(line.format("moved.mtx"))
    assert changed.status == 2
    assert "has changed" in changed.err


def test_exact_agrees_with_the_closed_form():
    for eigenvalue in cli("exact ising2d --size 6 --json").json["eigenvalues"]:
        assert eigenvalue["value"] == pytest.approx(eigenvalue["exact"], rel=1e-10)
    row = next(line for line in cli("exact ising2d --size 6").out.splitlines() if line.startswith("λ1"))
    assert float(row.split()[1]) == pytest.approx(276.59991731973, rel=1e-9)


def test_an_operator_file_is_solved_and_checked_and_what_it_prints_stays_out_of_the_json():
    Path("chain.py").write_text(CHAIN)
    outcome = cli("exact chain.py --json")
    values = [eigenvalue["value"] for eigenvalue in outcome.json["eigenvalues"]]
    assert values == pytest.approx([4, 2 + 2 * np.cos(2 * np.pi / 5)])
    assert "loading the chain" in outcome.err
    assert cli("check chain.py").status == 0


def test_a_nan_from_an_operator_is_one_line_and_leaves_no_file():
    Path("chain.py").write_text(CHAIN.replace("2.0", "2.0 if state else 0.0 / state").replace("print", "len"))
    outcome = cli("run chain.py --particles 100 --output a.h5")
    assert outcome == (2, "", "mpimc: error: column gave the value nan for state 0\n")
    assert os.listdir() == ["chain.py"]


@pytest.mark.usefixtures("never_direct")
def test_a_changed_operator_file_is_not_resumed():
    Path("chain.py").write_text(quiet := CHAIN.replace("print", "len"))
    line = "run chain.py --particles 100 --iterations 200 --seed 1 --output a.h5 --resume"
    assert interrupted(line).status == 75
    before = Path("a.h5").read_bytes()
    Path("chain.py").write_text(quiet.replace("2.0", "3.0"))
    for continuation in ("resume a.h5", line):
        status, out, err = cli(continuation)
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert "chain.py has changed" in err
    assert Path("a.h5").read_bytes() == before


@pytest.mark.parametrize("name", ["chain.py", "job.toml"])
def test_an_input_file_is_never_the_output(name):
    Path("chain.py").write_text(CHAIN)
    Path("job.toml").write_text('model = "chain.py"')
    before = Path(name).read_bytes()
    status, _, err = cli(f"run job.toml --output ./{name} --overwrite")
    assert (status, Path(name).read_bytes()) == (2, before)
    assert "also an input" in err


def test_a_closed_pipe_is_silent_and_a_full_disk_is_an_error():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*MPIMC, "--help"], stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")
    if os.path.exists("/dev/full"):
        with open("/dev/full", "w") as full:
            done = subprocess.run([*MPIMC, "--help"], stdout=full, stderr=subprocess.PIPE, text=True)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert "No space left" in done.stderr


def test_a_log_gets_fewer_lines_as_a_run_goes_on(capsys):
    seconds = iter(range(10**6))
    log = progress.Log(clock=lambda: next(seconds))
    for iteration in range(1, 3601):
        log.show(Progress("run", 1, 3, iteration, 3600, 7))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "mpimc: run 2 of 3: iteration 5 of 3600, about 59.9 min left"
    assert 30 <= len(lines) <= 50


def test_the_pilot_counts_stages(capsys):
    seconds = iter(range(0, 100, 3))
    log = progress.Log(clock=lambda: next(seconds))
    for stage in (1, 2):
        log.show(Progress("pilot", 0, 1, stage, 5, 7))
    assert capsys.readouterr().err == "mpimc: pilot: stage 2 of 5\n"


def test_a_pilot_that_has_not_begun_counts_nothing(capsys):
    seconds = iter(range(0, 100, 10))
    for display in (progress.Log(clock=lambda: next(seconds)), progress.Bar()):
        display.show(Progress("pilot", 0, 1, 0, 0, 7))
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar_for_each_stage(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.reporter(ranks=2) as show:
        show(Progress("pilot", 0, 1, 1, 4, 7))
        show(Progress("run", 0, 1, 10, 500, 7))
    seed, bars = terminal.getvalue().split("\n", 1)
    assert seed == "mpimc: seed 7, on 2 ranks"
    assert "pilot: stage 1 of 4" in bars
    assert "10/500" in bars
