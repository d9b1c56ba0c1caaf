"""The figures of a reduced model: its field and modes, what they hold, and its forecasts."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from dynlearn.analysis.figure_style import FAINT, REFERENCE, panels, plain
from dynlearn.evaluation.modes import USEFUL
from dynlearn.evaluation.report.fields import BASELINE, COLOURS, look_of
from dynlearn.evaluation.report.findings import Findings
from dynlearn.evaluation.report.maps import draw_map, name_axes, upright

ACROSS = 2.5  # times the usual edge at its corners: so long an edge spans a hole or a bay
SHOWN = 6  # coefficients
SMOOTHED = 8  # bins of a histogram that are drawn as one


def _triangles(nodes: np.ndarray) -> Triangulation | None:
    """Of the nodes, without those across holes. None if they lie along a line."""
    try:
        found = Triangulation(*nodes.T)
    except (RuntimeError, ValueError):
        return None
    corners = nodes[found.triangles]
    edges = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2)
    usual = np.full(len(nodes), np.inf)
    np.minimum.at(usual, found.triangles, np.median(edges, 1, keepdims=True))
    found.set_mask(edges.max(1) > ACROSS * usual[found.triangles].max(1))
    return found


def _draw(axes: Any, run: Findings, values: np.ndarray, nodes: np.ndarray, ends: Any) -> Any:
    """One field: on its mesh, as an image, or else as a line. Returns what a colour bar needs."""
    colours = {"cmap": COLOURS, "vmin": ends[0], "vmax": ends[1]}
    triangles = _triangles(nodes) if len(nodes) else None
    if triangles is None and values.ndim == 1:
        places = nodes[:, 0] if len(nodes) else np.arange(len(values))
        axes.plot(np.sort(places), values[places.argsort()], color=REFERENCE, linewidth=0.6)
        axes.set(
            xlabel="position" if len(nodes) else "unknown",
            ylim=1.3 * (ends - ends.mean()) + ends.mean(),
        )
        return None
    axes.set(aspect="equal", facecolor=FAINT)
    if triangles is None:
        picture = upright(run, values) if run.has("maps/edges") else values.T
        return draw_map(axes, run, picture, **colours)
    if run.has("maps/node_names"):
        name_axes(axes, *(plain(name, 30) for name in run.arrays["maps/node_names"]))
    else:
        axes.set(xticks=[], yticks=[])
    triangles.set_mask(triangles.mask | np.isnan(values[triangles.triangles]).any(1))
    return axes.tripcolor(triangles, np.nan_to_num(values), shading="gouraud", **colours)


def fields(run: Findings) -> Figure:
    """One forecast of the first field, and the leading modes."""
    states, shapes, nodes = (run[f"modes/{x}"] for x in ("states", "shapes", "nodes"))
    lead, ends = f"t = {run['modes/shown_lead']:.3g}", np.nanpercentile(states[:2], [0.2, 99.8])
    figure, axes = panels(len(states) + len(shapes), 4, height=2.1)
    titles = "start", f"reference, {lead}", f"model, {lead}", f"linear model, {lead}"
    for panel, values, title in zip(axes, states, titles, strict=False):
        image = _draw(panel, run, values, nodes, ends)
        panel.set_title(title)
    if image is not None:
        figure.colorbar(image, ax=axes[: len(states)], shrink=0.8)
    for i, (panel, values) in enumerate(zip(axes[len(states) :], shapes, strict=True)):
        _draw(panel, run, values, nodes, (np.nanmax(abs(values)) or 1) * np.array([-1, 1]))
        panel.set_title(f"mode {i + 1}")
    hint = " system.nodes would draw them on the mesh." * (states.ndim == 2 and not len(nodes))
    figure.set_label(
        "Above: a forecast of the first field from a held-out state, as far as the modes hold it. "
        f"Below: that field of the leading modes.{hint}"
    )
    return figure


def skill(run: Findings) -> Figure:
    """What the modes leave out, and the errors of forecasts."""
    figure, (left, right) = panels(2, height=3)
    shares, count = run["modes/by_count"], int(run["modes/count"])
    left.semilogy(shares[: 3 * count + 1].clip(1e-8), color=REFERENCE)
    left.plot(count, max(shares[count], 1e-8), "o", color=run.colour, label="the model's")
    left.set(xlabel="modes", ylabel="share of the held-out variance left out")
    linear: dict[str, object] = {"color": BASELINE, "linestyle": "--", "label": "linear model"}
    for side, look in {"learned": look_of(run, "learned"), "linear": linear}.items():
        errors, dt = np.r_[0, run[f"modes/{side}_errors"]], run.config["system"]["dt"]
        right.plot(dt * np.arange(len(errors)), errors, **look)
    longest = 4 * max(run["modes/learned_horizon"], run["modes/linear_horizon"], dt)
    right.axhline(USEFUL, color=REFERENCE, linewidth=0.6, linestyle=":")
    right.set(xlabel="lead", ylabel="error, in spreads of the state", ylim=(0, 1.6))
    right.set_xlim(0, min(longest, dt * (len(errors) - 1)))
    left.legend()
    right.legend()
    figure.set_label(
        "Right: the median error of forecasts from held-out states, beside that of a linear map "
        f"fitted to the same rows. A forecast's horizon ends at {USEFUL}."
    )
    return figure


def climate(run: Findings) -> Figure:
    """The leading coefficients' distributions, each mode's variance, and the autocorrelation."""
    count = min(SHOWN, len(run["closure/coefficients_reference"]))
    figure, axes = panels(count + 2, 4, height=2.2)
    edges = run["closure/edges"][:, ::SMOOTHED]
    for side in ("reference", "learned"):
        if not run.has(f"closure/coefficients_{side}"):
            continue
        look, shares = look_of(run, side), run[f"closure/coefficients_{side}"]
        for i, panel in enumerate(axes[:count]):
            density = shares[i].reshape(-1, SMOOTHED).sum(1) / np.diff(edges[i])
            panel.plot((edges[i, 1:] + edges[i, :-1]) / 2, density, **look)
            held = np.flatnonzero(run["closure/coefficients_reference"][i]) // SMOOTHED
            ends = edges[i, np.clip([held[0] - 3, held[-1] + 4], 0, len(density))]
            panel.set(xlabel=run.name(i), yticks=[], xlim=ends)
        variances = np.exp(run[f"closure/mode_variances_{side}"])
        axes[-2].semilogy(1 + np.arange(len(variances)), variances, **look)
        if run.has(f"closure/state_memory_{side}"):
            curve = run[f"closure/state_memory_{side}"]
            axes[-1].plot(run["closure/lag"] * np.arange(len(curve)), curve, **look)
    axes[-2].set(xlabel="mode", ylabel="variance")
    axes[-1].set(xlabel="lag", ylabel="autocorrelation")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.set_label(
        "The distributions of the leading coefficients, the variances of each run's own modes, and "
        "the correlation of the whole state with its past."
    )
    return figure
