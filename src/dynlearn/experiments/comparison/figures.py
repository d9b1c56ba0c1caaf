"""The methods side by side, and the curves against the forcing."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import (
    FAINT,
    METHODS,
    OTHER,
    REFERENCE,
    drawable,
    log_scale,
    panels,
    plain,
    png,
)
from dynlearn.config.run_folder.arrays import read_arrays
from dynlearn.evaluation.report.attractor import density
from dynlearn.evaluation.report.capture import capture_curve
from dynlearn.evaluation.report.page import Picture
from dynlearn.evaluation.report.spectra import box_plot
from dynlearn.experiments.comparison.groups import (
    Group,
    arranged,
    collect,
    label,
    telling_keys,
    without,
)

MOST_ROWS, MOST_PANELS = 40, 6
OWN_LOOKS = (OTHER, ("#882255", "X"), ("#999933", "*"), ("#332288", "h"))  # for users' methods
SIDE_BY_SIDE = {
    "heldout/data": "held-out data loss",
    "heldout/jac": "held-out Jacobian loss",
    "heldout/step_error": "held-out step error",
    "jacobian_error": "relative Jacobian error",
    "hessian_error": "relative Hessian error",
    "lyapunov/mse": "spectrum MSE",
    "w1/pooled": "pooled W¹",
    "time/train": "training time, s",
}
AGAINST_FORCING = {
    "w1/sites": "W¹, mean over sites",
    "lyapunov/mse": "spectrum MSE",
    "jacobian_rms": "relative RMS Jacobian error",
    "hessian_rms": "relative RMS Hessian error",
}


def _look(group: Group, groups: list[Group]) -> dict[str, Any]:
    """The colour, marker and label of a `group`'s method, among those of these `groups`."""
    method = group.settings["method"]
    own = sorted({x.settings["method"] for x in groups} - METHODS.keys(), key=str)
    colour, marker = METHODS.get(method) or OWN_LOOKS[own.index(method) % len(OWN_LOOKS)]
    return {"color": colour, "marker": marker, "label": plain(method)}


def _side_by_side(groups: list[Group]) -> Figure | None:
    """One panel a metric, one row a group and one mark a seed."""
    metrics = {key: x for key, x in SIDE_BY_SIDE.items() if any(g.values(key) for g in groups)}
    if not metrics or len(groups) > MOST_ROWS:
        return None
    keys = telling_keys(groups, ("method",))
    groups = arranged(groups, [*keys, "method"])
    names = [plain(f"{x.settings['method']} {label(x, keys)}".strip()) for x in groups]
    figure, axes = panels(len(metrics), height=0.9 + 0.22 * len(groups))
    for i, (panel, (key, title)) in enumerate(zip(axes, metrics.items(), strict=True)):
        for row, group in enumerate(groups):
            values, floors = (drawable(group.values(x)) for x in (key, f"{key}_floor"))
            look = _look(group, groups)
            panel.plot(values, [row] * len(values), linestyle="", alpha=0.75, **look)
            panel.plot(floors[:1], [row] * len(floors[:1]), "|", color=REFERENCE, markersize=9)
        panel.set_yticks(range(len(groups)), names if i % 3 == 0 else [])
        panel.set(xlabel=title, ylim=(len(groups) - 0.5, -0.5))
        if panel.dataLim.x1 > 10 * panel.dataLim.minposx:
            panel.set_xscale("log")
            panel.tick_params(axis="x", which="minor", labelbottom=False)  # they would overlap
        panel.grid(axis="y", color="#EEEEEE")
    return figure


def _against_forcing(groups: list[Group]) -> Iterator[tuple[str, Figure]]:
    """Metrics against F, in one figure for each setting, with that setting's label."""
    forced = [x for x in groups if isinstance(x.settings.get("system.F"), int | float)]
    lines = collect(arranged(forced, ["system.F"]), lambda x: without(x.settings, "system.F"))
    lines = [line for line in lines if len(line) > 1]
    keys = telling_keys([line[0] for line in lines], ("method",))
    for bundle in collect(lines, lambda line: label(line[0], keys))[:MOST_PANELS]:
        metrics = [k for k in AGAINST_FORCING if any(x.values(k) for ln in bundle for x in ln)]
        if not metrics:
            continue
        figure, axes = panels(len(metrics), columns=2)
        for panel, key in zip(axes, metrics, strict=True):
            for line in bundle:
                _curve(panel, line, key, _look(line[0], groups))
            floor = {"color": REFERENCE, "linestyle": ":", "label": "floor"}
            _curve(panel, bundle[-1], f"{key}_floor", floor)
            if isinstance(trained := bundle[0][0].settings.get("train_F"), int | float):
                panel.axvline(trained, color=FAINT, linestyle="--", zorder=0)
            panel.set(xlabel="forcing F", ylabel=AGAINST_FORCING[key])
            log_scale(panel)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
        yield label(bundle[0][0], keys), figure


def _curve(axes: Any, line: list[Group], key: str, look: dict[str, Any]) -> None:
    forcings = [group.settings["system.F"] for group in line]
    seeds = [drawable(group.values(key) or [np.nan]) for group in line]
    axes.plot(forcings, [x.mean() for x in seeds], **look)
    low, high = [x.min() for x in seeds], [x.max() for x in seeds]
    axes.fill_between(forcings, low, high, color=look["color"], alpha=0.15, linewidth=0)


def _spectra(axes: Any, groups: list[Group]) -> None:
    for group in groups:
        metrics = group.runs[0].metrics
        if metrics.get("lyapunov/learned") and metrics.get("lyapunov/reference"):
            gap = drawable(metrics["lyapunov/learned"]) - drawable(metrics["lyapunov/reference"])
            axes.plot(np.arange(1, len(gap) + 1), gap, **_look(group, groups))
    if axes.has_data():
        axes.axhline(0, color=FAINT, zorder=0)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set(xlabel="rank of the exponent", ylabel="learned − reference")


def _boxes(axes: Any, groups: list[Group]) -> None:
    stored = [(_look(x, groups), read_arrays(x.runs[0].folder.arrays)) for x in groups]
    true = stored[0][1]["lyapunov/reference_members"]
    samples = [(look["label"], look["color"], x["lyapunov/members"]) for look, x in stored]
    samples = [("reference", FAINT, true), *samples]
    box_plot(axes, [(name, colour, drawable(x[:, 0])) for name, colour, x in samples if len(x)])


def _marginals(axes: Any, groups: list[Group]) -> None:
    for group in groups:
        arrays, look = read_arrays(group.runs[0].folder.arrays), _look(group, groups)
        bounds = arrays["marginals/bounds"][:, 0]
        if group is groups[0]:
            axes.stairs(*density(arrays["marginals/reference"][0], *bounds), fill=True, color=FAINT)
        heights, edges = density(np.nan_to_num(arrays["marginals/learned"][0]), *bounds)
        axes.stairs(heights, edges, color=look["color"], label=look["label"])
    axes.set(xlabel=plain(arrays["names"][0]), ylabel="density")


def _captures(axes: Any, groups: list[Group]) -> None:
    for group in groups:
        metrics = group.runs[0].metrics
        scan = "capture" if "capture/captured" in metrics else "random_capture"
        capture_curve(axes, metrics, scan, group.settings["method"])


OVERLAYS: dict[str, tuple[Callable[[Any, list[Group]], None], str]] = {
    "Spectra": (_spectra, "Each exponent's distance from the reference's; nearer zero is better."),
    "λ₁ of each rollout": (_boxes, "Each box should match the reference's in place and height."),
    "Marginals": (_marginals, "The first coordinate's distribution, over the reference's in grey."),
    "Capture scans": (_captures, "Displaced states that never came back; lower is more robust."),
}


def _overlay(groups: list[Group], draw: Callable[[Any, list[Group]], None]) -> Figure | None:
    """One panel for each setting, with its methods together."""
    groups = [group for group in groups if group.values("lyapunov/rollouts")]
    keys = telling_keys(groups, ("method",))
    settings = collect(arranged(groups, [*keys, "method"]), lambda x: label(x, keys))
    if not 0 < len(settings) <= MOST_PANELS:
        return None
    figure, axes = panels(len(settings), columns=2)
    for panel, methods in zip(axes, settings, strict=True):
        # The tables stand without the arrays, which a run may lack or have lost.
        with suppress(Exception):
            draw(panel, methods)
        panel.set_title(plain(label(methods[0], keys)))
    if not any(panel.has_data() for panel in axes):
        return None
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(fontsize=8)
    return figure


def section_pictures(section: str, groups: list[Group]) -> Iterator[Picture]:
    """The figures of one system and recipe, for which the runs have the data."""
    if (figure := _side_by_side(groups)) is not None:
        note = "One mark a seed, and a black tick for the noise floor. Farther left is better."
        yield Picture("methods", f"Side by side ({section})", note, png(figure))
    for setting, figure in _against_forcing(groups):
        note = (
            "Means over the seeds, with their range shaded; lower is better. The dashed line marks "
            "the training forcing, and a gap means that no rollout was kept."
        )
        title = f"Against the forcing ({', '.join(filter(None, (section, setting)))})"
        yield Picture("forcing", title, note, png(figure))
    for title, (draw, note) in OVERLAYS.items():
        if (figure := _overlay(groups, draw)) is not None:
            note += " Each method's first seed is shown."
            yield Picture(draw.__name__, f"{title} ({section})", note, png(figure))
