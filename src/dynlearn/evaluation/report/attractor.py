"""Figures of where rollouts go."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import FAINT, REFERENCE, SIDES, panels
from dynlearn.evaluation.report.findings import Findings

PLAIN_UP_TO = 6  # coordinates that each get a panel


def planes(run: Findings) -> list[tuple[int, int]]:
    """Return the pairs of coordinates in which trajectories are drawn."""
    count, apart = run["reference/trace"].shape[1], 1
    if len(run.arrays.get("data/columns", ())) == 1 and run.config["system"].get("delays"):
        # Successive rows of a finely sampled series would only show a diagonal line.
        apart = max(min(run.metrics["data/correlation_rows"] // 3, (count - 1) // 2), 1)
    return list(combinations(range(0, count, apart)[:3], 2))


def backdrop(axes: Any, run: Findings, plane: tuple[int, int]) -> None:
    """Draw the true attractor in grey, in the `plane` of two coordinates."""
    axes.plot(*run.path("reference/trace")[:, plane].T, color=FAINT, zorder=0, **run.stroke(0.3))
    axes.set(xlabel=run.name(plane[0]), ylabel=run.name(plane[1]))


def shown_coordinates(count: int, lattice: bool) -> list[int]:
    """Return which of `count` coordinates get a panel: the first few, or sites of a lattice."""
    if lattice:
        return sorted({i * count // 4 for i in range(4)})
    return list(range(min(count, PLAIN_UP_TO)))


def return_maps(run: Findings) -> Figure:
    """For a state of one coordinate: each value against the one before."""
    figure, axes = panels(2)
    figure.set_label("Each value of one rollout against the one before. The curves should match.")
    for panel, side, colour in zip(axes, SIDES, (REFERENCE, run.colour), strict=True):
        values = run[f"{side}/trace"][:, 0]
        panel.plot(values[:-1], values[1:], ".", color=colour, markersize=1.5)
        panel.set(xlabel=run.name(0), ylabel=f"next {run.name(0)}", title=run.label(side))
    return figure


def portraits(run: Findings) -> Figure | None:
    """Phase portraits of one rollout of each side."""
    pairs = planes(run)
    if run.lattice:
        return None
    if not pairs:
        return return_maps(run)
    figure, axes = panels(2 * len(pairs), len(pairs))
    for column, plane in enumerate(pairs):
        true, ours = axes[column], axes[column + len(pairs)]
        ours.sharex(true)
        ours.sharey(true)
        for panel, side, colour in ((true, "reference", REFERENCE), (ours, "learned", run.colour)):
            states = run[f"{side}/trace"][:, plane]
            panel.plot(*run.path(f"{side}/trace")[:, plane].T, color=colour, **run.stroke(0.35))
            panel.plot(*states[-1], ".", color=colour)  # a fixed point draws no line
            title = run.label(side) if np.isfinite(states).all() else f"{side} (diverged)"
            panel.set(xlabel=run.name(plane[0]), ylabel=run.name(plane[1]), title=title)
    figure.set_label("One trajectory of each side, on the same axes. Compare the shapes.")
    return figure


def density(histogram: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a stored histogram over `low` to `high` in fewer bins, as heights and edges."""
    shares = histogram.reshape(64, -1).sum(1)
    return shares * len(shares) / (high - low), np.linspace(low, high, len(shares) + 1)


def marginals(run: Findings) -> Figure:
    """Each coordinate's distribution under the model and the reference."""
    bounds = run["marginals/bounds"]
    count, rows = bounds.shape[1], run.config["system"].get("delays") or 1
    newest = -(-count // rows)  # the older rows of a state are distributed alike
    shown = [count - newest + i for i in shown_coordinates(newest, run.lattice)]
    figure, axes = panels(len(shown), 4 if len(shown) == 4 else 3, height=2.4)
    for panel, i in zip(axes, shown, strict=True):
        true, ours = (density(run[f"marginals/{side}"][i], *bounds[:, i]) for side in SIDES)
        panel.stairs(*true, fill=True, color=FAINT, label=run.label("reference"))
        panel.stairs(np.nan_to_num(ours[0]), ours[1], color=run.colour, lw=1.4, label="learned")
        panel.set(xlabel=run.name(i), ylabel="density")
        if run.has("w1/marginals") and run.has("w1/marginals_floor"):
            distance, floor = run["w1/marginals"][i], run["w1/marginals_floor"][i]
            panel.set_title(f"W¹ {distance:.2g}, floor {floor:.2g}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.set_label(
        "The share of time spent at each value, pooled over the rollouts that were not outliers "
        "(over all finite ones, if none was left). The line should follow the grey area; the end "
        "bins hold all that fell outside."
    )
    return figure


def curvature(run: Findings) -> Figure | None:
    """A learned rollout, coloured by the norm of the Hessian."""
    states, norms, pairs = run["learned/trace"], run["hessian_norm/trace"], planes(run)
    if not pairs:
        return None
    states = states[np.arange(len(norms)) * len(states) // len(norms)]
    figure, axes = panels(len(pairs))
    low, high = np.nanpercentile(norms, [0.5, 99.5])
    # A quadratic model's norm is constant, and its rounding errors are no pattern.
    shades = Normalize(low - 1e-4 * abs(low), high + 1e-4 * abs(high))
    for panel, plane in zip(axes, pairs, strict=True):
        dots = panel.scatter(*states[:, plane].T, c=norms, s=2, linewidths=0, norm=shades)
        panel.set(xlabel=run.name(plane[0]), ylabel=run.name(plane[1]))
    figure.colorbar(dots, ax=axes, label="Hessian norm ‖Ĥ‖", format="%.5g", extend="both")
    figure.set_label(
        "A learned rollout, coloured by the size of the model's second derivatives (its Hessian). "
        "Read the colour bar's range first: for a quadratic field the true size is the same "
        "everywhere."
    )
    return figure


def worst_outlier(run: Findings) -> Figure:
    """The worst rollout against time, and in phase space."""
    states, times, pairs = run["outlier/samples"], run["learned/times"], planes(run)[-2:]
    figure, axes = panels(1 + len(pairs))
    true = run["reference/samples"]
    worst = int(np.nan_to_num(abs(states - true.mean(0)) / true.std(0), posinf=0).max(0).argmax())
    axes[0].axhspan(true[:, worst].min(), true[:, worst].max(), color=FAINT, alpha=0.5, lw=0)
    axes[0].plot(times, states[:, worst], ".-", color=run.colour, linewidth=0.5, markersize=1.5)
    axes[0].set(xlabel="time", ylabel=run.name(worst), xlim=(times[0], times[-1]))
    lost = ~np.isfinite(states).all(1)
    if lost.any():
        axes[0].axvline(times[lost.argmax()], color=REFERENCE, linestyle="--")
        axes[0].set_title(f"not finite from t = {times[lost.argmax()]:.3g}")
    for panel, plane in zip(axes[1:], pairs, strict=True):
        backdrop(panel, run, plane)
        dots = panel.scatter(*states[:, plane].T, c=times, s=5, linewidths=0)
    if pairs:
        figure.colorbar(dots, ax=axes[1:], label="time")
    figure.set_label(
        "Of the outlying rollouts, the one whose λ₁ is farthest from the reference's. Grey is "
        "where the reference stays; look for the moment at which the rollout leaves it."
    )
    return figure
