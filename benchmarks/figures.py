"""The docs' figures, drawn from `multirun/published/`."""

from pathlib import Path

from benchmarks.cells import by_method
from benchmarks.paper_tables import forcing_runs
from benchmarks.published import ROOT, read
from dynlearn.report.style import FAINT, METHODS, REFERENCE, method_look, panels, png, styled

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


def draw_forcing() -> Path:
    recipes = {"recipe=paper": forcing_runs(), "the default recipe": read("forcing")}
    metrics = {"w1/sites": "W¹, mean over sites", "hessian_error": "relative Hessian error ε_H"}
    with styled():
        figure, axes = panels(4, columns=2)
        for (key, label), pair in zip(metrics.items(), (axes[:2], axes[2:]), strict=True):
            pair[1].sharey(pair[0])
            for panel, (recipe, table) in zip(pair, recipes.items(), strict=True):
                for _, runs in by_method(table.dropna(subset="source").sort_values("system.F")):
                    look = method_look(runs.method.iloc[0])
                    panel.errorbar(runs["system.F"], runs[key], runs[f"{key}_se"], **look)
                if f"{key}_floor" in runs:
                    floor = runs[f"{key}_floor"]
                    panel.plot(runs["system.F"], floor, ":", color=REFERENCE, label="floor")
                panel.set(title=recipe, xlabel="forcing F", ylabel=label, yscale="log")
        figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=6)
        (FIGURES / "forcing.png").write_bytes(png(figure))
    return FIGURES / "forcing.png"
