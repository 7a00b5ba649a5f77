"""Rows of sites to begin from."""

import numpy as np

from mpimc.particles.random import Purpose, Stream, fill_words
from mpimc.states.space import SiteSpace


def random_rows(space: SiteSpace, first: int, count: int, stream: Stream) -> np.ndarray:
    """Uniform over all states, for the particles from global index `first`."""
    words = np.empty((-(-space.sites // 8), 2, count), np.uint64)
    for draw, (low, high) in enumerate(words):
        fill_words(stream.key(Purpose.START), first, 2 + draw, low, high)
    fractions = np.ascontiguousarray(words.reshape(-1, count).T, "<u8").view("<u2")[:, : space.sites]
    return space.pack(fractions.astype(np.uint32) * space.site_states >> 16)


def varied_rows(space: SiteSpace, count: int, stream: Stream) -> np.ndarray:
    """From uniform rows to random ones, so that some suit a constraint that random rows break."""
    rows = space.for_user(random_rows(space, 0, count, stream))
    keeps = (
        stream.uniforms(Purpose.SAMPLE, 0, rows.size).reshape(rows.shape) < np.linspace(0, 1, count)[:, None]
    )
    return space.pack(np.where(keeps, rows, np.arange(count)[:, None] % space.site_states))
