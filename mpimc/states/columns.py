"""A batch of a matrix's columns."""

from typing import NamedTuple

import numpy as np

BATCH_ENTRIES = 16_384  # a batch of columns stays in the cache


class Columns(NamedTuple):
    """The columns of states[first : first + len(ends)]; column n fills entries ends[n - 1] to ends[n]."""

    first: int
    ends: np.ndarray
    rows: np.ndarray
    values: np.ndarray
