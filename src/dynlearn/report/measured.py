"""The figures of measurements: the record, the fitted states, and a driven model's run."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.calibration.pilot import count_turns
from dynlearn.measurements.screening import KINDS
from dynlearn.report.findings import Findings
from dynlearn.report.style import FAINT, PAGE_WIDTH, REFERENCE, plain, strips

MOST_COLUMNS, OSCILLATIONS, FEWEST_ROWS = 4, 10, 80
MARKERS = "s", "v", "_", "o", "x"  # of the kinds of bad rows


def _column(run: Findings, i: int) -> str:
    """The name of a column. A run that did not store them has no inputs, and ends with its row."""
    names = run.arrays.get("data/columns")
    return run.name(i - run["data/measured"].shape[1]) if names is None else plain(names[i], 30)


def record(run: Findings) -> Figure:
    """The whole record as it was read, with its bad rows marked."""
    rows, places, bad = run["data/record"], run["data/record_rows"], run.arrays["data/bad"]
    figure, axes = strips(rows.shape[1], height=2.4 if rows.shape[1] == 1 else 1.7, xlabel="row")
    good = ~np.isin(places, bad[:, 0])
    for i, panel in enumerate(axes):
        panel.plot(places, np.where(good, rows[:, i], np.nan), color=REFERENCE, lw=0.3)
        low, high = rows[good, i].min(), rows[good, i].max()
        # A code for a missing value would squash the rest, so it is drawn at the edge.
        values = rows[:, i].clip(2 * low - high, 2 * high - low)
        for kind, (name, marker) in enumerate(zip(KINDS, MARKERS, strict=True)):
            if (own := np.isin(places, bad[bad[:, 2] == kind, 0])).any():
                style = {"color": f"C{kind}", "ms": 4 + 4 * (marker == "x"), "label": name}
                panel.plot(places[own], values[own], marker, **style)
        panel.set_ylabel(_column(run, i))
        panel.ticklabel_format(axis="x", style="plain")
    caption = run.metrics.get("data/drift") or ""
    if len(bad):
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=len(KINDS))
        caption += (
            f" The {len(bad)} marked rows were left out. A short fault is bridged by the values "
            "that best fit the rows on both sides, and any other breaks the record."
        )
    figure.set_label(caption.strip())
    return figure


def driven_run(run: Findings) -> Figure:
    """Held-out rows with their inputs, and the model's run under those inputs."""
    measured, learned = run["driven/measured"], run["driven/learned"]
    columns, times = learned.shape[1], run.config["system"]["dt"] * np.arange(len(measured))
    predicted, inputs = range(min(columns, MOST_COLUMNS)), range(columns, measured.shape[1])
    shown = [*predicted, *inputs][: 2 * MOST_COLUMNS]
    figure, axes = strips(len(shown), height=2.4 if len(shown) == 1 else 1.7)
    for i, panel in zip(shown, axes, strict=True):
        if i < columns:
            panel.plot(times, measured[:, i], color=FAINT, lw=2, label="measured")
            panel.plot(
                times[: len(learned)], learned[:, i], color=run.colour, lw=0.8, label="model"
            )
        else:
            panel.step(times, measured[:, i], where="post", color=REFERENCE, lw=0.8)
        panel.set_ylabel(_column(run, i) + " (input)" * (i >= columns))
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    figure.set_label(
        "The model starts from the first held-out rows, and then sees only the inputs."
    )
    return figure


def fitted_states(run: Findings) -> Figure:
    """Each measured column with its fitted states, and a histogram of the residuals."""
    measured, fitted, shares = run["data/measured"], run["data/fitted"], run["data/noise_share"]
    rows = max(int(OSCILLATIONS * len(fitted) / max(count_turns(fitted).max(), 1)), FEWEST_ROWS)
    times = run.config["system"]["dt"] * np.arange(len(fitted))[:rows]
    shown = min(measured.shape[1], MOST_COLUMNS)
    figure = Figure((PAGE_WIDTH, 0.5 + 1.9 * shown), layout="constrained")
    grid = figure.subplots(shown, 2, squeeze=False, width_ratios=[4, 1])
    for i, (series, residuals) in enumerate(grid):
        series.plot(times, measured[:rows, i], ".", color=REFERENCE, ms=2.5, label="measured")
        series.plot(times, fitted[:rows, i], color=run.colour, lw=1, label="fitted")
        series.set(ylabel=_column(run, i))
        residuals.hist(measured[:, i] - fitted[:, i], 30, color=FAINT)
        residuals.set(yticks=[], title=f"noise {run['data/noise'][i]:.2g} ({shares[i]:.1%})")
    grid[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    grid[-1, 0].set_xlabel("time")
    grid[-1, 1].set_xlabel("residual")
    figure.set_label(
        "The line is made of the model's own paths. The noise is each column's standard deviation "
        "about it, in the column's units and as a share of its spread. It includes whatever the "
        "model cannot follow."
    )
    return figure
