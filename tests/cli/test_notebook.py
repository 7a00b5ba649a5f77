"""What a notebook asks of a result, and what it is shown while it waits."""

import html
import sys
import threading
from types import SimpleNamespace

import pytest
from in_process import cli

import mpimc
from mpimc.cli import notebook

SETTINGS = {"method": "paper", "particles": 300, "iterations": 10, "seed": 1}


def test_a_result_shows_as_the_table_with_its_warnings_and_draws_its_page(tmp_path):
    result = mpimc.solve(mpimc.model("ising2d", size=4), output=tmp_path / "a.h5", **SETTINGS)
    shown, report = html.unescape(result._repr_html_()), cli(f"report {tmp_path / 'a.h5'}")
    assert report.out in shown and result.warnings and all(f"warning: {w}" in shown for w in result.warnings)
    assert result.plot(tmp_path / "a.pdf")._repr_png_().startswith(b"\x89PNG")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "errors are bounds" in mpimc.exact(mpimc.model("ising2d", size=4))._repr_html_()


def test_a_users_text_stays_text():
    shown = mpimc.scan(lambda tag: mpimc.model("ising2d", size=4), {"tag": ["<b>$\\frac$"]})
    assert "&lt;b&gt;" in shown._repr_html_() and shown.plot()._repr_png_()


@pytest.mark.parametrize("in_a_notebook", [True, False])
def test_only_a_notebook_gets_a_line_of_progress_which_is_emptied(in_a_notebook, monkeypatch):
    texts, shown = [], threading.Event()

    def display(content, **_):
        texts.append(content["text/plain"])
        shown.set()
        return SimpleNamespace(update=display)

    def slow(size):
        assert not in_a_notebook or shown.wait(60)
        return mpimc.model("ising2d", size=size)

    shell = SimpleNamespace(kernel=None) if in_a_notebook else SimpleNamespace()
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=display)
    for name in ("IPython", "IPython.display"):
        monkeypatch.setitem(sys.modules, name, ipython)
    monkeypatch.setattr(notebook, "_REFRESH_SECONDS", 0.001)
    mpimc.scan(slow, {"size": [4]}, **SETTINGS)
    assert texts[0].startswith("mpimc: ") and texts[-1] == "" if in_a_notebook else not texts


def test_a_point_that_failed_shows_why():
    failed = mpimc.scan(lambda size: mpimc.model("ising2d", size=size), {"size": [1, 4]})[0]
    assert "failed: size must be" in failed._repr_html_()
