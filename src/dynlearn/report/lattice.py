"""Hovmöller diagrams: the sites of a lattice against time."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dynlearn.report.findings import Findings
from dynlearn.report.style import SIDES, log_scale, overlay, panels, strips

SHOWN_VALID_TIMES = 3


def _diagrams(times: np.ndarray, fields: dict[str, np.ndarray], clock: str, caption: str) -> Figure:
    figure, axes = strips(len(fields), height=1.7, xlabel=clock)
    figure.set_label(f"{caption} Black marks values that are not finite.")
    centre, reach = fields["reference"].mean(), 3 * fields["reference"].std()
    for panel, (title, states) in zip(axes, fields.items(), strict=True):
        middle = centre if title in SIDES else 0
        image = panel.imshow(
            states.T,
            aspect="auto",
            origin="lower",
            extent=(times[0], times[-1], -0.5, states.shape[1] - 0.5),
            cmap=colormaps["RdBu_r"].with_extremes(bad="black"),
            vmin=middle - reach,
            vmax=middle + reach,
        )
        panel.set(title=title, ylabel="site")
        figure.colorbar(image, ax=panel, label="value", pad=0.01, aspect=8)
    return figure


def short_run(run: Findings) -> Figure | None:
    """A forecast, the truth and their difference."""
    if not run.lattice:
        return None
    times = run["forecast/times"]
    count = max(np.count_nonzero(times <= SHOWN_VALID_TIMES * run["forecast/valid_time"]), 20)
    true, ours = run["forecast/reference"][:count], run["forecast/learned"][:count]
    fields = {"reference": true, "learned": ours, "learned − reference": ours - true}
    caption = "Two rollouts from one start. Once chaos parts them, they should still look alike."
    return _diagrams(times[:count], fields, "time", caption)


def long_run(run: Findings) -> Figure | None:
    """A whole rollout of each side."""
    if not run.lattice:
        return None
    caption = "The textures should match from end to end. Saturated bands mean a spurious regime."
    if run.short_reference:  # as short a piece of the model's rollout is set beside it
        count = min(len(run["reference/trace"]), len(run["learned/trace"]), 1000)
        fields = {side: run[f"{side}/trace"][-count:] for side in SIDES}
        return _diagrams(np.arange(count), fields, "step", caption)
    fields = {side: run[f"{side}/samples"] for side in SIDES}
    return _diagrams(run["learned/times"], fields, "time after the transient", caption)


def spatial_spectra(run: Findings) -> Figure:
    """The mean power at each wavenumber of the lattice."""
    figure, (axes,) = panels(1)
    true, ours = (run[f"{side}/spatial_power"][1:] for side in SIDES)
    overlay(axes, np.arange(1, len(true) + 1), true, ours, run.colour)
    axes.set(xlabel="waves round the ring", ylabel="mean power")
    log_scale(axes)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-14 * axes.get_ylim()[1]))
    axes.legend([run.label(side) for side in SIDES])
    figure.set_label(
        "How the variance is spread over wavelengths. The thin line should stay on the grey one "
        "until both are far below the peak."
    )
    return figure
