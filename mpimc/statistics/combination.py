"""One answer from parts of a job that had different pilots, and so other test functions, shifts and scales.

Their matrices cannot be added. Each part is analysed alone, and the estimates are then averaged.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimc.statistics import health
from mpimc.statistics.analysis import Analysis
from mpimc.statistics.evidence import Parts
from mpimc.statistics.expectations import Expected
from mpimc.statistics.levels import SURE


class _Mean(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    spreads: np.ndarray
    weights: np.ndarray  # [part, quantity]
    discordant: np.ndarray


def combined(parts: Sequence[Analysis], which: str) -> Analysis:
    """Parts are oldest first. A value is the mean over those in which it is reliable.

    If it is reliable in none, it and its findings come from the longest part with the fewest unknowns.
    """
    usable = [part for part in parts if part.found is not None]
    if len(usable) < 2:
        return (usable or parts)[-1]
    merits = [(-part.spoilt(health.Spoils.VALUE).sum(), part.found.measured) for part in usable if part.found]
    longest = merits.index(max(merits))
    trusted = np.array([part.reliable() for part in usable])
    with np.errstate(all="ignore"):
        units = np.exp([[part.log_scale - usable[longest].log_scale] for part in usable])
        estimates = units * _stacked(usable, "values", "errors", "spreads")
        levels = _mean(estimates, trusted | _disproving(usable, estimates, which), longest)
        gaps = _stacked(usable, "gaps", "gap_errors", "gap_spreads") * (1 if which == "magnitude" else units)
        gap = _mean(gaps, trusted[:, :1] & trusted[:, 1:], longest)
        expected = {name: _expected(usable, name, longest) for name in usable[longest].expected}
    leading = int(levels.weights.sum(axis=1).argmax())
    unit = units[leading]
    gap_unit = 1 if which == "magnitude" else unit
    discordant = levels.discordant | np.r_[False, gap.discordant]
    return replace(
        usable[leading],
        values=levels.values / unit,
        errors=levels.errors / unit,
        spreads=levels.spreads / unit,
        gaps=gap.values / gap_unit,
        gap_errors=gap.errors / gap_unit,
        gap_spreads=gap.spreads / gap_unit,
        findings=health.with_followers(_findings(usable[longest].findings, trusted, discordant)),
        expected=expected,
        responded=usable[-1].responded,
        labels=[own if n else {} for n, own in zip(levels.weights[-1], usable[-1].labels, strict=False)],
    )


def _disproving(parts: Sequence[Analysis], estimates: np.ndarray, which: str) -> np.ndarray:
    """[part, level]: a value whose place alone is in doubt, but which surely comes before a reliable one."""
    values, errors = estimates[0], estimates[1].real
    ranks = abs(values) if which == "magnitude" else values.real * (-1 if which == "lowest" else 1)
    ahead = ranks[:, None] - ranks > SURE * np.hypot(errors[:, None], errors)
    unsound = np.array([part.spoilt(health.Spoils.ERROR, health.Spoils.VALUE) for part in parts])
    return ~np.maximum.accumulate(unsound, axis=1) & (ahead & [part.reliable() for part in parts]).any(axis=1)


def _expected(parts: Sequence[Analysis], name: str, longest: int) -> Expected:
    each = [part.expected[name] for part in parts]
    trusted = np.array([part.reliable(*one.findings) for part, one in zip(parts, each, strict=True)])
    mean = _mean(_stacked(each, "values", "errors", "spreads"), trusted, longest)
    # Another part may vouch for the eigenvalue, but not for this part's eigenvector.
    is_vouched = np.any([part.reliable() for part in parts], axis=0)
    inherited = [f._replace(affected=f.affected & is_vouched) for f in parts[longest].findings]
    findings = _findings([*inherited, *each[longest].findings], trusted, mean.discordant)
    return Expected(mean.values, mean.errors, findings, mean.spreads)


def _stacked(parts: Sequence[Analysis | Expected], *names: str) -> np.ndarray:
    return np.array([[getattr(part, name) for part in parts] for name in names])


def _mean(estimates: np.ndarray, trusted: np.ndarray, fallback: int) -> _Mean:
    """Weighs by 1 / error². The noise is independent, but the spreads bound biases that parts may share.

    Where trusted parts contradict each other, the value is that of the last of them.
    """
    values, errors, spreads = estimates[0], estimates[1].real, estimates[2].real
    numbers = np.arange(len(values))[:, None]
    apart = abs(values[:, None] - values) > SURE * np.hypot(errors[:, None], errors)
    discordant = (apart & trusted[:, None] & trusted).any(axis=(0, 1))
    counted = np.where(discordant, numbers == (numbers * trusted).max(axis=0), trusted)
    counted |= ~trusted.any(axis=0) & (numbers == fallback)
    least = np.min(errors, axis=0, where=counted, initial=np.inf)
    weights = np.where(counted, np.where(errors > least, least / errors, 1) ** 2, 0)
    weights /= weights.sum(axis=0)

    def total(terms: np.ndarray) -> np.ndarray:
        return np.sum(terms, axis=0, where=counted)

    value, spread = total(weights * values), total(weights * spreads)
    error = np.sqrt(total(weights**2 * np.maximum(errors**2 - spreads**2, 0)) + spread**2)
    return _Mean(value if value.imag.any() else value.real, error, spread, weights, discordant)


def _findings(
    of_fallback: Sequence[health.Finding], trusted: np.ndarray, discordant: np.ndarray
) -> list[health.Finding]:
    findings = [finding._replace(affected=finding.affected & ~trusted.any(axis=0)) for finding in of_fallback]
    return [finding for finding in findings if finding.affected.any()] + health.findings(Parts(discordant))
