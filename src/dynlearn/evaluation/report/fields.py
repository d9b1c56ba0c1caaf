"""The figures of fields on a grid. Each shows the simulator, the model and any plain baseline."""

import io

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from dynlearn.analysis.figure_style import FAINT, REFERENCE, panels, strips
from dynlearn.evaluation.report.findings import Animation, Findings
from dynlearn.evaluation.report.maps import draw_map, map_axes, tallness, upright
from dynlearn.evaluation.statistics.correlation import GOOD

TITLES = {"reference": "simulator", "learned": "model", "baseline": "baseline alone"}
BASELINE = "#8B4513"
COLOURS = "RdBu_r"
PANEL_PIXELS, GAP_PIXELS, LABEL_PIXELS, FRAME_MILLISECONDS = 192, 6, 18, 120


def _sides(run: Findings, key: str) -> dict[str, np.ndarray]:
    keys = {side: f"fields/{side}_{key}" for side in TITLES}
    return {side: upright(run, run[x]) for side, x in keys.items() if run.has(x)}


def _title(run: Findings, side: str) -> str:
    return "data" if side == "reference" and run.metrics.get("reference/recorded") else TITLES[side]


def look_of(run: Findings, side: str) -> dict[str, object]:
    """Matplotlib's keywords for the line of a `side`."""
    if side == "reference":
        return {"color": FAINT, "linewidth": 3.5, "label": run.label(side)}
    colour, dashes = (run.colour, "-") if side == "learned" else (BASELINE, "--")
    return {"color": colour, "linestyle": dashes, "linewidth": 1.2, "label": TITLES[side]}


def _range(run: Findings, field: int) -> dict[str, float]:
    low, high = np.percentile(run["fields/reference_frames"][:, field], [0.2, 99.8])
    return {"vmin": low, "vmax": high}


def snapshots(run: Findings) -> Figure:
    """One forecast at a few times, or whole for one axis of space; and the long runs' ends."""
    frames, ends, dt = _sides(run, "frames"), _sides(run, "last"), run["fields/frame_time"]
    count, shown = len(frames["reference"]), {"cmap": COLOURS} | _range(run, 0)
    if frames["reference"].ndim == 3:
        figure, axes = strips(len(frames), height=1.9)
        name, low, high = (map_axes(run) or [("point", 0, run.config["system"]["shape"][-1])])[0]
        for panel, (side, x) in zip(axes, frames.items(), strict=True):
            extent = (0, dt * count, low, high)
            image = panel.imshow(x[:, 0].T, aspect="auto", origin="lower", extent=extent, **shown)
            panel.set(title=_title(run, side), ylabel=name)
        caption = "One forecast from a held-out state."
    else:
        moments = np.linspace(0, count - 1, 5).astype(int)[1:]
        height = 0.55 + 1.3 * float(np.clip(tallness(run), 0.5, 1))
        figure, axes = panels(5 * len(frames), 5, height=height)
        for row, (side, x) in enumerate(frames.items()):
            titles = [f"t = {dt * i:.3g}" for i in moments] + ["after the long run"]
            states = [*x[moments], ends.get(side, np.full_like(x[0], np.nan))]
            for panel, state, title in zip(axes[5 * row :], states, titles, strict=False):
                image = draw_map(panel, run, state[0], **shown)
                panel.set_title(title * (row == 0))
            axes[5 * row].set_ylabel(f"{_title(run, side)}\n{axes[5 * row].get_ylabel()}".strip())
        caption = (
            "One forecast from a held-out state, and the end of a long run. The last column can "
            "match only in its look; it shows a failed run if there was one."
        )
    figure.colorbar(image, ax=axes, label=run.name(0))
    figure.set_label(caption + " Chaos makes any model part from the truth in the end.")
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
            pen.text((column * across, 1), _title(run, side), black, font)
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


def skill(run: Findings) -> Figure:
    """The forecasts' correlation with the truth, against the lead."""
    figure, (axes,) = panels(1, height=3)
    for side in ("learned", "baseline"):
        if run.has(f"skill/{side}_correlation"):
            mean, error = run[f"skill/{side}_correlation"], run[f"skill/{side}_correlation_se"]
            leads, look = run.config["system"]["dt"] * np.arange(len(mean)), look_of(run, side)
            axes.plot(leads, mean, **look)
            axes.fill_between(
                leads, mean - error, mean + error, color=look["color"], alpha=0.2, linewidth=0
            )
    axes.axhline(GOOD, color=REFERENCE, linewidth=0.6, linestyle=":")
    if run.has("skill/floor"):
        axes.axhline(run["skill/floor"], color=FAINT, label="unrelated states")
    axes.set(xlabel="lead", ylabel=f"correlation with the {_title(run, 'reference')}")
    axes.legend()
    figure.set_label(
        "The mean over forecasts from held-out states, with one standard error. A forecast counts "
        f"as useful above {GOOD}."
    )
    return figure
