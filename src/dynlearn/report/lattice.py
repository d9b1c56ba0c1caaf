"""Hovmöller diagrams: the sites of a lattice against time."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dynlearn.report.findings import Drawing, Findings
from dynlearn.report.style import panels

SHOWN_VALID_TIMES = 3


def _diagrams(times: np.ndarray, fields: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(len(fields), columns=1, height=1.7)
    figure.set_figwidth(9.6)
    centre, reach = fields["reference"].mean(), 3 * fields["reference"].std()
    for panel, (title, states) in zip(axes, fields.items(), strict=True):
        middle = centre if title in ("reference", "learned") else 0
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
    axes[-1].set_xlabel("time")
    return figure


def short_run(run: Findings) -> Figure | None:
    if not run.lattice:
        return None
    times = run["forecast/times"]
    count = max(np.count_nonzero(times <= SHOWN_VALID_TIMES * run["forecast/valid_time"]), 20)
    true, ours = run["forecast/reference"][:count], run["forecast/learned"][:count]
    fields = {"reference": true, "learned": ours, "learned − reference": ours - true}
    return _diagrams(times[:count], fields)


def long_run(run: Findings) -> Figure | None:
    if not run.lattice:
        return None
    fields = {side: run[f"{side}/samples"] for side in ("reference", "learned")}
    return _diagrams(run["learned/times"], fields)


DRAWINGS = (
    Drawing(
        "hovmoller",
        "Hovmöller diagrams: a forecast",
        "forecast/learned",
        short_run,
        "Both fields from one start. The difference stays pale until chaos amplifies it; after "
        "that, the patterns should still look alike. Black marks values that are not finite.",
    ),
    Drawing(
        "hovmoller_long",
        "Hovmöller diagrams: a whole rollout",
        "learned/samples",
        long_run,
        "The two textures should match from end to end. Saturated bands mean a spurious regime, "
        "and black a rollout that diverged. Time 0 is the end of the transient.",
    ),
)
