"""The figures of fields on a grid. Each shows the simulator, the model and any plain baseline."""

import io

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from dynlearn.diagnostics.correlation import GOOD
from dynlearn.report.findings import Animation, Findings
from dynlearn.report.style import FAINT, REFERENCE, log_scale, panels

TITLES = {"reference": "simulator", "learned": "model", "baseline": "baseline alone"}
BASELINE = "#8B4513"
COLOURS = "RdBu_r"
MOST_SHOWN = 2  # fields
PANEL_PIXELS, GAP_PIXELS, LABEL_PIXELS, FRAME_MILLISECONDS = 192, 6, 18, 120


def _sides(run: Findings, key: str) -> dict[str, np.ndarray]:
    return {x: run[f"fields/{x}_{key}"] for x in TITLES if run.has(f"fields/{x}_{key}")}


def _look(run: Findings, side: str) -> dict[str, object]:
    if side == "reference":
        return {"color": FAINT, "linewidth": 3.5, "label": TITLES[side]}
    colour, dashes = (run.colour, "-") if side == "learned" else (BASELINE, "--")
    return {"color": colour, "linestyle": dashes, "linewidth": 1.2, "label": TITLES[side]}


def _range(run: Findings, field: int) -> dict[str, float]:
    low, high = np.percentile(run["fields/reference_frames"][:, field], [0.2, 99.8])
    return {"vmin": low, "vmax": high}


def snapshots(run: Findings) -> Figure:
    """One forecast at a few times, or whole for one axis of space; and the long runs' ends."""
    frames, ends, dt = _sides(run, "frames"), _sides(run, "last"), run["fields/frame_time"]
    count, shown = len(frames["reference"]), {"cmap": COLOURS, "origin": "lower"} | _range(run, 0)
    if frames["reference"].ndim == 3:
        figure, axes = panels(len(frames), 1, height=1.9)
        figure.set_figwidth(9.6)
        for panel, (side, x) in zip(axes, frames.items(), strict=True):
            extent = (0, dt * count, 0, run.config["system"]["shape"][-1])
            image = panel.imshow(x[:, 0].T, aspect="auto", extent=extent, **shown)
            panel.set(title=TITLES[side], ylabel="point")
        axes[-1].set_xlabel("time")
        caption = "One forecast from a held-out state."
    else:
        moments = np.linspace(0, count - 1, 5).astype(int)[1:]
        figure, axes = panels(5 * len(frames), 5, height=1.85)
        for row, (side, x) in enumerate(frames.items()):
            titles = [f"t = {dt * i:.3g}" for i in moments] + ["after the long run"]
            for panel, state, title in zip(
                axes[5 * row :], [*x[moments], ends[side]], titles, strict=False
            ):
                image = panel.imshow(state[0].T, **shown)
                panel.set(xticks=[], yticks=[], title=title * (row == 0))
            axes[5 * row].set_ylabel(TITLES[side])
        caption = (
            "One forecast from a held-out state, and the end of a long run. The last column can "
            "match only in its look; it shows a failed run if there was one."
        )
    figure.colorbar(image, ax=axes, label=run.name(0))
    figure.set_label(caption + " Chaos makes any model part from the simulator in the end.")
    return figure


def animation(run: Findings) -> Animation | None:
    """The same forecast in motion. One axis of space needs none."""
    frames, dt, pictures = _sides(run, "frames"), run["fields/frame_time"], []
    count, fields, *points = frames["reference"].shape
    if len(points) == 1:
        return None
    size = [max(PANEL_PIXELS * n // max(points), 1) for n in points]
    across, down = max(size[0], 110) + GAP_PIXELS, size[1] + GAP_PIXELS
    colours = matplotlib.colormaps[COLOURS](np.linspace(0, 1, 254), bytes=True)[:, :3]
    black, white, font = 254, 255, ImageFont.load_default(13)
    ranges = [list(_range(run, field).values()) for field in range(fields)]
    for i in range(count):
        picture = Image.new("P", (across * len(frames), down * fields + 2 * LABEL_PIXELS), white)
        picture.putpalette([*colours.ravel(), 0, 0, 0, 255, 255, 255])
        pen = ImageDraw.Draw(picture)
        for column, (side, x) in enumerate(frames.items()):
            pen.text((column * across, 1), TITLES[side], black, font)
            for field, ends in enumerate(ranges):
                levels = np.nan_to_num(np.interp(x[i, field].T[::-1], ends, [0, 253]), nan=black)
                panel = Image.fromarray(levels.astype(np.uint8)).resize((size[0], size[1]))
                panel = Image.frombytes(
                    "P", panel.size, panel.point(lambda v: min(v, 253)).tobytes()
                )
                picture.paste(panel, (column * across, LABEL_PIXELS + field * down))
        pen.text((0, picture.height - LABEL_PIXELS), f"t = {dt * i:.3g}", black, font)
        pictures.append(picture)
    content = io.BytesIO()
    pictures[0].save(
        content,
        "GIF",
        save_all=True,
        append_images=pictures[1:],
        duration=FRAME_MILLISECONDS,
        loop=0,
    )
    names = " above ".join(str(run.arrays["names"][i]) for i in range(fields))
    return Animation(
        content.getvalue(), f"One forecast of {names}, in the colours of the snapshots."
    )


def climate(run: Findings) -> Figure:
    """Each field's distribution, spectrum and autocorrelation."""
    edges, compared = run["fields/edges"], run.arrays["fields/compared"]
    shown = min(len(edges), MOST_SHOWN)
    figure, axes = panels(3 * shown, 3, height=2.6)
    for i in range(shown):
        density, spectrum, correlation = axes[3 * i : 3 * i + 3]
        bins = edges[i, ::4]
        for side, x in _sides(run, "w1").items():
            shares = x[i].reshape(-1, 4).sum(1)
            density.plot((bins[1:] + bins[:-1]) / 2, shares / np.diff(bins), **_look(run, side))
        held = np.flatnonzero(run["fields/reference_w1"][i] > 1e-5)
        density.set(xlabel=run.name(i), ylabel="density", xlim=edges[i, [held[0], held[-1] + 1]])
        for side, x in _sides(run, "spectrum").items():
            spectrum.plot(np.where(x[i] > -20, np.exp(x[i]), np.nan), **_look(run, side))
        strong = np.flatnonzero(compared[i])
        spectrum.axvspan(strong[0] - 0.5, strong[-1] + 0.5, color=FAINT, alpha=0.15, linewidth=0)
        log_scale(spectrum)
        spectrum.set(xlabel="wavenumber", ylabel="share of the variance", ylim=(1e-6, 1))
        spectrum.set_xlim(-0.5, min(compared.shape[1], 2 * strong[-1] + 4))
        spectrum.locator_params("x", integer=True)
        for side, x in _sides(run, "autocorrelation").items():
            correlation.plot(run["fields/lag"] * np.arange(x.shape[1]), x[i], **_look(run, side))
        correlation.set(xlabel="lag", ylabel="autocorrelation")
    labels = {"w1": "W¹", "spectrum": "relative error", "autocorrelation": "difference"}
    for panel, (name, label) in zip(axes, labels.items(), strict=False):
        if run.has(f"closure/{name}"):
            value, floor = run[f"closure/{name}"], run[f"closure/{name}_floor"]
            panel.set_title(f"{label} {value:.2g}, floor {floor:.2g}")
    axes[1].legend()
    short = (
        " The simulator was followed only along the path that was learned from."
        * run.short_reference
    )
    figure.set_label(
        "The long runs' statistics. Each title gives the model's worst difference from the "
        "simulator, and the floor that two runs of one system have. The shaded waves hold 99% of "
        f"the variance, and are compared.{short}"
    )
    return figure


def skill(run: Findings) -> Figure:
    """The forecasts' correlation with the truth, against the lead."""
    figure, (axes,) = panels(1, height=3)
    for side in ("learned", "baseline"):
        if run.has(f"skill/{side}_correlation"):
            mean, error = run[f"skill/{side}_correlation"], run[f"skill/{side}_correlation_se"]
            leads, look = run.config["system"]["dt"] * np.arange(len(mean)), _look(run, side)
            axes.plot(leads, mean, **look)
            axes.fill_between(
                leads, mean - error, mean + error, color=look["color"], alpha=0.2, linewidth=0
            )
    axes.axhline(GOOD, color=REFERENCE, linewidth=0.6, linestyle=":")
    if run.has("skill/floor"):
        axes.axhline(run["skill/floor"], color=FAINT, label="unrelated states")
    axes.set(xlabel="lead", ylabel="correlation with the simulator")
    axes.legend()
    figure.set_label(
        "The mean over forecasts from held-out states, with one standard error. A forecast counts "
        f"as useful above {GOOD}."
    )
    return figure
