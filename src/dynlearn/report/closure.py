"""The figures of a model with noise or memory."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.report.findings import Findings
from dynlearn.report.style import FAINT, REFERENCE, SIDES, log_scale, overlay, panels

MOST_SHOWN = 3  # coordinates


def _titled(run: Findings, name: str, label: str) -> str:
    return f"{label} {run[f'closure/{name}']:.2g}, floor {run[f'closure/{name}_floor']:.2g}"


def _name(run: Findings, i: int) -> str:
    """Of a coordinate whose statistics are compared: the plain ones, then cosines, then sines."""
    angles = list(run.arrays["angles"])
    names = [run.name(j) for j in range(len(run.arrays["names"])) if j not in angles]
    names += [f"{wave} {run.name(j)}" for wave in ("cos", "sin") for j in angles]
    return "all sites" if run.lattice else names[i]


def paths(run: Findings) -> Figure:
    """One path of each side."""
    both, dt = [run[f"closure/{side}_path"] for side in SIDES], run.config["system"]["dt"]
    shown = 1 if run.lattice else min(both[0].shape[1], MOST_SHOWN)
    figure, axes = panels(2 * shown, 2, height=2.4 if shown == 1 else 1.7)
    for i in range(shown):
        axes[2 * i + 1].sharey(axes[2 * i])
        for panel, side, path in zip(axes[2 * i :], SIDES, both, strict=False):
            panel.set(title=side * (i == 0), xlabel="time" * (i == shown - 1))
            if run.lattice:
                ends = {"vmin": both[0].min(), "vmax": both[0].max()}
                extent = (0, dt * len(path), -0.5, path.shape[1] - 0.5)
                image = panel.imshow(path.T, aspect="auto", origin="lower", extent=extent, **ends)
                panel.set_ylabel("site")
            else:
                colour = REFERENCE if side == "reference" else run.colour
                panel.plot(dt * np.arange(len(path)), path[:, i], color=colour, **run.stroke(0.6))
                panel.set_ylabel(run.name(i))
    if run.lattice:
        figure.colorbar(image, ax=axes)
    figure.set_label(
        "One path of the simulator and one of the model; if any of the model's failed, that one. "
        "They cannot match step by step, so compare their look."
    )
    return figure


def climate(run: Findings) -> Figure:
    """The distributions, the spectra and the autocorrelations."""
    edges, dt = run["closure/edges"], run.config["system"]["dt"]
    shown = min(len(edges), MOST_SHOWN)
    figure, axes = panels(3 * shown, 3, height=2.5)
    for i in range(shown):
        density, spectrum, correlation = axes[3 * i : 3 * i + 3]
        bins = edges[i, ::8]
        true, ours = (
            run[f"closure/w1_{side}"][i].reshape(-1, 8).sum(1) / np.diff(bins) for side in SIDES
        )
        density.stairs(true, bins, fill=True, color=FAINT)
        density.stairs(ours, bins, color=run.colour, lw=1.4)
        density.set(xlabel=_name(run, i), ylabel="density")
        true, ours = (np.exp(run[f"closure/spectrum_{side}"][:, i]) for side in SIDES)
        bands = np.arange(len(true))
        overlay(spectrum, bands if run.lattice else bands - len(true), true, ours, run.colour)
        label = "wavenumber" if run.lattice else "octave, below the highest frequency"
        spectrum.set(xlabel=label, ylabel="share of the variance")
        spectrum.locator_params("x", integer=True)
        log_scale(spectrum)
        true, ours = (run[f"closure/autocorrelation_{side}"][:, i] for side in SIDES)
        overlay(correlation, dt * np.arange(len(true)), true, ours, run.colour)
        correlation.set(xlabel="lag", ylabel="autocorrelation")
    labels = {"w1": "W¹", "spectrum": "relative error", "autocorrelation": "difference"}
    for panel, (name, label) in zip(axes, labels.items(), strict=False):
        panel.set_title(_titled(run, name, label))
    axes[2].legend()
    figure.set_label(
        "The model's long run against the simulator's, in grey. Each title gives the worst "
        "difference over all coordinates, and the floor that two such runs of one system have."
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
        title = _titled(run, "ranks", "out of place")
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
