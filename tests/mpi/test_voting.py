"""One rank gives up collective work, wherever it is, and none is left waiting."""

import numpy as np
import pytest

from mpimc.interruption import Stop
from mpimc.parallel.voting import stoppable

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("place", ["first", "on root", "on each", "last"])
def test_all_ranks_stop_and_can_go_on_together(team, place):
    wishes = []

    def reach(here, rank):
        while (here, rank) == (place, team.rank):
            wishes[:] = [True]

    def work(ranks):
        reach("first", team.size - 1)
        ranks.sum(np.ones(1, np.int64))
        ranks.on_root(lambda: reach("on root", 0))
        ranks.on_each(lambda: reach("on each", team.size - 1))
        reach("last", 0)

    with pytest.raises(Stop):
        stoppable(team, work, lambda: bool(wishes), 0.0)
    assert stoppable(team, lambda ranks: ranks.gather_all(team.rank), bool, 0.0) == list(range(team.size))
