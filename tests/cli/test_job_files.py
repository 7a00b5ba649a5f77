"""A job file means what the same flags mean, however it was saved."""

import codecs
from pathlib import Path

import pytest

from mpimc.cli import arguments, jobs
from mpimc.errors import InputError

JOB = """\
# The critical ring, ν = 0.44
model = "ising2d"
size = 8
field = -1e-3
particles = 1e6
iterations = 1_000
burn-in = 100
output = "ring.h5"
walltime = 04:00:00
"""
FLAGS = "--size 8 --field -1e-3 --particles 1000000 --iterations 1000 --burn-in 100 --output ring.h5"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gather(*words):
    return jobs.gather(arguments.parse(["run", *words]))


def from_file(content, *flags, path="job.toml"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())
    return gather(path, *flags)


SAVED = {
    "plain": JOB.encode(),
    "byte-order mark": JOB.encode("utf-8-sig"),
    "UTF-16 from PowerShell": codecs.BOM_UTF16_LE + JOB.replace("\n", "\r\n").encode("utf-16-le"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + JOB.encode("utf-16-be"),
    "UTF-16 without a mark": JOB.encode("utf-16-le"),
    "UTF-32": JOB.encode("utf-32"),
    "a code page in a comment": JOB.encode("cp1253"),
    "CRLF": JOB.replace("\n", "\r\n").encode(),
    "CR": JOB.replace("\n", "\r").encode(),
    "underscores": JOB.replace("burn-in", "burn_in").encode(),
    "capitals": JOB.replace("model", "Model").replace("size", "SIZE").encode(),
    "quoted numbers": JOB.replace("1e6", '"1e6"').replace("04:00:00", '"4h"').encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_gives_the_job_that_the_flags_give(content):
    job = from_file(content)
    assert job == gather("ising2d", *FLAGS.split(), "--walltime", "4h")
    assert (job.settings["particles"], job.settings["walltime"]) == (10**6, 14_400)


def test_flags_override_the_file():
    job = from_file(JOB, "--size", "12", "--particles=500", "--seed", "3")
    assert job.options == {"size": "12", "field": "-1e-3"}
    assert [job.settings[name] for name in ("particles", "seed", "iterations")] == [500, 3, 1000]


def test_a_bare_number_is_minutes_as_on_the_command_line():
    job = from_file(JOB.replace("04:00:00", "90"))
    assert job.settings["walltime"] == 5400
    assert job == gather("ising2d", *FLAGS.split(), "--walltime", "90")


def test_a_seed_with_an_exponent_keeps_every_digit():
    assert from_file(JOB + "seed = 1.2345678901234567e18").settings["seed"] == 1234567890123456700


def test_paths_in_the_file_start_from_its_folder_and_those_in_flags_do_not(monkeypatch):
    content = 'model = "matrix"\nfile = "a.mtx"\noutput = "out/a.h5"'
    job = from_file(content, path="study/job.toml")
    assert (job.options["file"], job.settings["output"]) == ("study/a.mtx", "study/out/a.h5")
    assert gather("study/job.toml", "--output", "b.h5").settings["output"] == "b.h5"

    monkeypatch.setenv("HOME", "/home/ada")
    job = from_file('model = "mine.py"\noutput = "~/a.h5"', path="study/job.toml")
    assert job == jobs.JobRequest("operator", {"file": "study/mine.py"}, {"output": "/home/ada/a.h5"}, False)


def test_a_flag_overrides_the_choice_between_resume_and_overwrite():
    assert from_file(JOB + "resume = true").resume
    afresh = from_file(JOB + "resume = true", "--overwrite")
    assert (afresh.resume, afresh.settings["overwrite"]) == (False, True)
    continued = from_file(JOB + "overwrite = true", "--resume")
    assert (continued.resume, continued.settings["overwrite"]) == (True, False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (JOB + "partciles = 5", "job.toml: unknown key 'partciles'; did you mean 'particles'?"),
        (JOB + "copling = 0.3", "did you mean 'coupling'?"),
        (JOB + "burn_in = 5", "sets burn-in twice"),
        (JOB + "fugacity = 2", "ising2d has no option --fugacity"),
        (JOB + "[settings]\nseed = 1", "settings is a table"),
        (JOB + "seed = [1, 2]", "seed must be one number or text"),
        (JOB + "seed = true", "seed must be a whole number"),
        (JOB + "seed = nan", "seed must be a whole number"),
        (JOB + 'overwrite = "false"', "overwrite must be true or false"),
        (JOB + "json = true", "give the flag --json"),
        (JOB + "resume = true\noverwrite = true", "contradict"),
        (JOB + "method = “paper”\n", "retype its quotes and spaces"),
        (JOB + "seed =\N{NO-BREAK SPACE}1\n", "retype its quotes and spaces"),
        (JOB + "method = paper\n", 'try quotes, as in "paper"'),
        (JOB.replace("04:00:00", "48:00:00"), 'try quotes, as in "48:00:00"'),
        (JOB.replace("04:00:00", "1.5"), "walltime must be a positive time"),
        (JOB.replace("ring.h5", r"out\new.h5"), "write / in paths"),
        (JOB.replace("ring.h5", r"C:\Users\a.h5"), "write / in paths"),
        (JOB.replace("ring.h5", "ν.h5").encode("cp1253"), "save the file as UTF-8"),
        (JOB.replace("ising2d", "ising2"), "did you mean 'ising2d'?"),
        (JOB + "size = 6", "this key is set twice"),
        (JOB + "resume = True", "true or false, in lower case"),
        (JOB + "resume = yes", "true or false, in lower case"),
        (JOB + "seed: 1", "each line must be like size = 16"),
        (JOB + "--seed 1", "each line must be like size = 16"),
        (JOB + "coupling = 1/2.269", "write one number"),
        (JOB.replace("1e6", "10,000"), "write one number"),
        ('model = "matrix a.mtx"', 'model = "matrix" and file ='),
        ("", "needs a line such as model"),
        (JOB + "seed = " + "[" * 600 + "]" * 600, "nests brackets too deeply"),
        (JOB + "seed = " + "{a = " * 600, "nests brackets too deeply"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not valid TOML"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_gets_one_line_with_the_cause(content, cause):
    with pytest.raises(InputError) as raised:
        from_file(content)
    assert cause in str(raised.value)
    assert "\n" not in str(raised.value)


def test_a_missing_file_is_named():
    with pytest.raises(InputError, match=r"cannot read the job file absent\.toml: No such file"):
        gather("absent.toml")
