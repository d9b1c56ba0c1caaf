"""Draws a field in the coordinates of its data: north up, and east to the right."""

from typing import Any

import numpy as np

from dynlearn.analysis.figure_style import plain
from dynlearn.evaluation.report.findings import Findings

TO_SCALE = 3  # a map that is longer than this beside its width, as of a channel, is stretched


def upright(run: Findings, pictures: np.ndarray) -> np.ndarray:
    """Some `pictures`, whose last axes are space, with those first across and then up."""
    if not run.has("maps/edges"):
        return pictures
    edges = run["maps/edges"]
    falling = [i - len(edges) for i, (first, last) in enumerate(edges) if last < first]
    rising = np.flip(pictures, tuple(falling))
    return rising.swapaxes(-1, -2) if run["maps/turned"][0] else rising


def map_axes(run: Findings) -> list[tuple[str, float, float]]:
    """The name and the edges of each axis of an `upright` picture; none if there are no data."""
    if not run.has("maps/edges"):
        return []
    names, edges = run.arrays["maps/names"], np.sort(run["maps/edges"])
    found = [(plain(name, 30), low, high) for name, (low, high) in zip(names, edges, strict=True)]
    return found[::-1] if run["maps/turned"][0] else found


def tallness(run: Findings) -> float:
    """The height of a map over its width."""
    widths = [high - low for _, low, high in map_axes(run)]
    return widths[1] / widths[0] if len(widths) == 2 else 1


def draw_map(axes: Any, run: Findings, picture: np.ndarray, **colours: Any) -> Any:
    """Show an `upright` `picture` on one of a grid of `axes`, with Matplotlib's `colours`."""
    if not (found := map_axes(run)):
        axes.set(xticks=[], yticks=[])
        return axes.imshow(picture.T, origin="lower", **colours)
    (across, *sides), (up, *ends) = found
    aspect = "equal" if 1 / TO_SCALE < tallness(run) < TO_SCALE else "auto"
    image = axes.imshow(picture.T, origin="lower", extent=sides + ends, aspect=aspect, **colours)
    name_axes(axes, across, up)
    return image


def name_axes(axes: Any, across: str, up: str) -> None:
    """Label one of a grid of `axes`, if it is at the grid's edge."""
    axes.set(xlabel=across, ylabel=up)
    axes.label_outer()
