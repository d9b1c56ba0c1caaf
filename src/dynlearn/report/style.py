"""One look for every figure: colours that colour-blind readers can tell apart, and plain text."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font

from dynlearn.errors import notice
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
SIDES = ("reference", "learned")
REFERENCE = "#333333"
FAINT = "#BBBBBB"
PAGE_WIDTH = 9.6  # inches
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
    """Return Matplotlib's colour, marker and label for a training method."""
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
    """Return a new figure and its `count` axes, in rows of `columns` that are `height` inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((min(4.6 * columns, PAGE_WIDTH), height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def strips(count: int, height: float, xlabel: str = "time") -> tuple[Figure, list[Any]]:
    """Return a new figure of `count` axes as wide as the page, with `xlabel` under the last."""
    figure = Figure((PAGE_WIDTH, height * count), layout="constrained")
    axes = [figure.add_subplot(count, 1, i + 1) for i in range(count)]
    axes[-1].set_xlabel(xlabel)
    return figure, axes


def log_scale(axes: Any) -> None:
    """Make the y axis logarithmic, if the panel holds anything positive."""
    if np.isfinite(axes.dataLim.minposy):
        axes.set_yscale("log")


def overlay(axes: Any, x: np.ndarray, true: np.ndarray, ours: np.ndarray, colour: str) -> None:
    """Draw the model's curve as a thin line of this colour, on the reference's thick grey one."""
    axes.plot(x, true, color=FAINT, linewidth=2.5, label="reference")
    axes.plot(x, ours, color=colour, linewidth=0.8, label="learned")


def _fonts_for(text: str) -> list[str]:
    """The usual font, then installed ones that have the characters which it lacks."""
    families = ["DejaVu Sans"]
    missing = set(map(ord, printable(text))) - get_font(findfont(families[0])).get_charmap().keys()
    for font in fontManager.ttflist:
        # Last Resort has a box for every character.
        if missing and "LastResort" not in font.name.replace(" ", ""):
            with suppress(OSError, RuntimeError):  # the list of fonts is cached, and may be stale
                if found := missing & get_font(font.fname).get_charmap().keys():
                    families.append(font.name)
                    missing -= found
    if missing:
        notice(
            f"No installed font has {''.join(map(chr, sorted(missing)))[:20]!r}, so the figures "
            "show boxes there. Give other system.names, or install a font such as Noto Sans CJK "
            f"and delete the list of fonts in {matplotlib.get_cachedir()}."
        )
    return families


@contextmanager
def styled(text: str = "") -> Iterator[None]:
    """Draw in dynlearn's style, with fonts that can show the user's `text` if there are any."""
    with (
        matplotlib.style.context(["default", SETTINGS, {"font.family": _fonts_for(text)}]),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        # Empty panels are plain to see in the figure itself, and missing glyphs have had a notice.
        warnings.simplefilter("ignore")
        yield


def png(figure: Figure) -> bytes:
    """Return the figure as a PNG file's bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
