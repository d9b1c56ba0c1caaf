"""One look for every figure: colours that colour-blind readers can tell apart, and plain text."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from dynlearn.report.terminal import printable

# Okabe and Ito's palette. Markers repeat the distinction for readers who print in grey.
METHODS = {
    "naive": ("#CC79A7", "v"),
    "mc": ("#E69F00", "s"),
    "jac": ("#009E73", "^"),
    "hes": ("#D55E00", "D"),
    "mcjac": ("#0072B2", "o"),
}
OTHER = ("#56B4E9", "P")
REFERENCE = "#333333"
FAINT = "#BBBBBB"
SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.formatter.limits": (-2, 3),  # longer tick labels run into each other
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "agg.path.chunksize": 5000,
}


def method_colour(method: str) -> str:
    return METHODS.get(method, OTHER)[0]


def method_look(method: str) -> dict[str, Any]:
    colour, marker = METHODS.get(method, OTHER)
    return {"color": colour, "marker": marker, "label": plain(method)}


def plain(text: object, longest: int = 60) -> str:
    """A user's text as a label that Matplotlib will not read as a formula."""
    shown = printable(str(text))
    return (shown if len(shown) <= longest else shown[: longest - 1] + "…").replace("$", r"\$")


def drawable(values: Any) -> np.ndarray:
    """Floats, with NaN for what is missing or so large that an axis would overflow."""
    values = np.array(values, float)
    return np.where(abs(values) < 1e30, values, np.nan)


def panels(count: int, columns: int = 3, height: float = 2.7) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((min(4.6 * columns, 9.6), height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def log_scale(axes: Any) -> None:
    """Where the panel holds anything positive."""
    if np.isfinite(axes.dataLim.minposy):
        axes.set_yscale("log")


@contextmanager
def styled() -> Iterator[None]:
    with (
        matplotlib.style.context(["default", SETTINGS]),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        # Empty panels and missing glyphs are plain to see in the figure itself.
        warnings.simplefilter("ignore")
        yield


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
