"""A step's gain: by how much its weight factor exceeds the mean of its group. The fits take that away."""

import numpy as np
from scipy import sparse

from mpimc.particles.lanes import LANES

_LINEAR_SPREAD = 0.5  # Factors whose logarithms spread more than this are evened out by a power below 1.
_MOST_GAIN = 5.0  # standard deviations, so that no rare step rules a fit


class Groups:
    """Labels [step, walker] for the steps that share a subpopulation and a well.

    Wells differ in growth, and the fits leave that alone. The exact guide would mend it by being tiny in a
    metastable well, but walkers would then leave that well at once, and the level in it would be lost.
    """

    def __init__(self, labels: np.ndarray) -> None:
        self.labels, count = np.unique(labels, return_inverse=True)[1].reshape(labels.shape), labels.size
        shares = (1 / np.bincount(self.labels.ravel()))[self.labels.ravel()]
        self._averaging = sparse.csr_array((shares, (np.arange(count), self.labels.ravel())))

    @classmethod
    def of_subpopulations(cls, logs: np.ndarray) -> "Groups":
        return cls(np.broadcast_to(np.arange(logs.shape[1]) // LANES, logs.shape))

    def _means(self, values: np.ndarray) -> np.ndarray:
        """From [..., step, walker] to the same."""
        means = values.reshape(-1, self.labels.size) @ self._averaging
        return means.astype(np.result_type(values, np.float32))[:, self.labels.ravel()].reshape(values.shape)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self._means(values)

    def deviations(self, logs: np.ndarray) -> np.ndarray:
        """From the mean of each group's living steps."""
        lives = np.isfinite(logs)
        return logs - self._means(np.where(lives, logs, 0)) / np.where(lives, self._means(1.0 * lives), 1)

    def variance(self, logs: np.ndarray) -> float:
        """About that of a step's weight factor within a group, over its squared mean."""
        living = self.deviations(logs)[np.isfinite(logs)]
        return float(np.mean(living**2) + logs.size / living.size - 1)

    def gains(self, logs: np.ndarray) -> np.ndarray:
        """As fractions."""
        spread = self.variance(logs) ** 0.5
        power = _LINEAR_SPREAD / max(spread, _LINEAR_SPREAD)
        factors = np.exp(np.minimum(power * self.deviations(logs), _MOST_GAIN))
        gains = self.centred(factors) / np.maximum(self._means(factors), 1e-300) / power
        return self.centred(np.minimum(gains, _MOST_GAIN * max(spread, 1 / _MOST_GAIN)))
