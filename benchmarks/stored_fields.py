"""Models of stored fields, untuned: on a grid, on a mesh, with land, and from a 4 GB record.

    python -m benchmarks.stored_fields [CASE ...]

It needs `pip install exponax pydmd scikit-fem`, and 5 GB in the temporary folder. Each model learns
from 3,000 snapshots in a NetCDF file, and is held to later ones of the same run.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
import yaml
from scipy import fft

import dynlearn
from benchmarks import meshes
from benchmarks.measure import run_command
from benchmarks.reduced import climate, scores
from benchmarks.rows import QUIET, Row, run_rows

SETTLED, SNAPSHOTS = 1000, 3000
STARTS, LEADS = 50, (1, 50)
MEMBERS, LONG_RUN = 4, 1000
COUNTED = 1e-3  # of the variance, which a shell of wavenumbers must hold
RANKS = (50, 150, 400)  # of DMD, among which the last sixth of the snapshots chooses
LARGE_POINTS, LARGE_ROWS, AT_ONCE = 256, 16_000, 50
Forecast = Callable[[np.ndarray, int], np.ndarray]  # from [n, ...] starts to [n, steps, ...]


def flame(seed: int) -> xr.Dataset:
    """Kuramoto–Sivashinsky on 32² points of a square of side 30, by exponax."""
    import exponax
    import jax

    stepper, steps = exponax.stepper.KuramotoSivashinsky(2, 30.0, 32, 0.1), SETTLED + 3 * SNAPSHOTS
    u0 = 0.1 * np.random.default_rng(seed).standard_normal((1, 32, 32), np.float32)
    u = np.array(jax.jit(exponax.rollout(stepper, steps))(u0))[SETTLED:, 0]
    x = np.arange(32) * 30 / 32
    return xr.Dataset(
        {"u": (("time", "x", "y"), u)}, {"time": 0.1 * np.arange(len(u)), "x": x, "y": x}
    )


def waves(simulator: meshes.Simulator, seed: int, dims: list[str]) -> xr.Dataset:
    u0 = simulator.start * np.random.default_rng(seed).uniform(0.5, 1, 2).reshape(
        2, *[1] * len(dims)
    )
    u = simulator.run(u0, SETTLED + 5 * SNAPSHOTS)[SETTLED:]
    fields = {"re": (["time", *dims], u[:, 0]), "im": (["time", *dims], u[:, 1])}
    return xr.Dataset(fields, {"time": simulator.dt * np.arange(len(u))})


def pond(seed: int) -> xr.Dataset:
    """Ginzburg–Landau waves on a mesh of 400 nodes."""
    return waves(meshes.pond(400, 4), seed, ["node"])


def bay(seed: int, dx: float = 0.4, substeps: int = 16) -> xr.Dataset:
    """The same waves by finite volumes on 20 × 24 cells, among which are a cape and an island."""
    y, x = dx * np.mgrid[:20, :24]
    sea = (np.hypot(x - 6, y - 5) > 1.2) & (x + 1.5 * y > 3.5)
    open_y, open_x, h = sea[1:] & sea[:-1], sea[:, 1:] & sea[:, :-1], 0.2 / substeps

    def rate(a: np.ndarray) -> np.ndarray:
        spread = np.diff(open_y * np.diff(a, axis=0), axis=0, prepend=0, append=0)
        spread += np.diff(open_x * np.diff(a), prepend=0, append=0)
        return a + (1 + 2j) * spread / dx**2 - (1 - 2j) * abs(a) ** 2 * a

    def step(u: np.ndarray, t: float) -> np.ndarray:
        a = u[0] + 1j * u[1]
        for _ in range(substeps):
            a = a + h * rate(a + h / 2 * rate(a))
        return np.array([a.real, a.imag])

    start = sea * np.array([np.cos(x), np.sin(x / 2 + y)])
    data = waves(meshes.Simulator(step, start, sea, 0.2), seed, ["y", "x"])
    return data.where(xr.DataArray(sea, {"y": y[:, 0], "x": x[0]}))


def fitted(data: xr.Dataset, seed: int, keys: Row) -> tuple[Any, Row]:
    """The model of the first snapshots, from a file; and what its run says."""
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        data.isel(time=slice(SNAPSHOTS)).to_netcdf(path := f"{folder}/run.nc")
        keys = QUIET | keys | {"system.path": path}
        model = dynlearn.fit("data", seed=seed, overrides=keys, progress=False)
    row = {
        "model": model.record.config["model"]["name"],
        "outcome": model.record.verdict["outcome"],
    }
    return model, row | {"fit_seconds": time.process_time() - began}


def rolled_out(model: Any, starts: np.ndarray, steps: int) -> np.ndarray:
    return dynlearn.rollout(model, starts, steps).states[:, 1:].numpy()


def errors(forecast: Forecast, true: np.ndarray) -> Row:
    """The RMS errors at each of the `LEADS`, in spreads of the `true` snapshots."""
    firsts = np.linspace(0, len(true) - max(LEADS) - 1, STARTS).astype(int)
    ahead, found = forecast(true[firsts], max(LEADS)), {}
    for lead in LEADS:
        squares = np.square(ahead[:, lead - 1] - true[firsts + lead]).mean((1, 2)) / true.var()
        error = np.sqrt(squares.mean())
        found |= {
            f"error_{lead}": error,
            f"error_{lead}_se": squares.std() / error / 2 / STARTS**0.5,
        }
    return found


def spectrum_error(ours: np.ndarray, true: np.ndarray) -> float:
    """The worst relative error of the variance in a shell of wavenumbers."""
    k = fft.fftfreq(true.shape[-1], 1 / true.shape[-1])
    shells = np.hypot(k[:, None], k).round().astype(int).ravel()
    a, b = (
        np.bincount(shells, np.mean(abs(fft.fft2(x)) ** 2, 0).ravel())[1:] for x in (ours, true)
    )
    return float(abs(a / b - 1)[b > COUNTED * b.sum()].max())


def dynamic_modes(known: np.ndarray, rank: int) -> Forecast:
    from pydmd import DMD

    dmd = DMD(svd_rank=rank).fit(known.reshape(len(known), -1).T)
    matrix = ((dmd.modes * dmd.eigs) @ np.linalg.pinv(dmd.modes)).real

    def forecast(starts: np.ndarray, steps: int) -> np.ndarray:
        states = [starts.reshape(len(starts), -1)]
        for _ in range(steps):
            states.append(states[-1] @ matrix.T)
        return np.stack(states[1:], 1).reshape(len(starts), steps, *starts.shape[1:])

    return forecast


def on_grid(kind: str, seed: int) -> Row:
    data = flame(seed)
    known, later = np.split(data.u.values.astype(float), [SNAPSHOTS])
    if kind == "dmd":
        first, last = np.split(known, [SNAPSHOTS * 5 // 6])
        rank = min(RANKS, key=lambda x: errors(dynamic_modes(first, x), last)["error_1"])
        forecast, row = dynamic_modes(known, rank), {"model": f"DMD of rank {rank}"}
    else:
        model, row = fitted(data, seed, {})
        forecast = partial(rolled_out, model)
    runs = forecast(later[:: len(later) // MEMBERS], LONG_RUN)[:, max(LEADS) :]
    row |= {"spectrum": spectrum_error(np.concatenate(runs), later)}
    return row | errors(forecast, later) | {"spectrum_floor": spectrum_error(known, later)}


def by_modes(name: str, kind: str, seed: int) -> Row:
    data = {"pond": pond, "bay": bay}[name](seed)
    model, row = fitted(data, seed, {"model": "lim"} if kind == "lim" else {})
    states = np.stack([data.re, data.im], 1).astype(float)
    known, later = np.split(model.encode(states), [SNAPSHOTS])
    row |= scores(partial(rolled_out, model.reduced), later, model.dt)
    return row | {"count": later.shape[1], "variances_floor": climate(known, later)["variances"]}


def write_large(path: Path, with_land: bool) -> None:
    """Dispersive waves that a wind carries, u′ = −∂ₓu − ∂ᵧu / 2 − ∂ₓ∇²u / 100, solved exactly."""
    n, draw = LARGE_POINTS, np.random.default_rng(0)
    ky, kx = np.meshgrid(fft.fftfreq(n, 1 / n), fft.rfftfreq(n, 1 / n), indexing="ij")
    squares = kx**2 + ky**2
    start = (draw.standard_normal((*kx.shape, 2)) @ [1, 1j] * np.exp(-squares / 10)).astype("c8")
    turn = np.exp(-0.05j * (kx + ky / 2 - kx * squares / 100))
    land = with_land & (np.hypot(*np.mgrid[:n, :n]) < n / 2)
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"time": LARGE_ROWS, "y": n, "x": n}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", ["time"])[:] = 0.05 * np.arange(LARGE_ROWS)
        u = file.createVariable("u", "f4", ["time", "y", "x"])
        turns = (turn ** np.arange(AT_ONCE)[:, None, None]).astype("c8")
        for first in range(0, LARGE_ROWS, AT_ONCE):
            block = fft.irfft2((start * turn**first).astype("c8") * turns, norm="forward")
            u[first : first + AT_ONCE] = np.where(land, np.nan, block)


def large(kind: str, seed: int) -> Row:
    """The peak memory of the whole command, with its evaluation and its report."""
    with tempfile.TemporaryDirectory() as name:
        write_large(path := Path(name) / "run.nc", with_land=kind == "land")
        keys = "system=data", f"system.path={path}", f"seed={seed}", f"hydra.run.dir={name}/run"
        cost = run_command("train", *keys, "logger=none", "evaluation.workers=1")
        record = json.loads((Path(name) / "run/metrics.json").read_text())
        config = yaml.safe_load((Path(name) / "run/config.yaml").read_text())
        return {
            "model": config["model"]["name"],
            "outcome": record["verdict"]["outcome"],
            "step_ratio": record["metrics"]["skill/step_ratio"],
            "file_gb": path.stat().st_size / 1e9,
            "peak_gb": cost["peak_gb"],
            "fit_seconds": cost["cpu_seconds"],
        }


def make(case: str) -> Row:
    name, kind, seed = case.split("-")
    work = {"flame": on_grid, "large": large}.get(name, partial(by_modes, name))
    return {"system": name, "kind": kind} | work(kind, int(seed))


if __name__ == "__main__":
    kinds = ["flame-auto", "flame-dmd", "pond-auto", "pond-lim", "bay-auto", "bay-lim"]
    cases = [f"{kind}-{seed}" for seed in range(32, 37) for kind in kinds]
    cases += ["large-grid-32", "large-land-32"]
    run_rows("stored_fields", "python -m benchmarks.stored_fields", cases, make, sys.argv[1:])
