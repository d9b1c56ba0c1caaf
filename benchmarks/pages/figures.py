"""The docs' figures, drawn from `multirun/published/`."""

from pathlib import Path

from benchmarks.pages.cells import by_method
from benchmarks.published import ROOT, read
from dynlearn.analysis.figure_style import method_look, panels, png, styled

FIGURES = ROOT / "docs" / "figures"


def draw_forcing() -> Path:
    studies = {
        "paper_lorenz96": "recipe=paper with mean_over=state, F = 10",
        "forcing": "default recipe, trained at F = 10",
        "forcing_reverse": "default recipe, trained at F = 20",
    }
    metrics = {"jacobian_rms": "relative Jacobian error", "hessian_rms": "relative Hessian error"}
    with styled():
        figure, axes = panels(6)
        for (key, label), row in zip(metrics.items(), (axes[:3], axes[3:]), strict=True):
            for panel, (name, title) in zip(row, studies.items(), strict=True):
                for _, runs in by_method(read(name).dropna(subset="source")):
                    errors, look = runs.groupby("system.F")[key], method_look(runs.method.iloc[0])
                    panel.plot(errors.mean(), **look)
                    band = errors.min().index, errors.min(), errors.max()
                    panel.fill_between(*band, color=look["color"], alpha=0.2, linewidth=0)
                panel.sharey(row[0])
                panel.set(title=title, xlabel="forcing F", yscale="log")
            row[0].set_ylabel(label)
        figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        (FIGURES / "forcing.png").write_bytes(png(figure))
    return FIGURES / "forcing.png"
