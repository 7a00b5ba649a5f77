"""What families share whose states are the integers that a start leads to."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from mpimc.interface.family import Family, OwnTuning
from mpimc.interface.operator import Operator
from mpimc.particles.random import Purpose, Stream
from mpimc.states.index import reach


class IndexedFamily(Family[OwnTuning]):
    def __init__(self, operator: Operator, starts: np.ndarray) -> None:
        super().__init__(operator)
        self.starts = starts

    @abstractmethod
    def neighbours(self, states: np.ndarray) -> Iterable[np.ndarray]:
        """Batches of the states that these lead to."""

    def random_states(self, first: int, count: int, stream: Stream) -> np.ndarray:
        start = self.starts  # other states may lie outside the sector of interest
        return start[(stream.uniforms(Purpose.START, first, count, 2) * len(start)).astype(int)]

    def states_to_check(self, most: int) -> tuple[np.ndarray, str]:
        states, whole = reach(self.starts, self.neighbours, most)
        scope = f"all {len(states)}" if whole and len(states) <= most else f"{most} of the"
        return states[:most], f"{scope} states that the start reaches"
