"""Rates of decay from eigenvalues, and how many vectors a run should track."""

import numpy as np

MAX_GUARDS = 8
_CLEAR_GAP = 0.06
_CLEAR_SHARE = 0.12
_CLEAR_NOISES = 5
_NEGLIGIBLE_RATE = 18.0  # such an eigenvalue is 0 but for rounding


def rates_of(values: np.ndarray) -> np.ndarray:
    sizes = abs(values) / (abs(values).max() or 1)
    return -np.log(np.maximum(sizes, np.exp(-2 * _NEGLIGIBLE_RATE)))


def tracked_rates(rates: np.ndarray, wanted: int, complete: bool, jumps: float = np.inf) -> np.ndarray:
    """The rates of the vectors to iterate, followed by that of the first one left out.

    A subspace converges only as fast as the gap after it allows, and not at all if it splits a degenerate
    level or a conjugate pair. So guard vectors are added up to a clear gap. Unless the
    rates are `complete`, the last one stands for all that follow, and is not tracked. Rates that were
    fitted to a number of `jumps` are noisy, which splits a degenerate level, so a clear gap exceeds that too.
    """
    usable = max(min(int(np.count_nonzero(rates < _NEGLIGIBLE_RATE)), len(rates) - (not complete)), wanted)
    rates = np.r_[rates, rates[-1] + 1]
    counts = np.arange(wanted, min(wanted + MAX_GUARDS, usable) + 1)
    gaps, spreads = rates[counts] - rates[counts - 1], rates[np.minimum(counts + 3, len(rates) - 1)]
    noise = np.sqrt(np.expm1(2 * rates[counts - 1]) / jumps)
    clearness = gaps / np.maximum(np.clip(_CLEAR_SHARE * spreads, 1e-12, _CLEAR_GAP), _CLEAR_NOISES * noise)
    best = np.argmax(clearness >= 1) if clearness.max() >= 1 else np.argmax(clearness / counts)
    return rates[: counts[best] + 1]
