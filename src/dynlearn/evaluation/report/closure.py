"""The figures of a model with noise or memory."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import FAINT, REFERENCE, SIDES, panels
from dynlearn.evaluation.report.climate import titled
from dynlearn.evaluation.report.findings import Findings

MOST_SHOWN = 3  # coordinates


def paths(run: Findings) -> Figure:
    """One path of each side."""
    both, spans = [run[f"closure/{side}_path"] for side in SIDES], run["closure/path_times"]
    shown = 1 if run.lattice else min(both[0].shape[1], MOST_SHOWN)
    figure, axes = panels(2 * shown, 2, height=2.4 if shown == 1 else 1.7)
    for i in range(shown):
        axes[2 * i + 1].sharey(axes[2 * i])
        for panel, side, path, span in zip(axes[2 * i :], SIDES, both, spans, strict=False):
            panel.set(title=side * (i == 0), xlabel="time" * (i == shown - 1))
            if run.lattice:
                ends = {"vmin": both[0].min(), "vmax": both[0].max()}
                extent = (0, span, -0.5, path.shape[1] - 0.5)
                image = panel.imshow(path.T, aspect="auto", origin="lower", extent=extent, **ends)
                panel.set_ylabel("site")
            else:
                colour = REFERENCE if side == "reference" else run.colour
                panel.plot(
                    np.linspace(0, span, len(path)), path[:, i], color=colour, **run.stroke(0.6)
                )
                panel.set_ylabel(run.name(i))
    if run.lattice:
        figure.colorbar(image, ax=axes)
    figure.set_label(
        "One true path and one of the model; if any of the model's failed, that one. "
        "They cannot match step by step, so compare their look."
    )
    return figure


def forecasts(run: Findings) -> Figure:
    """The ensembles' scores against the lead, and the rank histogram."""
    ranked = run.has("closure/ranks")
    figure, axes = panels(2 + ranked)
    leads = run.config["system"]["dt"] * np.arange(1, 1 + len(run["closure/by_lead/crps"]))
    pairs = (
        {"error": "error of the mean", "spread": "spread"},
        {"crps": "CRPS", "crps_floor": "if calibrated"},
    )
    for panel, pair in zip(axes, pairs, strict=False):
        for (key, label), colour in zip(pair.items(), (REFERENCE, run.colour), strict=True):
            panel.plot(leads, run[f"closure/by_lead/{key}"], ".-", color=colour, label=label)
        panel.set(xlabel="lead", ylabel="standard deviations", ylim=(0, None))
        panel.legend()
    if ranked:
        shares = run["closure/ranks_learned"]
        axes[2].bar(np.arange(len(shares)), shares, color=run.colour)
        axes[2].axhline(1 / len(shares), color=REFERENCE, linestyle="--")
        title = titled(run, "closure/ranks", "out of place")
        axes[2].set(xlabel="members below the truth", ylabel="share", title=title)
    figure.set_label(
        "Ensembles of 20 from held-out states. With the right noise the spread follows the error, "
        "and the ranks are flat. A ∪ shows too little noise, and a ∩ too much."
    )
    return figure


def residuals(run: Findings) -> Figure:
    """What the steps leave, against the state, with the size of the noise."""
    states, forcing = run["noise/states"], run["noise/residuals"]
    shown = 1 if run.lattice else min(states.shape[1], MOST_SHOWN)
    figure, axes = panels(shown)
    for i, panel in enumerate(axes):
        panel.plot(states[:, i], forcing[:, i], ".", color=FAINT, ms=2, label="residual")
        if run.has("noise/sizes"):
            band = np.outer(run["noise/sizes"][:, i], [2, -2])
            dots = panel.plot(states[:, i], band, ".", color=run.colour, ms=1)
            dots[0].set_label("±2 standard deviations of the noise")
        panel.set(xlabel=run.name(i), ylabel=f"in d{run.name(i)}/dt")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", markerscale=5)
    figure.set_label(
        "The forcing with which the model would have made each of the simulator's steps. A "
        "shapeless cloud is noise. A curve in it is the error of the fit."
    )
    return figure
