"""Figures of the capture scans."""

from typing import Any

from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import REFERENCE, drawable, method_look, panels
from dynlearn.evaluation.report.attractor import backdrop, planes
from dynlearn.evaluation.report.findings import Findings

SCANS = {
    "capture": "displacement along the weakest axis",
    "random_capture": "random displacement, in standard deviations",
}


def capture_curve(axes: Any, metrics: dict[str, Any], scan: str, method: str) -> None:
    """Draw the captured share of one of the `SCANS`, with its interval, in the method's colour."""
    displacements, captured, low, high = (
        drawable(metrics[f"{scan}/{key}"])
        for key in ("displacements", "captured", "fraction_low", "fraction_high")
    )
    look = method_look(method)
    axes.plot(displacements, 100 * captured / metrics[f"{scan}/states"], **look)
    axes.fill_between(displacements, 100 * low, 100 * high, color=look["color"], alpha=0.2, lw=0)
    axes.axhline(1, color=REFERENCE, linestyle="--", linewidth=0.7)
    axes.set(xlabel=SCANS[scan], ylabel="captured, %")


def scanned_states(run: Findings) -> Figure | None:
    """The states that the directional scan displaces."""
    pairs = planes(run)[:2] if run.has("reference/trace") else []
    if not pairs:
        return None
    figure, axes = panels(len(pairs))
    for panel, plane in zip(axes, pairs, strict=True):
        backdrop(panel, run, plane)
        panel.scatter(*run["capture/starts"][:, plane].T, s=3, color=run.colour, linewidths=0)
    figure.set_label(
        "The states that the directional scan displaces, on the true attractor in grey. They lie "
        "at the edge of the training data, where a surrogate is weakest."
    )
    return figure


def curves(run: Findings) -> Figure | None:
    """The captured share against the displacement, for each scan that was made."""
    scans = [scan for scan in SCANS if run.has(f"{scan}/captured")]
    if not scans:
        return None
    figure, axes = panels(len(scans))
    for panel, scan in zip(axes, scans, strict=True):
        capture_curve(panel, run.metrics, scan, run.method)
        if run.has(f"{scan}/reference_captured"):
            share = 100 * run[f"{scan}/reference_captured"] / run[f"{scan}/states"]
            panel.plot(run[f"{scan}/displacements"], share, ":", color=REFERENCE, label="reference")
        panel.legend()
    figure.set_label(
        "The share of displaced states that never came back, with its 95% interval. The threshold "
        "δ₀₁ is where the curve crosses the dashed line; farther right is more robust."
    )
    return figure
