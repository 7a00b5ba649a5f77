"""The guide of a sum of terms: log2 g = Σ h z + ½ Σ J z z, in whole-number features z of the site states."""

from dataclasses import dataclass

import numpy as np

from mpimc.families.terms.hop_kernel import NO_FORESIGHT, Foresight
from mpimc.families.terms.hops import HopLayout, aligned
from mpimc.families.terms.rate_kernels import WIDTH, Exponents

GRID = 2.0**-15  # coefficients are multiples of it, so that their sums are exact in single precision


@dataclass(frozen=True, eq=False)
class GuideForm:
    """log2 g = Σ coefficients[n] × z[left[n]] × z[right[n]] - typical, where z[-1] stands for 1."""

    left: np.ndarray
    right: np.ndarray
    coefficients: np.ndarray
    typical: float = 0.0
    foresight: Foresight = NO_FORESIGHT  # a further factor, which the hops do not follow

    @classmethod
    def flat(cls) -> "GuideForm":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Guide:
    """Called on rows, it gives ln g. `exponents` is the same function as the walk takes it."""

    def __init__(self, form: GuideForm, layout: HopLayout) -> None:
        import scipy.sparse

        self._layout, self._typical = layout, form.typical
        steps, alone = layout.steps, form.right < 0
        count = steps.shape[1]
        self._fields = np.bincount(form.left[alone], form.coefficients[alone], count)
        places = form.left[~alone], form.right[~alone]
        half = scipy.sparse.csr_array((form.coefficients[~alone], places), (count, count))
        self._couplings = half + half.T
        per_feature = steps @ self._couplings
        at_first = np.tile(layout.features[0], layout.space.sites)
        constant, coupled = per_feature.multiply(steps).sum(axis=1) / 2, per_feature.nnz > 0
        reach = abs(per_feature).sum(axis=1) * abs(layout.features).max()
        self.largest_exponent = (abs(steps @ self._fields) + reach + abs(constant)).max()
        self.exponents = Exponents(
            aligned(steps @ self._fields + per_feature @ at_first),
            aligned(constant),
            aligned(
                per_feature.T.astype(np.float32).toarray().reshape(-1)
                if coupled
                else np.zeros(layout.row_length)
            ),
            layout.row_length // WIDTH * coupled,
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        features = features_of(self._layout, rows)
        powers = self._fields @ features + (self._couplings @ features * features).sum(axis=0) / 2
        return (powers[None] - self._typical) * np.log(2)


def features_of(layout: HopLayout, rows: np.ndarray) -> np.ndarray:
    """[feature, row]."""
    space = layout.space
    values = layout.features.astype(float)[space.for_user(rows[:, : space.words])]
    return np.ascontiguousarray(values.reshape(len(rows), -1).T)
