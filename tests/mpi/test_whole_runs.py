"""A seed fixes every bit of a run, on any ranks."""

import numpy as np
import pytest
import scipy.sparse
from molecules import molecule
from sums_of_terms import flux_ring

import mpimc
from mpimc.families.sparse.matrix import MatrixOperator

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(400)]


def ising(size):
    return mpimc.model("ising2d", size=size)


def sparse():
    """Too large for a direct answer, with a well that holds the lowest states."""
    sites = np.arange(8500)
    diagonal = -3.0 * np.isin(sites, [700, 1900]) + 0.1 * np.cos(sites)
    hops = [np.full(len(sites) - reach, -0.2) for reach in (1, 1, 97, 97)]
    return MatrixOperator(
        scipy.sparse.diags_array([diagonal, *hops], offsets=[0, 1, -1, 97, -97]).tocsc(), "lowest"
    )


def sampler():
    def drift(state, random):
        return state // 2 + int(128 * mpimc.uniform(random)), 0.5 + mpimc.uniform(random)

    return mpimc.SampledOperator(dimension=256, sample=drift)


def numbers_of(result):
    numbers = {"eigenvalues": result.eigenvalues, "errors": result.errors, "steps": result.particle_steps}
    for run, series in enumerate(result.series):
        columns = {name: x for name, x in vars(series).items() if name != "histograms"} | series.histograms
        numbers |= {f"{name} of run {run}": column for name, column in columns.items()}
    numbers |= result.vectors._asdict()
    return {name: np.asarray(array).tobytes() for name, array in numbers.items() if array is not None}


def check_against_one_rank(comm, operator, **settings):
    from mpi4py import MPI

    together = mpimc.solve(operator, comm=comm, **settings)
    alone = numbers_of(mpimc.solve(operator, comm=MPI.COMM_SELF, **settings)) if comm.rank == 0 else None
    alone, numbers = comm.bcast(alone), numbers_of(together)
    assert together.ranks == comm.size
    assert np.isfinite(together.eigenvalues).all()
    assert comm.rank or numbers.keys() == alone.keys()  # a long series stays on rank 0
    assert [name for name in numbers if numbers[name] != alone[name]] == []


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        pytest.param(lambda: ising(12), {"method": "paper", "particles": 20_001, "runs": 2}, id="paper"),
        pytest.param(lambda: ising(4), {"method": "paper", "particles": 63}, id="empty ranks"),
        pytest.param(lambda: ising(12), {"particles": 3001}, id="subspace"),
        pytest.param(lambda: ising(66), {"method": "paper", "particles": 1001}, id="wide"),
        pytest.param(
            lambda: mpimc.model("ising2d", size=16, coupling=0.65, field=0.01),
            {"particles": 1001},
            id="wells",
        ),
        pytest.param(sparse, {"particles": 3001}, id="sparse"),
        pytest.param(lambda: mpimc.model("heisenberg", size="4x4"), {"particles": 127}, id="terms"),
        pytest.param(
            lambda: mpimc.model("heisenberg", size=6, expectations=True, responses=True),
            {"particles": 193},
            id="responses",
        ),
        pytest.param(sampler, {"particles": 1001}, id="sampler"),
        pytest.param(lambda: molecule([0, 1] * 4 + [0], 8), {"particles": 3001}, id="molecule"),
        pytest.param(lambda: flux_ring(16, 1.0), {"particles": 1001}, id="complex"),
    ],
)
def test_same_bits_as_on_one_rank(comm, build, settings):
    check_against_one_rank(comm, build(), iterations=30, seed=1, **settings)


def test_each_sub_communicator_solves_its_own_problem(comm):
    group = int(comm.rank < 2)
    part = comm.Split(group, -comm.rank)
    check_against_one_rank(part, ising(6 + group), method="paper", particles=501, iterations=20, seed=group)
    part.Free()


def test_a_drawn_seed_is_the_same_on_all_ranks_and_repeats_the_run(comm):
    settings = {"method": "paper", "particles": 501, "iterations": 20}
    drawn = mpimc.solve(ising(6), **settings)
    again = mpimc.solve(ising(6), seed=drawn.seed, **settings)
    assert comm.allgather(drawn.seed) == [drawn.seed] * comm.size
    assert drawn.ranks == comm.size
    assert np.array_equal(drawn.series[0].Q, again.series[0].Q)


def test_the_callers_messages_are_left_alone(comm):
    inbox = np.zeros(1)
    waiting = comm.Irecv(inbox)  # from any rank, with any tag
    mpimc.solve(ising(6), comm=comm, method="paper", particles=501, iterations=20, seed=1)
    comm.Send(np.array([42.0]), (comm.rank + 1) % comm.size)
    waiting.Wait()
    assert inbox == 42


def test_a_product_of_several_layers_with_constraints(comm):
    chain = mpimc.model("xxz", temperature=0.3, anisotropy=0.5, field=0.2, trotter=6)
    check_against_one_rank(comm, chain, particles=1500, iterations=60, seed=1)
