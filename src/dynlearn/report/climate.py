"""The figures of the long run's statistics, for a grid, a ring and plain coordinates alike."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.report.fields import TITLES, look_of
from dynlearn.report.findings import Findings
from dynlearn.report.style import FAINT, log_scale, panels, plain
from dynlearn.report.summary import registered_statistics

MOST_SHOWN = 3  # series
MERGED_BINS = 8


def titled(run: Findings, key: str, label: str) -> str:
    """A `label`, and the metric of this `key` with its floor."""
    return f"{label} {run[key]:.2g}, floor {run[f'{key}_floor']:.2g}"


def _sides(run: Findings, key: str) -> dict[str, np.ndarray]:
    return {side: run[f"{key}_{side}"] for side in TITLES if run.has(f"{key}_{side}")}


def _name(run: Findings, i: int) -> str:
    """Of a series: the plain coordinates come first, then the angles' cosines and their sines."""
    angles = list(run.arrays["angles"])
    names = [run.name(j) for j in range(len(run.arrays["names"])) if j not in angles]
    names += [f"{wave} {run.name(j)}" for wave in ("cos", "sin") for j in angles]
    newest = names[-len(run["closure/edges"]) :]
    return "all sites" if run.lattice else newest[i]


def built_in(run: Findings) -> Figure:
    """Each series' distribution, spectrum and autocorrelation."""
    edges, compared = run["closure/edges"], run.arrays["closure/spectrum_compared"]
    in_space = run.lattice or run.has("closure/variance")
    shown = min(len(edges), MOST_SHOWN)
    figure, axes = panels(3 * shown, 3, height=2.6)
    for i in range(shown):
        density, spectrum, correlation = axes[3 * i : 3 * i + 3]
        bins, histograms = edges[i, ::MERGED_BINS], _sides(run, "closure/w1")
        for side, x in histograms.items():
            shares = x[i].reshape(-1, MERGED_BINS).sum(1)
            density.plot((bins[1:] + bins[:-1]) / 2, shares / np.diff(bins), **look_of(run, side))
        held = np.flatnonzero(sum(x[i] for x in histograms.values()) > 1e-5)
        density.set(xlabel=_name(run, i), ylabel="density", xlim=edges[i, [held[0], held[-1] + 1]])
        places = np.arange(compared.shape[1]) - (0 if in_space else compared.shape[1])
        for side, x in _sides(run, "closure/spectrum").items():
            spectrum.plot(places, np.where(x[i] > -20, np.exp(x[i]), np.nan), **look_of(run, side))
        strong = places[compared[i]]
        spectrum.axvspan(strong[0] - 0.5, strong[-1] + 0.5, color=FAINT, alpha=0.15, linewidth=0)
        log_scale(spectrum)
        label = "wavenumber" if in_space else "octave, below the highest frequency"
        ends = places[0] - 0.5, min(places[-1], strong[-1] + len(strong) + 3) + 0.5
        spectrum.set(xlabel=label, ylabel="share of the variance", xlim=ends, ylim=(1e-6, 1))
        spectrum.locator_params("x", integer=True)
        for side, x in _sides(run, "closure/autocorrelation").items():
            correlation.plot(run["closure/lag"] * np.arange(x.shape[1]), x[i], **look_of(run, side))
        correlation.set(xlabel="lag", ylabel="autocorrelation")
    labels = {"w1": "W¹", "spectrum": "relative error", "autocorrelation": "difference"}
    for panel, (name, label) in zip(axes, labels.items(), strict=False):
        if run.has(f"closure/{name}"):
            panel.set_title(titled(run, f"closure/{name}", label))
    axes[1].legend()
    figure.set_label(
        "The long runs' statistics. Each title gives the model's worst difference from the "
        "reference, and the floor that two runs of one system have. The shaded waves or bands hold "
        "99% of the variance, and are compared."
    )
    return figure


def registered(run: Findings) -> Figure | None:
    """Each entry of each statistic that a user has registered."""
    if not (names := registered_statistics(run.metrics)):
        return None
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names, strict=False):
        for side, x in _sides(run, f"statistics/{name}").items():
            panel.plot(x.ravel(), marker="o" if x.size < 20 else "", **look_of(run, side))
        title = titled(run, f"statistics/{name}", "difference")
        panel.set(title=title, xlabel="entry", ylabel=plain(name))
        panel.locator_params("x", integer=True, min_n_ticks=1)
    axes[0].legend()
    figure.set_label("Each title gives the model's difference from the reference, and its floor.")
    return figure
