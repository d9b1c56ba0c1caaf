"""The docs' figures, drawn from `multirun/published/`."""

from pathlib import Path

from benchmarks.published import ROOT, read
from dynlearn.report.style import FAINT, METHODS, REFERENCE, panels, png, styled

FIGURES = ROOT / "docs" / "figures"
CONTESTANTS = {"dynlearn": METHODS["mcjac"][0], "torch.func": METHODS["mc"][0], "products": FAINT}


def draw_speed() -> Path:
    table = read("speed")
    works = list(table.work.unique())
    with styled():
        figure, (axes,) = panels(1, height=3.8)
        figure.set_figwidth(8)
        for place, (name, colour) in enumerate(CONTESTANTS.items()):
            rows = table[table.contestant == name]
            spread = [rows.ratio - rows.ratio_min, rows.ratio_max - rows.ratio]
            heights = [i + 0.27 * (place - 1) for i in range(len(works))]
            label = name.replace("products", "matrix products alone")
            axes.barh(heights, rows.ratio, 0.25, xerr=spread, color=colour, label=label)
        axes.axvline(1, color=REFERENCE, linestyle="--", linewidth=0.8, label="JAX")
        axes.set_yticks(range(len(works)), works)
        axes.set(xlabel="time, as a fraction of JAX's", xscale="log", ylim=(len(works) - 0.5, -0.5))
        figure.legend(loc="outside upper center", ncols=4)
        (FIGURES / "speed.png").write_bytes(png(figure))
    return FIGURES / "speed.png"
