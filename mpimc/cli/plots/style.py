"""What every panel shares."""

from typing import Any

from matplotlib.axes import Axes

from mpimc.cli import tables

ALARM, CALM, SHADE = "#b2182b", "#1b7837", "0.9"
GUIDE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8}
POINTS: dict[str, Any] = {"marker": "o", "markersize": 3, "linewidth": 1}


def entitle(axes: Axes, title: str, key: str) -> None:
    axes.set_title(title, loc="left", pad=16)
    axes.annotate(key, (0, 1), (0, 4), "axes fraction", "offset points", color="0.35", size=8)


def with_deviation(estimate: tables.Estimate) -> str:
    deviation = estimate.deviation_text()
    return str(estimate) if deviation == tables.UNKNOWN else f"{estimate}  ({deviation} from exact)"


def colour_of(n: int) -> str:
    # Red is kept for warnings.
    return f"C{(0, 1, 2, 4, 5, 9, 6, 8, 7)[n % 9]}"
