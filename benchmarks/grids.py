"""PDEs on grids as black-box steppers: `python -m benchmarks.grids [CASE ...]`.

The statistics are computed here, on runs from starts that no model has seen.
"""

import json
import resource
import sys
import time

import numpy as np
import torch

import dynlearn
from benchmarks.published import ROOT, amend

SEED, CALLS, SPIN_UP, MEMBERS, LONG_STEPS = 32, 3000, 300, 6, 1500
LONG_POINTS = 75_000  # of all the long runs, whose spectrum mixes slowly
FOLDER = ROOT / "outputs/grids"


def ginzburg_landau(shape, length, c, dt=0.2, substeps=3):
    """A_t = A + (1 + 2i)∇²A − (1 + ic)|A|²A, by RK4 with an integrating factor."""
    axes, h = tuple(range(-len(shape), 0)), dt / substeps
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, length / n) for n in shape), indexing="ij")
    half = np.exp(h / 2 * (1 - (1 + 2j) * sum(x**2 for x in k)))

    def cubic(w):
        a = np.fft.ifftn(w, axes=axes)
        return np.fft.fftn(-(1 + 1j * c) * (a.real**2 + a.imag**2) * a, axes=axes)

    def step(a):
        w = np.fft.fftn(a, axes=axes)
        for _ in range(substeps):
            first = cubic(w)
            second = cubic(half * (w + h / 2 * first))
            third = cubic(half * w + h / 2 * second)
            fourth = cubic(half * (half * w + h * third))
            w = half * (half * (w + h / 6 * first) + h / 3 * (second + third)) + h / 6 * fourth
        return np.fft.ifftn(w, axes=axes)

    return step, lambda draw: 0.3 * (draw.normal(size=shape) + 1j * draw.normal(size=shape)), dt


def predator_prey(points=48, spacing=1.5, dt=1.0, substeps=10):
    """Prey and predators with Holling's type II, between walls that nothing crosses."""

    def step(s):
        for _ in range(substeps):
            around = np.pad(s, [(0, 0)] * (s.ndim - 2) + [(1, 1)] * 2, mode="edge")
            spread = np.diff(around[..., 1:-1], 2, -2) + np.diff(around[..., 1:-1, :], 2)
            prey, predators = np.moveaxis(s, -3, 0)
            eaten = prey * predators / (prey + 0.3)
            growth = np.stack([prey * (1 - prey) - eaten, 2 * eaten - 0.8 * predators], -3)
            s = s + dt / substeps * (spread / spacing**2 + growth)
        return s

    def start(draw):
        x, y = np.meshgrid(*[np.linspace(0, 1, points)] * 2, indexing="ij")
        fronts = (np.tanh(9 * (z - draw.uniform(0.3, 0.7))) for z in (x, y))
        return np.stack([0.2 + 0.15 * next(fronts), 0.4 + 0.3 * next(fronts)])

    return step, start, dt


SYSTEMS = {
    "waves_1d": ginzburg_landau((128,), 64, -2),
    "waves_2d": ginzburg_landau((48, 48), 40, -1),
    "walls": predator_prey(),
}
CASES = {name: (name, {}) for name in SYSTEMS}
CASES |= {f"{x}_path": (x, {"method": "naive", "evaluation": "none"}) for x in SYSTEMS}


def spectra(step, states, axes):
    """Each member's variance by shell of wavenumbers, `[members, shells]`."""
    n, total = states.shape[-1], 0
    k = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * len(axes), indexing="ij")
    shells = np.linalg.norm(k, axis=0).round().astype(int).ravel()
    for i in range(LONG_STEPS):
        states = step(states)
        total = total + (abs(np.fft.fftn(states, axes=axes)) ** 2 if i % 3 == 0 else 0)
    return np.array([np.bincount(shells, x.ravel()) for x in total])


def scores(model, name, long_run):
    step, start, _ = SYSTEMS[name]
    draw, states = np.random.default_rng(0), []
    u = np.stack([start(draw) for _ in range(MEMBERS)])
    for _ in range(SPIN_UP):
        states.append(u := step(u))

    def share(x, where=...):
        errors, motion = (abs(y - step(x))[where] ** 2 for y in (model.step(x), x))
        each = np.sqrt(errors.reshape(MEMBERS, -1).sum(1) / motion.reshape(MEMBERS, -1).sum(1))
        return float(each.mean()), float(each.std(ddof=1) / MEMBERS**0.5)

    late, early = np.stack(states[-100::10], 1), np.stack(states[2:22:2], 1)
    found = dict(
        zip(("step", "step_se", "early", "early_se"), (*share(late), *share(early)), strict=True)
    )
    if name == "walls":
        edge = np.pad(np.zeros((46, 46), bool), 1, constant_values=True)
        return found | dict(zip(("wall", "wall_se"), share(late, (..., edge)), strict=True))
    if not long_run:
        return found
    axes, count = tuple(range(1, u.ndim)), min(LONG_POINTS // u[0].size, 128)
    u = np.stack([start(draw) for _ in range(count)])
    for _ in range(SPIN_UP):
        u = step(u)
    true, ours = spectra(step, u, axes), spectra(model.step, u.astype("c8"), axes)
    order = np.argsort(-true.mean(0))
    strong = order[: 1 + np.searchsorted(true.mean(0)[order].cumsum(), 0.99 * true.mean(0).sum())]
    error = np.hypot(*(x.std(0, ddof=1) / x.mean(0) for x in (true, ours)))[strong] / count**0.5
    floor = abs(error * draw.normal(size=(1000, len(strong)))).max(1).mean()
    return found | {
        "spectrum": abs(ours.mean(0) / true.mean(0) - 1)[strong].max(),
        "spectrum_floor": floor,
    }


def study(case):
    """Train the model of a `case`, unless its folder is there, and publish its scores."""
    name, keys = CASES[case]
    (step, start, dt), folder = SYSTEMS[name], FOLDER / case
    if not folder.exists():
        keys, began = {"system": "stepper", "system.max_calls": CALLS} | keys, time.process_time()
        u0 = start(np.random.default_rng(SEED))
        record = dynlearn.fit(step, u0, dt, seed=SEED, overrides=keys, folder=folder).record
        row = {"case": case, "outcome": record.verdict["outcome"]}
        row |= {"cpu_seconds": time.process_time() - began, "peak_gb": peak()}
        (folder / "row.json").write_text(json.dumps(row))
    row = json.loads((folder / "row.json").read_text()) | scores(
        dynlearn.load(folder), name, not keys.get("method")
    )
    amend("grids", "case", [row], "python -m benchmarks.grids")


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


if __name__ == "__main__":
    torch.set_num_threads(1)
    for case in sys.argv[1:] or CASES:
        study(case)
