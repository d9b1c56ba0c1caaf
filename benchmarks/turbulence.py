"""Kolmogorov flow from 192² to 32²: error against cost, of learned models and of plain solvers.

    python -m benchmarks.turbulence [NAME ...]

Every statistic is computed here, against a run of the fine solver that no model has seen, and on
the waves up to 10, which the 32² solver resolves. Finished rows are kept, so it can be resumed.
"""

import json
import sys
import time
from functools import cache

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

import dynlearn
from benchmarks.published import ROOT, publish

FINE, COARSE, TOP, DT, VISCOSITY, CALLS = 192, 32, 10, 0.05, 0.002, 3000
SPIN_UP, TRUE_STEPS, LEADS, BETWEEN, LONG_STEPS, MEMBERS = 400, 6000, 240, 120, 1200, 6
SEED, FOLDER = 32, ROOT / "outputs/turbulence"


def solver(points, hyperviscosity=0.0, dtype=torch.float64):
    """A step on NumPy arrays."""
    keys = {"viscosity": VISCOSITY, "hyperviscosity": float(hyperviscosity), "dt": DT}
    system = dynlearn.make_system("kolmogorov", points=points, **keys)

    def step(w):
        return system.step(torch.tensor(w, dtype=dtype)).numpy()

    return step


def on_grid(w, points, top=None):
    """`[..., n, n]` fields on another grid, with the waves up to `top`."""
    top = top or min(points, w.shape[-1]) // 2 - 1
    waves, kept = np.fft.rfft2(w, norm="forward"), np.r_[: top + 1, -top:0]
    out = np.zeros((*w.shape[:-2], points, points // 2 + 1), complex)
    out[..., kept, : top + 1] = waves[..., kept, : top + 1]
    return np.fft.irfft2(out, norm="forward")


def start(seed):
    noise = on_grid(np.random.default_rng(seed).standard_normal((12, 12)), FINE)
    return 4 * (noise - noise.mean())


@cache
def truth():
    """The resolved waves at every step, and finer states from which forecasts start."""
    file = FOLDER / "truth.npz"
    if not file.exists():
        step, w, path, starts = solver(FINE, dtype=torch.float32), start(0), [], []
        for i in range(-SPIN_UP, TRUE_STEPS):
            w = step(w)
            path += [on_grid(w, COARSE, TOP).astype("f4")] * (i >= 0)
            starts += [on_grid(w, 96)] * (0 <= i < TRUE_STEPS - LEADS and i % BETWEEN == 0)
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(file, path=path, starts=starts)
    with np.load(file) as stored:
        return stored["path"], stored["starts"]


def shell_spectra(w):
    k = np.fft.fftfreq(COARSE, 1 / COARSE)
    shells = np.hypot(k[:, None], k).round().astype(int).ravel()
    return np.bincount(shells, np.mean(abs(np.fft.fft2(w)) ** 2, 0).ravel())[1 : TOP + 1]


def spectrum_error(a, b):
    return float(np.sqrt(np.mean(np.log(a / b) ** 2)))


def horizon(curves):
    """When the mean of `[starts, leads]` correlations falls to 0.9."""
    falling = -np.minimum.accumulate(curves.mean(0))
    return DT * float(np.interp(-0.9, falling, 1 + np.arange(len(falling))))


def scores(step, points):
    path, starts = truth()
    w, curves, rows = on_grid(starts, points), [], BETWEEN * np.arange(len(starts))
    while len(curves) < LEADS and (not curves or curves[-1].mean() > 0.86):
        w = step(w)
        a, b = on_grid(w, COARSE, TOP), path[rows + len(curves) + 1]
        curves.append((a * b).sum((1, 2)) / np.sqrt((a * a).sum((1, 2)) * (b * b).sum((1, 2))))
    curves, draw = np.nan_to_num(np.array(curves).T), np.random.default_rng(0)
    resampled = [horizon(curves[draw.integers(len(rows), size=len(rows))]) for _ in range(200)]
    w, seen = w[:: len(w) // MEMBERS][:MEMBERS], []
    for i in range(LONG_STEPS):
        w = step(w)
        seen += [on_grid(w, COARSE, TOP)] * (i % 4 == 0 and i >= 100)
    runs, halves = np.stack(seen, 1), np.array_split(path, MEMBERS)
    failed = ~(abs(runs) < 10 * abs(path).max()).all((1, 2, 3))
    ours, true = (np.array([shell_spectra(x) for x in side]) for side in (runs[~failed], halves))
    variances = [np.array([x.var() for x in side]) for side in (runs[~failed], halves)]
    relative = [x.std(0, ddof=1) / x.mean(0) / np.sqrt(len(x)) for x in (ours, true, *variances)]
    return {
        "horizon": horizon(curves),
        "horizon_se": float(np.std(resampled)),
        "spectrum": spectrum_error(ours.mean(0), true.mean(0)),
        "spectrum_floor": float(np.sqrt(np.mean(relative[0] ** 2 + relative[1] ** 2))),
        "enstrophy": float(variances[0].mean() / variances[1].mean()),
        "enstrophy_se": float(np.hypot(*relative[2:])),
        "failed": int(failed.sum()),
    }


def learned(name, baseline, keys, seed=SEED):
    """The model of this `name`, which is trained unless its run folder is there."""
    folder = FOLDER / f"{name}-{seed}"
    if not folder.exists():
        keys = {"system": "stepper", "system.coarsen": FINE // COARSE} | keys
        keys |= {"system.max_calls": CALLS, "system.answers": str(FOLDER / "answers")}
        began, fine = time.process_time(), solver(FINE, dtype=torch.float32)
        dynlearn.fit(
            fine, start(seed), DT, seed=seed, baseline=baseline, overrides=keys, folder=folder
        )
        (folder / "seconds").write_text(str(time.process_time() - began))
    return dynlearn.load(folder, baseline=baseline).step


# Each contestant's points, and what makes its step.
CONTESTANTS = {
    "corrected": (COARSE, lambda x: learned(x, solver(COARSE), {})),
    **{f"solver_{n}": (n, lambda _, n=n: solver(n)) for n in (32, 48, 64, 96)},
    **{f"hyper_32_{h}": (32, lambda _, h=h: solver(32, h)) for h in (1, 1.5, 2, 4)},
    **{f"hyper_{n}_1.5": (n, lambda _, n=n: solver(n, 1.5)) for n in (48, 64)},
    "learned": (COARSE, lambda x: learned(x, None, {"evaluation": "none"})),
}


def milliseconds(steps):
    """The CPU time of one step of one state, as the least over interleaved rounds."""
    best = dict.fromkeys(steps, np.inf)
    for _ in range(7):
        for name, (step, points) in steps.items():
            w, began = on_grid(truth()[1][0], points), time.process_time()
            for _ in range(max(40 * COARSE**2 // points**2, 2)):
                step(w)
            best[name] = min(
                best[name],
                1e3 * (time.process_time() - began) / max(40 * COARSE**2 // points**2, 2),
            )
    return best


def draw(rows):
    figure = Figure((9, 3.4), layout="constrained")
    lines = {"solver": ("the solver", "0.2"), "hyper": ("with hyperviscosity", "0.6")}
    marks = {"corrected": ("corrected, 32²", "C0"), "learned": ("fully learned, 32²", "C1")}
    by_name = {row["name"]: row for row in rows}
    for axes, key in zip(figure.subplots(1, 2), ("horizon", "spectrum"), strict=True):
        for kind, (label, colour) in lines.items():
            own = [
                x
                for x in rows
                if x["name"].startswith(kind) and x["name"].count("_1.5") == (kind == "hyper")
            ]
            axes.plot(
                [x["ms"] for x in own], [x[key] for x in own], "o-", color=colour, label=label
            )
            for x in own if kind == "solver" else ():
                axes.annotate(
                    f"{x['points']}²", (x["ms"], x[key]), (5, -9), textcoords="offset points"
                )
        for name, (label, colour) in marks.items():
            axes.plot(by_name[name]["ms"], by_name[name][key], "D", color=colour, label=label)
        axes.set(xscale="log", xlabel="milliseconds a step", xmargin=0.12)
        axes.xaxis.set(major_locator=LogLocator(2), minor_locator=NullLocator())
        axes.xaxis.set_major_formatter("{x:g}")
    first, second = figure.axes
    first.set(ylabel="time correlated above 0.9", ylim=(0, None))
    second.axhline(
        by_name["corrected"]["spectrum_floor"], color="0.6", ls=":", label="sampling floor"
    )
    second.set(ylabel="error of the log spectrum", yscale="log")
    second.legend(frameon=False, fontsize=8)
    figure.savefig(ROOT / "docs/figures/turbulence_cost.png", dpi=110)


def main(names):
    torch.set_num_threads(1)
    rows, steps = [], {"fine": (solver(FINE), FINE)}
    for name in names or CONTESTANTS:
        points, make = CONTESTANTS[name]
        steps[name], file = (make(name), points), FOLDER / f"{name}.json"
        if not file.exists():
            file.write_text(json.dumps(scores(*steps[name])))
        rows.append({"name": name, "points": points} | json.loads(file.read_text()))
        print(rows[-1], flush=True)
    if not names:
        times = milliseconds(steps)
        for row in rows:
            seconds = FOLDER / f"{row['name']}-{SEED}/seconds"
            row |= {"ms": times[row["name"]], "fine_ms": times["fine"]}
            row["cpu_seconds"] = float(seconds.read_text()) if seconds.exists() else None
        publish("turbulence", rows, "python -m benchmarks.turbulence")
        draw(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
