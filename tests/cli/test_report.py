"""Tables, CSV and plots say what the result says."""

import csv
import dataclasses
import io
import json
import math
import os
import shlex
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import mpimc
from mpimc.cli import console, tables
from mpimc.cli.main import main
from mpimc.cli.numbers import Digits
from mpimc.cli.plots.observables import expectation_groups
from mpimc.cli.plots.page import figure, render
from mpimc.result import Expectation

NAN = math.nan


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    for size in (4, 6):
        operator = mpimc.model("ising2d", size=size, field=-1e-3 * (size == 4))
        mpimc.solve(operator, particles=1000, iterations=200, seed=size, output=folder / f"m{size}.h5")
    return folder


@pytest.fixture
def result(originals):
    return mpimc.load(originals / "m6.h5")


@pytest.fixture
def report(originals, tmp_path, monkeypatch, capsys):
    """Runs `mpimc report` in a folder that holds m4.h5 and m6.h5."""
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("MPLBACKEND", "no such backend")
    return lambda line: (main(["report", *shlex.split(line)]), *capsys.readouterr())


def altered(result, **changes):
    return dataclasses.replace(result, **{name: np.array(value) for name, value in changes.items()})


def heading(page):
    return [text.get_text() for text in page.subfigs[0].texts]


def row(text, label):
    return " ".join(next(line for line in text.splitlines() if line.startswith(label)).split())


@pytest.mark.parametrize(
    ("value", "error", "written"),
    [
        (2.4150512e19, 1.234e15, "2.41505e+19 ± 0.00012e+19"),
        (-8.9043865, 0.000456, "-8.90439 ± 0.00046"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (123456.0, 789.0, "1.2346e+05 ± 0.0079e+05"),
        (-1e-9, 0.003, "0.0000 ± 0.0030"),
        (3.0, 4500.0, "0.0e+03 ± 4.5e+03"),
        (1.5e-30, 2.5e-33, "1.5000e-30 ± 0.0025e-30"),
        (276.599917, NAN, "276.600 ± -"),
        (NAN, NAN, "- ± -"),
        (2.0, 1e-30, "2.00000000000000 ± 0.00000000000000"),
    ],
)
def test_a_value_is_written_to_two_digits_of_its_error(value, error, written):
    digits = Digits(Decimal(value), Decimal(error))
    assert f"{digits(Decimal(value))} ± {digits(Decimal(error))}" == written


def test_the_table_has_the_deviation_and_the_verdict(result):
    known = altered(
        result,
        eigenvalues=[276.63, -240.0],
        errors=[0.02, 1.5],
        relative_errors=[7.2e-5, 6.2e-3],
        exact=[276.6, NAN],
        exact_log_abs=[math.log(276.6), NAN],
        reliable=[True, False],
        gaps=[0.142],
        gap_errors=[0.006],
        exact_gaps=[0.13],
    )
    text = tables.one_result(known)
    assert row(text, "λ1") == "λ1 276.630 ± 0.020 7.2e-05 276.600 +1.5σ 0 1 yes"
    assert row(text, "λ2") == "λ2 -240.0 ± 1.5 6.2e-03 - - 0 -1 NO"
    assert row(text, "gap") == "gap 1-2 0.1420 ± 0.0060 - 0.1300 +2.0σ - - NO"
    assert len({line.index("±") for line in text.splitlines() if "±" in line}) == 1


def test_values_beyond_a_float_are_written_from_their_logarithms(result):
    log_abs = np.array([math.log(2.5) + 413 * math.log(10), math.log(4) - 500 * math.log(10)])
    beyond = altered(
        result,
        eigenvalues=[-math.inf, 0.0],
        errors=[math.inf, 0.0],
        log_abs=log_abs,
        relative_errors=[1e-3, 1e-2],
        exact=[-math.inf, 0.0],
        exact_log_abs=log_abs + np.log([1.002, 1.01]),
        reliable=[True, True],
    )
    text = tables.one_result(beyond)
    assert row(text, "λ1") == "λ1 -2.5000e+413 ± 0.0025e+413 1.0e-03 -2.5050e+413 +2.0σ 0 1 yes"
    assert row(text, "λ2") == "λ2 4.000e-500 ± 0.040e-500 1.0e-02 4.040e-500 -1.0σ 0 -1 yes"


def test_without_an_estimate_the_exact_value_keeps_its_exponent(result):
    unknown = {name: [NAN, NAN] for name in ("eigenvalues", "errors", "log_abs", "relative_errors")}
    empty = altered(result, **unknown, exact=[8.393163e12, 8.18959e12], reliable=[False, False])
    assert row(tables.one_result(empty), "λ1").startswith("λ1 - 8.39316e+12")


def test_many_files_show_the_method_if_it_differs(result):
    paper = dataclasses.replace(result, settings={**result.settings, "method": "paper"})
    assert row(tables.many_results([("a.h5", result), ("b.h5", paper)]), "b.h5").startswith("b.h5 paper 1 ")


def test_complex_values_show_both_parts(result):
    pair = altered(result, eigenvalues=[0.25 + 2j, 0.25 - 2j], errors=[0.012] * 2, exact=[NAN] * 2)
    assert row(tables.one_result(pair), "λ2").startswith("λ2 0.250 - 2.000i ± 0.012")


def test_an_ascii_terminal_gets_an_aligned_table(report, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert report("m6.h5")[0] == 0
    heading, *rows = stream.buffer.getvalue().decode("ascii").split("\n\n")[1].splitlines()
    assert [line.split()[0] for line in rows] == ["lambda1", "lambda2", "gap"]
    assert all("+/-" in line and line[heading.index("reliable") :] in ("yes", "NO") for line in rows)


def test_json_has_an_object_for_each_file_in_order(report, result):
    assert json.loads(report("m6.h5 --json")[1]) == result.to_json()
    assert [json.loads(line)["seed"] for line in report("m6.h5 m4.h5 --json")[1].splitlines()] == [6, 4]


def test_a_yes_far_from_the_closed_form_gets_a_line(result):
    def pages(sigmas, reliable):
        values = result.exact + np.array([0, sigmas]) * result.errors
        moved = dataclasses.replace(
            result, eigenvalues=values, gaps=result.exact_gaps, reliable=np.array([True, reliable])
        )
        return [tables.one_result(moved), tables.many_results([("a.h5", moved), ("b.h5", moved)])]

    assert all("λ2: marked reliable, but more than 3 errors" in page for page in pages(-6, True))
    assert not any("closed form" in page for page in pages(2, True) + pages(6, False))


def test_a_doubted_expectation_value_shows_in_the_table_and_the_plots_verdict(result):
    doubted = {"order": Expectation(np.array([0.5, NAN]), np.array([0.01, NAN]), np.array([True, False]))}
    found = dataclasses.replace(result, reliable=np.array([True, True]), expectations=doubted)
    assert [line.split()[-1] for line in tables.one_result(found).splitlines()[-2:]] == ["yes", "NO"]
    assert heading(figure("a.h5", found))[0] == "NOT RELIABLE: some expectation values"


@pytest.mark.parametrize(
    ("names", "stem", "places"),
    [
        (["S(q) 0.5", "S(q) 0.25", "S(q) 0.75", "S(q) 1"], "S(q)", [0.25, 0.5, 0.75, 1]),
        (["c10", "c2"], "c", [2, 10]),
        (["corr-2", "corr-1"], "corr-", [1, 2]),
        (["S(q=0.5π)", "S(q=-1e-2π)", "S(q=1/4π)", "S(q=−.5π)"], "S(q=…π)", [-0.5, -0.01, 0.25, 0.5]),
        (["S2 3", "S2 1"], "S2", [1, 3]),
    ],
)
def test_numbered_expectation_values_are_plotted_in_order_at_their_numbers(names, stem, places, result):
    one = Expectation(np.array([0.5, 1]), np.array([0.01, 0.1]), np.array([True, True]))
    axes = figure("a.h5", dataclasses.replace(result, expectations=dict.fromkeys(names, one))).axes[-1]
    assert (axes.get_xlabel(), list(axes.lines[0].get_xdata())) == (stem, places)


def test_every_expectation_value_has_a_place_in_the_plot():
    names = ["order", "m2", "q 1/0", *(f"zz {i} {j}" for i in range(40) for j in range(i))]
    assert sorted(name for group in expectation_groups(names) for name in group.names) == sorted(names)


def test_many_expectation_values_with_one_doubt_share_a_warning():
    x, z = mpimc.site_operator("x"), mpimc.site_operator("z")
    terms, named = [-z(i) * z((i + 1) % 6) - x(i) for i in range(6)], {f"z{i}": z(0) * z(i) for i in range(6)}
    operator = mpimc.TermOperator(sites=6, terms=terms, expectations=named)
    warnings = mpimc.solve(operator, eigenpairs=1, particles=200, iterations=12, seed=1).warnings
    assert ["6 measured values, such as" in w for w in warnings if "forward walking" in w] == [True]


@pytest.mark.parametrize("name", ["-dash.h5", "it's $HOME *.h5", "~", "two\nlines λ.h5", "\udcff.h5"])
def test_a_file_in_a_printed_command_reaches_mpimc_as_it_is(name):
    word = console.printable(console.operand(name))
    passed = os.fsdecode(subprocess.check_output(["bash", "-c", f"printf %s {word}"]))
    assert (passed[0] != "-", os.path.normpath(passed)) == (True, name)


def test_many_files_make_one_table_with_columns_for_what_differs(report):
    title, _, heading, *rows = report("m4.h5 m6.h5")[1].splitlines()
    assert title == "ising2d: coupling 0.4406867935, boundary ring"
    assert heading.split()[:4] == ["result", "size", "field", "n"]
    assert [line.split()[1] + line.split()[3] for line in rows] == ["41", "42", "61", "62"]


def test_csv_keeps_every_bit_of_the_numbers(report, result):
    assert report("m4.h5 m6.h5 --csv all.csv")[0] == 0
    with open("all.csv", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [(r["result"], r["size"], r["field"]) for r in rows[::2]] == [("m4.h5", 4, -1e-3), ("m6.h5", 6, 0)]
    assert [r["value"] for r in rows[2:]] == list(result.eigenvalues)
    assert [r["error"] for r in rows[2:]] == list(result.errors)
    assert [r["gap"] for r in rows[2:]] == ["", result.gaps[0]]
    assert rows[3]["gap_error"] == result.gap_errors[0]


@pytest.mark.parametrize("name", ["=1+1.h5", "-2+3.h5", " @SUM(1).h5"])
def test_a_file_name_stays_text_in_a_spreadsheet(report, name):
    os.rename("m4.h5", name)
    assert report(f"--csv all.csv -- {shlex.quote(name)}")[0] == 0
    assert Path("all.csv").read_text().splitlines()[1].startswith(f'"\'{name}",')


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--csv m4.h5 m6.h5", "ends in .csv"),
        ("m4.h5 --plot m6.h5", "ends in .png"),
        ("m4.h5 --csv link.csv", "holds a result"),
        ("m4.h5 --plot result.png", "holds a result"),
        ("m4.h5 m6.h5 --plot a.png", "one result"),
        ("m4.h5 --plot absent/a.png", "no folder absent"),
        ("m4.h5 notes.h5 m6.h5 --csv all.csv", "notes.h5"),
        ("m4.h5 absent.h5 --csv all.csv", "absent.h5"),
    ],
)
def test_a_refused_report_changes_no_file(report, line, cause):
    Path("notes.h5").write_text("not a result")
    shutil.copy("m6.h5", "result.png")
    Path("link.csv").symlink_to("m6.h5")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    status, out, err = report(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(("suffix", "start"), [("PNG", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_a_plot_takes_its_format_from_its_name_and_a_file_name_is_not_mathtext(report, suffix, start):
    os.rename("m6.h5", name := r"$\undefined{$ 環.h5")
    assert report(f"{shlex.quote(name)} --plot a.{suffix}")[0] == 0
    assert Path(f"a.{suffix}").read_bytes().startswith(start)


def test_the_panels_hold_the_results_own_curves(result):
    doubted = dataclasses.replace(result, reliable=np.array([True, False]), warnings=("use more particles",))
    page = figure("a.h5", doubted)
    trace, blocks, histories = page.axes[3:6]
    coherence, projection = page.axes[6:8]
    diagnostics = result._diagnostics
    for axes, line, expected in [
        (trace, 0, diagnostics.deviations[0][:, 1]),
        (blocks, 0, diagnostics.block_errors[:, 1]),
        (histories, 0, diagnostics.history_shifts[:, 1] / result.relative_errors[1]),
        (coherence, 1, diagnostics.coherence[0][:, 1]),
        (projection, 1, next(iter(result.projections.values())).values[:, 1]),
    ]:
        np.testing.assert_array_equal(np.array(axes.lines[line].get_ydata(), float), expected)
    assert trace.patches[0].get_width() == result.burn_in
    assert ["NOT RELIABLE" in axes.get_title("left") for axes in (page.axes[0], trace)] == [False, True]
    assert heading(page)[:2] == ["NOT RELIABLE: λ2", "Use more particles"]


def test_the_reblocking_curve_meets_the_reported_error(result):
    diagnostics = result._diagnostics
    used = np.argmin(abs(diagnostics.block_lengths - diagnostics.block_length))
    assert diagnostics.block_errors[used] == pytest.approx(result.relative_errors, rel=0.3)


def test_the_verdict_says_that_a_run_is_unfinished(result):
    stopped = dataclasses.replace(result, status="stopped", reliable=np.array([True, True]))
    assert heading(figure("a.h5", stopped))[0] == "RELIABLE: every check passed (the run is unfinished)"


@pytest.mark.usefixtures("never_direct")
def test_a_run_without_noise_says_so_and_forbidden_bins_are_left_out():
    def column(state, rows, values):
        rows[0], rows[1], rows[2] = state, (state + 2) % 8, (state + 6) % 8
        values[0], values[1], values[2] = state, 1.0, 1.0
        return 3

    places = {"place": mpimc.Histogram(lambda state: state, range(-3, 5))}
    # Its pilot solves it whole.
    ring = mpimc.SparseOperator(dimension=8, start=[0], column=column, max_entries=3, histograms=places)
    page = figure("a.h5", mpimc.solve(ring, particles=100, iterations=50, seed=1))
    assert "no sampling noise" in page.axes[0].texts[0].get_text()
    assert list(page.axes[-1].lines[0].get_xdata()) == [-3, -1, 1, 3]


def test_several_runs_of_the_paper_method_are_all_drawn():
    operator = mpimc.model("ising2d", size=6)
    found = mpimc.solve(operator, method="paper", particles=1000, iterations=20, runs=3, seed=1)
    trace, _, bias = figure("a.h5", found).axes[:3]
    assert sum(len(line.get_xdata()) == 20 for line in trace.lines) == 3
    assert "should stay in the band" in bias.get_title("left")


def test_an_observables_name_is_not_mathtext(result):
    named = dataclasses.replace(result, projections={r"$\undefined{$": result.projections["magnetisation"]})
    assert render("a.h5", named, "svg")


def test_a_run_with_nothing_to_plot_says_so(result):
    page = figure("a.h5", dataclasses.replace(result, _diagnostics=None))
    assert "no estimate" in page.texts[-1].get_text()


def test_no_gap_is_parted_from_its_error():
    found = mpimc.solve(mpimc.model("ising2d", size=6), eigenpairs=7, particles=500, iterations=60, seed=1)
    lines = [line for line in heading(figure("a.h5", found)) if "from exact" in line]
    assert len(lines) > 1
    assert all(line.startswith("gap 1-") and line.endswith("from exact)") for line in lines)


@pytest.mark.usefixtures("never_direct")
def test_rounding_about_an_eigenvalue_of_zero_is_not_drawn_as_noise(tmp_path):
    rates = np.random.default_rng(1).random((30, 30))
    np.save(tmp_path / "generator.npy", rates - np.diag(rates.sum(axis=0)))
    generator = mpimc.model("matrix", file=tmp_path / "generator.npy", which="highest")
    found = mpimc.solve(generator, eigenpairs=1, particles=500, iterations=100, seed=1)
    trace = figure("a.h5", found).axes[0]
    assert "no sampling noise" in trace.texts[0].get_text()


def test_a_column_keeps_its_labels_when_its_last_panel_is_empty(result):
    quiet = [run * [1, 0] for run in result._diagnostics.deviations]
    diagnostics = dataclasses.replace(result._diagnostics, deviations=quiet)
    page = figure("a.h5", dataclasses.replace(result, _diagnostics=diagnostics))
    assert {"block length", "history"} <= {axes.get_xlabel() for axes in page.axes if axes.axison}
