"""Figures of local errors: derivatives at held-out states, and the losses during training."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import FAINT, REFERENCE, log_scale, panels
from dynlearn.evaluation.report.findings import Findings


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _edges(values: np.ndarray, count: int) -> np.ndarray:
    """Bins that keep a width also when all the values are equal."""
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    return np.linspace(low, high + 1e-6 * max(abs(high), high - low) + 1e-30, count + 1)


def jacobians(run: Findings) -> Figure:
    """Spectral radii and Jacobian errors at held-out states."""
    figure, axes = panels(1 + run.has("spectral_radius/learned"))
    if len(axes) == 2:
        true = run["spectral_radius/reference"]
        axes[0].plot(*[[true.min(), true.max()]] * 2, color=REFERENCE, linewidth=0.7)
        axes[0].scatter(true, run["spectral_radius/learned"], s=6, color=run.colour, alpha=0.6)
        axes[0].set(xlabel="true spectral radius", ylabel="learned spectral radius")
    errors = _finite(run["jacobian_errors"])
    axes[-1].hist(errors, _edges(errors, 50), color=run.colour, log=True)
    axes[-1].set(xlabel="Jacobian error ‖Ĵ − J‖", ylabel="held-out states")
    figure.set_label(
        "The learned part's Jacobian at held-out states. A long tail in the histogram means that "
        "some region is learned poorly." + " Dots should lie on the diagonal." * (len(axes) == 2)
    )
    return figure


def curvature_lengths(run: Findings) -> Figure:
    """Histograms of ‖J‖ / ‖H‖ along a rollout of each field."""
    true, ours = (
        _finite(run[f"curvature_length/{side}_on_{side}_values"]) for side in ("true", "learned")
    )
    figure, (axes,) = panels(1)
    edges = _edges(np.concatenate([true, ours]), 30)
    axes.hist(true, edges, color=FAINT, label="reference")
    axes.hist(ours, edges, color=run.colour, histtype="step", linewidth=1.4, label="learned")
    axes.set(xlabel="curvature length ‖J‖ / ‖H‖", ylabel="states")
    axes.legend()
    figure.set_label(
        "The distance over which the field stays nearly linear, along one rollout of each field. A "
        "second hump means that the learned rollout visits another regime."
    )
    return figure


def losses(run: Findings) -> Figure:
    """Each term of the loss during training."""
    terms = [key.rpartition("/")[2] for key in run.arrays if key.startswith("history/train/")]
    terms = [term for term in terms if term != "total"]
    figure, axes = panels(len(terms), height=2.4)
    steps = run["history/step"]
    for panel, term in zip(axes, terms, strict=True):
        for side, colour in (("train", FAINT), ("validation", run.colour)):
            values = run[f"history/{side}/{term}"]
            panel.plot(steps, values, color=colour, label=side, marker="." * (len(steps) < 10))
        panel.set(xlabel="step", ylabel=f"{term} loss")
        log_scale(panel)
    axes[0].legend()
    caption = (
        "Each term of the loss, on the step's own batch (train) and on held-out samples "
        "(validation). If the curves still fall at the end, more steps will help."
    )
    if run.config["data"].get("sampler") == "path" and (m := run.config["m"]) > 1:
        caption += f" The training loss jumps where single steps give way to segments of {m}."
    figure.set_label(caption)
    return figure
