"""One generation of neutrons in a bare slab: one speed, isotropic scattering. Its eigenvalues are the k's.

A state is the cell in which a neutron is born.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from mpimc.errors import InputError
from mpimc.families.sampled.operator import SampledOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import Histogram
from mpimc.particles.bits import exp
from mpimc.particles.random import uniform

CELLS = 8192
BINS = 32
MAX_THICKNESS = 1000  # mean free paths, so that a cell stays thin


def slab(width: float, total: float, scattering: float, nu_fission: float) -> SampledOperator:
    thickness, scatters, births = width * total, scattering / total, nu_fission / total
    if scatters > 0.999:
        raise InputError(f"scattering must be at most 0.999 of total ({total:g}): fission is an absorption")
    if not 1e-3 <= thickness <= MAX_THICKNESS:
        raise InputError(f"width × total must be from 0.001 to {MAX_THICKNESS}, not {thickness:g}")

    def history(cell: int, random: np.ndarray) -> tuple[int, float]:
        """Flights end in a scattering as often as in nature. The last one, which would leak or be absorbed,
        always ends inside, and carries the fission neutrons expected of it."""
        x = (cell + uniform(random)) * (thickness / CELLS)
        while True:
            cosine, draw = 2 * uniform(random) - 1, uniform(random)
            collides = 1 - exp(-(thickness - x if cosine > 0 else x) / abs(cosine))
            goes_on = scatters * collides
            # On either side of goes_on the draw is still uniform, and gives the length of the flight.
            if draw < goes_on:
                x = min(max(x - cosine * math.log(1 - draw / scatters), 0.0), thickness)
            else:
                x -= cosine * math.log(1 - collides * (1 - draw) / (1 - goes_on))
                return int(min(max(x * (CELLS / thickness), 0), CELLS - 1)), births * collides / (1 - goes_on)

    operator = SampledOperator(
        dimension=CELLS,
        start=range(CELLS // 128, CELLS, CELLS // 64),
        sample=history,
        groupings=lambda cell: 2 * cell // CELLS,
        histograms={
            "position": Histogram(lambda cell: cell * BINS // CELLS, (np.arange(BINS) + 0.5) * width / BINS)
        },
    )
    family_of(operator).discretised = functools.partial(_generation, thickness, scatters, births)
    return operator


def _generation(thickness: float, scatters: float, births: float, cells: int) -> Callable[..., np.ndarray]:
    """The same generation without sampling: births × K (1 - scatters × K)⁻¹, as a function of a vector.

    K holds the chances that a neutron from anywhere in one cell next collides in another.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    chances = _collision_chances(thickness / cells, cells)
    spectrum = np.fft.rfft(np.r_[chances, 0, chances[:0:-1]])

    def fly(source: np.ndarray) -> np.ndarray:
        return np.fft.irfft(spectrum * np.fft.rfft(source, 2 * cells))[:cells]

    unscattered = LinearOperator((cells, cells), lambda source: source - scatters * fly(source), dtype=float)
    return lambda source: births * cg(unscattered, fly(source), rtol=1e-14)[0]


def _collision_chances(step: float, cells: int) -> np.ndarray:
    """½ E1(|x - y|) integrated over a cell of arrival and averaged over a cell of departure, by distance."""
    from scipy.special import exp1

    # E1(t) = -ln t + a smooth part. Quadrature suits the smooth part and distant cells; the logarithm is
    # integrated exactly for near ones. Differences of E3 would lose half the digits in thin cells.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    offsets = np.r_[nodes + 1, -nodes - 1] / 2
    weights = np.tile(weights, 2) / 2 * (1 - abs(offsets))
    gaps = abs(np.arange(cells)[:, None] + offsets)
    means = exp1(step * gaps) @ weights
    means[:2] += np.log(gaps[:2]) @ weights - [-1.5, 2 * math.log(2) - 1.5]
    return step / 2 * means
