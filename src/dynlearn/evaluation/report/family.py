"""Figures of a model over a range of a parameter."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import FAINT, REFERENCE, log_scale, panels, plain
from dynlearn.evaluation.report.findings import Findings

ALONG_THE_FIRST = 5  # of the values tried, those that differ in the first parameter alone


def bifurcations(run: Findings) -> Figure:
    """The bifurcation diagram, λ₁ and the Jacobian error against the first varied parameter."""
    figure, (peaks, exponent, error) = panels(3)
    swept, tried = run["vary/swept"], run["vary/tried"][:ALONG_THE_FIRST, 0]
    peaks.plot(swept, run["vary/swept_peaks"], ".", color=run.colour, markersize=1, alpha=0.6)
    spots = run["vary/tried_peaks"][:ALONG_THE_FIRST]
    peaks.plot(tried, spots, "_", color=REFERENCE, markersize=6, markeredgewidth=0.6)
    what = "" if run.metrics.get("reference/discrete") else "maxima of "
    peaks.set(ylabel=what + run.name(-1))
    exponent.axhline(0, color=FAINT, zorder=0)
    exponent.plot(swept, run["vary/swept_lambda1"], ".", color=run.colour, ms=3, label="model")
    if run.has("vary/reference"):
        true, doubt = (run[f"vary/reference{end}"][:ALONG_THE_FIRST] for end in ("", "_se"))
        look = {"fmt": "o", "color": REFERENCE, "mfc": "none", "ms": 7}
        exponent.errorbar(tried, true, 2 * np.nan_to_num(doubt), label="simulator", **look)
    exponent.set(ylabel="λ₁")
    exponent.legend()
    if run.has("vary/jacobian_error"):
        error.plot(tried, run["vary/jacobian_error"][:ALONG_THE_FIRST], "o", color=REFERENCE)
        log_scale(error)
    error.set(ylabel="relative Jacobian error")
    for panel in (peaks, exponent, error):
        panel.set_xlabel(plain(next(iter(run.config["system"]["vary"]))))
    figure.set_label(
        "One rollout of the model at each value, with any other parameter in the middle of its "
        "range. Dark marks are spot checks by the simulator: its long runs, if the cap allowed "
        "them, and its Jacobians. The other figures are of the value that the verdict leads with."
    )
    return figure
