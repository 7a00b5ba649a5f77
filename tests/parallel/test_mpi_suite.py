"""Runs tests/mpi under mpirun, because pytest-mpi launches nothing itself."""

import re
from pathlib import Path

import pytest
from launching import run_python


@pytest.mark.timeout(600)
@pytest.mark.parametrize("ranks", [2, 3])
def test_every_mpi_test_passes_on_every_rank(ranks):
    # With -m mpi4py and -x, a failure on one rank aborts the others, which would otherwise hang.
    pytest_words = ["-m", "pytest", "-xq", "--color=no", "-p", "no:cacheprovider", "--with-mpi", "tests/mpi"]
    done = run_python("-m", "mpi4py", *pytest_words, ranks=ranks, cwd=Path(__file__).parents[2], timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(re.findall(r"\d+ passed", done.stdout)) == ranks, done.stdout
    assert "skipped" not in done.stdout, done.stdout
