import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

import mpimc

FOLDER = Path(__file__).parents[1].parent / "examples"
EXAMPLES = sorted(
    {path.name for path in FOLDER.glob("*.py")} - {"water.py", "dispersion.py"}
)  # those of one operator


def epidemic_eigenvalues():
    """Tomorrow's patients are the sum of two binomials."""
    names = runpy.run_path(FOLDER / "epidemic.py")
    people = names["operator"].dimension
    counts = np.arange(people + 1)
    columns = [
        np.convolve(
            binom.pmf(counts, patients, 1 - names["RECOVERY"]),
            binom.pmf(counts, people - patients, 1 - (1 - names["CONTACTS"] / people) ** patients),
        )[1 : people + 1]
        for patients in counts[1:]
    ]
    return np.sort(np.linalg.eigvals(columns).real)[::-1][:2]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_passes_its_check(name):
    report = mpimc.check(mpimc.model("operator", file=FOLDER / name))
    assert report.passed, report
    assert "small, " in str(report)


# The products of factors are too wide for `exact`, and have their own tests.
@pytest.mark.parametrize(
    "name", [n for n in EXAMPLES if "FactorOp" not in (FOLDER / n).read_text("utf-8") and n != "current.py"]
)
def test_an_example_prints_the_right_eigenvalues(name):
    printed = subprocess.run([sys.executable, FOLDER / name], capture_output=True, encoding="utf-8")
    assert printed.returncode == 0, printed.stderr
    values, errors = np.array(re.findall(r"eigenvalue (\S+) ± (\S+)", printed.stdout), float).T
    if name == "epidemic.py":
        expected = epidemic_eigenvalues()
    else:
        expected = mpimc.exact(mpimc.model("operator", file=FOLDER / name)).eigenvalues
    assert (abs(values - expected) < 4 * errors + 1e-6 * abs(expected)).all()  # seven digits are printed
    assert (errors < 0.01 * abs(expected)).all()


def test_the_current_has_the_cumulants_of_the_tilted_generator(capsys):
    names = runpy.run_path(FOLDER / "current.py", run_name="__main__")
    mean, variance = map(float, re.findall(r"(\S+) ±", capsys.readouterr().out))
    hop = np.zeros((4, 4))
    hop[1, 1], hop[2, 2] = -names["LEFT"], -names["RIGHT"]

    def tilted(h):
        hop[1, 2], hop[2, 1] = names["RIGHT"] * np.exp(h), names["LEFT"] * np.exp(-h)
        terms = [((i, (i + 1) % 14), hop) for i in range(14)]
        return mpimc.exact(
            mpimc.TermOperator(sites=14, terms=terms, which="highest", count=7), 1
        ).eigenvalues[0]

    up, down = tilted(1e-3), tilted(-1e-3)
    assert [mean, variance] == pytest.approx([(up - down) / 2e-3, (up + down) / 1e-6], rel=1e-3)


def test_the_dispersion_is_plotted_and_is_that_of_free_fermions(tmp_path, capsys):
    runpy.run_path(FOLDER / "dispersion.py")["plot_dispersion"](8, [3], tmp_path / "plot.png")
    values, errors = np.array(re.findall(r": (\S+) ± (\S+)", capsys.readouterr().out), float).T
    fermions = 2 * abs(1.5 - np.exp(2j * np.pi * np.arange(8) / 8))
    assert abs(values[1] - (fermions[3] - fermions.sum() / 2)) < 4.5 * errors[1] + 1e-4
    assert (tmp_path / "plot.png").stat().st_size > 5000
