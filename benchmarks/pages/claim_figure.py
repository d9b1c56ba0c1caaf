"""The study of the paper's claims, with a point for each seed."""

import numpy as np

from benchmarks.claims import DISPLACEMENTS, METHODS, ROLLOUTS
from benchmarks.pages.claim_tables import runs_of, truth
from benchmarks.published import ROOT
from dynlearn.analysis.figure_style import FAINT, method_colour, panels, png, styled

BEYOND = DISPLACEMENTS[-1] + 4  # where a threshold beyond the scan is drawn
PANELS = {
    "hessian_gap": "RMS distance of ‖Ĥ‖ from 2",
    "mse": "spectrum MSE",
    "w1": "paired W¹",
    "outliers": f"outliers among {ROLLOUTS:,} rollouts",
    "threshold/down": "capture threshold δ₀₁, along −z",
    "threshold/random": "δ₀₁, in random directions",
}


def draw_claims() -> None:
    with styled():
        figure, axes = panels(len(PANELS), height=2.9)
        for panel, (key, title) in zip(axes, PANELS.items(), strict=True):
            for m, shift in ((1, -0.2), (2, 0.2)):
                for place, (name, runs) in enumerate(runs_of(m).items()):
                    places = place + shift + np.linspace(-0.13, 0.13, len(runs))
                    colour = method_colour(name)
                    look = {"color": colour, "markerfacecolor": colour if m == 1 else "none"}
                    panel.plot(places, runs[key].replace(np.inf, BEYOND), "o", ms=3, **look)
            panel.set_xticks(range(len(METHODS)), METHODS, fontsize=8)
            panel.set_title(title)
            if key.startswith("threshold/"):
                ticks = range(0, DISPLACEMENTS[-1] + 1, 8)
                panel.set_yticks([*ticks, BEYOND], [*map(str, ticks), "none"])
            elif key == "outliers":
                panel.set_yscale("symlog", linthresh=1, linscale=0.5)
                panel.set_ylim(-0.3, 1.5 * ROLLOUTS)
            elif key != "w1":
                panel.set_yscale("log")
        axes[2].axhline(truth().w1, color=FAINT, zorder=0, label="the truth against itself")
        for m, face in ((1, "black"), (2, "none")):
            axes[2].plot([], "o", ms=3, color="black", markerfacecolor=face, label=f"m = {m}")
        figure.legend(loc="outside upper center", ncols=3)
        (ROOT / "docs" / "figures" / "claims.png").write_bytes(png(figure))
