"""What every panel shares."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpimc.cli import tables

ALARM, CALM, SHADE = "#b2182b", "#1b7837", "0.9"
GUIDE: dict[str, Any] = {"color": "0.25", "linewidth": 0.8}
POINTS: dict[str, Any] = {"marker": "o", "markersize": 3, "linewidth": 1}
DOTS_PER_INCH = 110
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """From the defaults, since a user's matplotlibrc may ask for LaTeX."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class Page(Figure):
    """A figure that a notebook shows without pyplot."""

    def rendered(self, image_format: str) -> bytes:
        image = io.BytesIO()
        with styled():
            self.savefig(image, format=image_format, dpi=DOTS_PER_INCH)
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.rendered("png")


def entitle(axes: Axes, title: str, key: str) -> None:
    axes.set_title(title, loc="left", pad=16)
    axes.annotate(key, (0, 1), (0, 4), "axes fraction", "offset points", color="0.35", size=8)


def with_deviation(estimate: tables.Estimate) -> str:
    deviation = estimate.deviation_text()
    return str(estimate) if deviation == tables.UNKNOWN else f"{estimate}  ({deviation} from exact)"


def colour_of(n: int) -> str:
    # Red is kept for warnings.
    return f"C{(0, 1, 2, 4, 5, 9, 6, 8, 7)[n % 9]}"
