"""The quantum transfer matrix of the infinite XXZ chain, H = Σ (SˣSˣ + SʸSʸ + Δ SᶻSᶻ - h Sᶻ).

Trotter's formula with M steps makes the chain a square lattice of height 2M. A row is one spin at those 2M
times, and the matrix moves two spins along the chain.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpimc.errors import InputError
from mpimc.families.factors.operator import FactorOperator
from mpimc.interface.family import family_of
from mpimc.interface.operator import ClosedForm
from mpimc.result import Quantity, Spectrum

_SPINS_A_STEP = 2
_MOST_LOG_WEIGHT = 300
_RESOLVED = 3  # errors by which a gap must exceed 0 for its inverse to have a meaningful error


def xxz(
    temperature: float, anisotropy: float, field: float, trotter: int, correlation: str
) -> FactorOperator:
    sites, step = 2 * trotter, 1 / (temperature * trotter)
    if step * (1 + abs(anisotropy) + abs(field)) > _MOST_LOG_WEIGHT:
        raise InputError("the weights overflow at this temperature; raise the Trotter number")
    brick = _brick(step, anisotropy, field)
    pairs = [[(t, (t + 1) % sites) for t in range(first, sites, 2)] for first in (0, 1)]
    # S⁺ leaves one more spin turned at odd times than at even ones, and the bricks conserve that.
    start = [int(correlation == "transverse")] + [0] * (sites - 1)
    operator = FactorOperator(
        sites=sites, layers=[[(pair, pair, brick) for pair in row] for row in pairs], start=start
    )
    family = family_of(operator)
    family.sector_name = f"that of {correlation} correlations"
    if anisotropy == 0:
        family.closed_form = _free_fermions(step, field, trotter, correlation)
    return operator


def _brick(step: float, anisotropy: float, field: float) -> np.ndarray:
    """exp(-step × a bond's energy), as [right spin before, after, left spin before, after]. State 0 is up.

    Turning every other spin about z has made the hop's weight positive.
    """
    brick, unlike = np.zeros((2, 2, 2, 2)), math.exp(step * anisotropy / 4)
    brick[0, 0, 0, 0], brick[1, 1, 1, 1] = (math.exp(sign * step * field / 2) / unlike for sign in (1, -1))
    brick[0, 0, 1, 1] = brick[1, 1, 0, 0] = unlike * math.cosh(step / 2)
    brick[0, 1, 1, 0] = brick[1, 0, 0, 1] = unlike * math.sinh(step / 2)
    return brick


def _free_fermions(step: float, field: float, trotter: int, correlation: str) -> ClosedForm:
    """For Δ = 0. The fermion of each Matsubara frequency gives a factor sinh²(step / 2) exp(rate)."""
    hop = math.sinh(step / 2) ** 2
    frequencies = np.pi * (2 * np.arange(trotter) + (correlation == "longitudinal")) / trotter
    rates = np.arccosh(1 - 2 * np.sinh((step * field + 1j * frequencies) / 2) ** 2 / hop).real
    first = trotter * math.log(hop) + rates.sum()
    if correlation == "transverse":  # the fermion of frequency 0 is missing
        return ClosedForm([1.0], [first - rates[0]])
    if field or trotter == 1:  # in a field λ2 is complex
        return ClosedForm([1.0], [first])
    return ClosedForm([1.0, 1.0], [first, first - 2 * rates[0]])


def thermodynamics(results: Sequence[tuple[Mapping[str, Any], Spectrum]]) -> dict[str, Quantity]:
    """What follows from the results of one chain, in either sector or both."""
    options = [{name: value for name, value in own.items() if name != "correlation"} for own, _ in results]
    sectors = {own["correlation"]: result for own, result in results}
    if (
        any(own != options[0] for own in options)
        or len(sectors) < len(results)
        or "longitudinal" not in sectors
    ):
        return {}
    main, scale = sectors["longitudinal"], options[0]["temperature"] / _SPINS_A_STEP
    found = {
        "free energy": Quantity(-scale * main.log_abs[0], scale * main.relative_errors[0], main.reliable[0])
    }
    if len(main.gaps):
        found["longitudinal length"] = _length(main.gaps[0], main.gap_errors[0], all(main.reliable[:2]))
    if other := sectors.get("transverse"):
        gap, error = (
            main.log_abs[0] - other.log_abs[0],
            math.hypot(main.relative_errors[0], other.relative_errors[0]),
        )
        found["transverse length"] = _length(gap, error, main.reliable[0] and other.reliable[0])
    return found


def _length(gap: np.float64, error: float, reliable: bool) -> Quantity:
    with np.errstate(divide="ignore", invalid="ignore"):
        return Quantity(
            _SPINS_A_STEP / gap, _SPINS_A_STEP * error / gap**2, bool(reliable and gap > _RESOLVED * error)
        )
