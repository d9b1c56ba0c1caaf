"""The figure of a fit to measurements."""

import numpy as np
from matplotlib.figure import Figure

from dynlearn.calibration.pilot import count_turns
from dynlearn.report.findings import Findings
from dynlearn.report.style import FAINT, REFERENCE

MOST_COLUMNS, OSCILLATIONS, FEWEST_ROWS = 4, 10, 80


def fitted_states(run: Findings) -> Figure:
    """Each measured column with its fitted states, and a histogram of the residuals."""
    measured, fitted, shares = run["data/measured"], run["data/fitted"], run["data/noise_share"]
    rows = max(int(OSCILLATIONS * len(fitted) / max(count_turns(fitted).max(), 1)), FEWEST_ROWS)
    times = run.config["system"]["dt"] * np.arange(len(fitted))[:rows]
    columns = measured.shape[1]
    shown = min(columns, MOST_COLUMNS)
    figure = Figure((9.6, 0.5 + 1.9 * shown), layout="constrained")
    grid = figure.subplots(shown, 2, squeeze=False, width_ratios=[4, 1])
    for i, (series, residuals) in enumerate(grid):
        series.plot(times, measured[:rows, i], ".", color=REFERENCE, ms=2.5, label="measured")
        series.plot(times, fitted[:rows, i], color=run.colour, lw=1, label="fitted")
        series.set(ylabel=run.name(i - columns))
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
