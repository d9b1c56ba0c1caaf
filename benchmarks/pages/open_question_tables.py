"""The tables and the figure of the methods and their rivals at equal calls."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.open_question import ARMS, MEMBERS, SEEDS
from benchmarks.pages.cells import Rows, estimate, over_seeds, paired_ratio, per_seed, plain
from benchmarks.published import ROOT, read
from dynlearn.analysis.figure_style import FAINT, method_colour, panels, png, styled

TITLES = {"lorenz96": "Lorenz 96", "waves": "Waves on a grid", "pond": "The pond, reduced"}
LABELS = {x: x for x in ARMS} | {
    "jac": "jac, tangent",
    "mcjac": "mcjac, tangent",
    "adjoint": "mcjac, adjoint",
    "whole": "mcjac, whole Jacobian",
    "differences": "mcjac, differences",
}
ORDER = ("naive", "noise", "pushforward", "dyslim", "mc", "differences")
ORDER += ("jac", "mcjac", "adjoint", "whole")


def _runs(system: str) -> tuple[pd.Series, dict[str, pd.DataFrame]]:
    """The simulator's own row, and each arm's reported runs by their seeds."""
    table = read("open_question").query("system == @system")
    reported = table[table.seed.isin(SEEDS)].set_index("seed")
    arms = {x: reported[reported.arm == x] for x in ORDER if x in set(reported.arm)}
    return table[table.arm == "truth"].iloc[0], arms


def at_equal_calls(system: str) -> Rows:
    truth, arms = _runs(system)
    rows: Rows = [["Method", "Tuned", "Calls", f"Failed of {MEMBERS}", "W¹", "λ₁"]]
    rows[0] += ["Jacobian error", "Times that of `mc`", "Time, against `mc`"]
    own = [f"{truth.failed:.0f}", plain(truth.w1), estimate(truth, "lambda1")]
    rows.append(["The simulator", "", "", *own, "", "", ""])
    for arm, runs in arms.items():
        name, comma, source = LABELS[arm].partition(",")
        value = "" if runs.value.isna().all() else f"{runs.value.iloc[0]:g}"
        row = [f"`{name}`{comma}{source}", value, f"{runs.calls.mean():,.0f}"]
        row.append(per_seed(runs, "failed"))
        row += [over_seeds(runs[key]) for key in ("w1", "lambda1", "jacobian_error")]
        row.append(paired_ratio(runs.jacobian_error, arms["mc"].jacobian_error))
        rows.append([*row, f"{(runs.fit_seconds / arms['mc'].fit_seconds).median():.1f}"])
    return rows


def draw() -> None:
    """One dot for each seed."""
    measures = {"jacobian_error": "Jacobian error", "w1": "W¹", "failed": f"failed of {MEMBERS}"}
    with styled():
        figure, axes = panels(9, height=2.5)
        for row, (system, title) in enumerate(TITLES.items()):
            truth, arms = _runs(system)
            for panel, (key, label) in zip(axes[3 * row :], measures.items(), strict=False):
                for i, (arm, runs) in enumerate(arms.items()):
                    places = i + np.linspace(-0.2, 0.2, len(runs))
                    panel.plot(runs[key], places, "o", color=method_colour(ARMS[arm][0]))
                names = [LABELS[x] * (key == "jacobian_error") for x in arms]
                panel.set_yticks(range(len(arms)), names)
                panel.set(xlabel=label, ylim=(len(arms) - 0.5, -0.5))
                panel.grid(axis="y", color=FAINT, linewidth=0.4)
                panel.set_xlim((-1, MEMBERS + 1) if key == "failed" else (0, None))
            axes[3 * row].set_title(title, loc="left", weight="bold")
            axes[3 * row + 1].axvline(truth.w1, color=FAINT, linestyle="--", zorder=0)
        (ROOT / "docs/figures/open_question.png").write_bytes(png(figure))


TABLES = {f"open_{x}": partial(at_equal_calls, x) for x in TITLES}
