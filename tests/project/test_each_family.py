"""A short use of each family and each library, which .ci/lowest repeats on the oldest versions."""

import launching
import numpy as np
import pytest
import scipy.sparse
from in_process import cli
from molecules import molecule
from sums_of_terms import flux_ring

import mpimc


def factors():
    bond = np.exp(0.4 * np.array([[1, -1], [-1, 1]]))
    ring = [((i, (i + 1) % 8), (), bond) for i in range(8)]
    return mpimc.FactorOperator(
        sites=8, layers=[ring + [((i,), (j % 8,), bond) for i in range(8) for j in (i, i + 1)]]
    )


def stored():
    """With 64-bit indices, and not symmetric."""
    rows, random = np.repeat(np.arange(3000, dtype=np.int64), 4), np.random.default_rng(0)
    columns = (rows + np.tile([0, 1, 17, -400], 3000)) % 3000
    return scipy.sparse.csr_array(
        (random.random(len(rows)) + 9.0 * (rows == columns) / (1 + rows), (rows, columns))
    )


FAMILIES = {
    "factors": factors,
    "lattice": lambda: mpimc.model("ising2d", size=8),
    "terms": lambda: mpimc.model("heisenberg", size="4x4", expectations=True),
    "signed terms": lambda: mpimc.model("hubbard", size=6, up=2, down=2),
    "complex terms": lambda: flux_ring(12, 1.0),
    "molecules": lambda: molecule([0, 2, 0, 1, 3, 0, 1, 2], 8),
    "sparse": stored,
    "sampled": lambda: mpimc.model("slab", width=4),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_sampling_agrees_with_the_exact_solution(family, never_direct):
    operator = FAMILIES[family]()
    exact, sampled = mpimc.exact(operator), mpimc.solve(operator, particles=2000, iterations=200, seed=1)
    assert (abs(sampled.eigenvalues - exact.eigenvalues) < 5 * np.hypot(sampled.errors, exact.errors)).all()
    assert sampled.errors[0] < 0.01 * abs(exact.eigenvalues[0])


def test_a_file_is_written_resumed_on_two_ranks_and_plotted(tmp_path):
    path = tmp_path / "run.h5"
    assert cli(f"run ising2d --size 8 --particles 2000 --iterations 50 --seed 1 --output {path}").status == 0
    assert launching.mpimc_json("resume", path, "--iterations", "100", ranks=2)["iterations"] == 100
    assert cli(f"report {path} --plot {tmp_path}/run.png").status == 0
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
