"""Reduced models of large simulators, beside operator inference, DMD and coarser meshes.

    python -m benchmarks.reduced [CASE ...]

It needs `pip install scikit-fem opinf pydmd`. Each model gets 3,000 calls, and is then held to a
true run of 20,000 steps from another start. The peers get 3,000 steps of the path and our modes,
and are tuned on the last sixth of those steps.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

import dynlearn
from benchmarks import meshes
from benchmarks.meshes import Simulator
from benchmarks.published import ROOT
from benchmarks.rows import QUIET, Row, run_rows, summary

CALLS, TRUE_STEPS, SETTLED = 3000, 20_000, 500
MEMBERS, ROLLOUT_STEPS, LEADS = 48, 2000, 200
EVERY = 100  # steps between starts: a whole number of the beam's periods
USEFUL, FAILED = 0.4, 15  # spreads
SIMULATORS = {
    "pond": meshes.pond,
    "beam": meshes.beam,
    "lake": partial(meshes.pond, 500, 4, size=2.1, twist=1.2),
}
COARSE = [(20, 2), (30, 2), (45, 1), (45, 2), (70, 1), (70, 2), (100, 2), (150, 2)]
Forecast = Callable[[np.ndarray, int], np.ndarray]  # from [n, modes] starts to [n, steps, modes]


def started(simulator: Simulator, seed: int) -> np.ndarray:
    return simulator.start * np.random.default_rng(seed).uniform(0.5, 1, (2, 1))


def leading_exponent(simulator: Simulator, u: np.ndarray, steps: int = 4000) -> Row:
    """From a twin that is drawn back every 25 steps, with the error of 8 blocks; and the energy."""
    twin, rates, energies = u + 1e-7 * np.roll(u, 1, 0), [], []
    for _ in range(steps // 25):
        before = np.linalg.norm(twin - u)
        for i in range(25):
            u, twin = (simulator.step(x, i * simulator.dt) for x in (u, twin))
        rates.append(np.log(np.linalg.norm(twin - u) / before) / (25 * simulator.dt))
        twin = u + (twin - u) * before / np.linalg.norm(twin - u)
        energies.append(np.average(np.square(u).sum(0), weights=simulator.masses))
    found = {}
    for name, values in {"lambda1": rates, "energy": energies}.items():
        blocks = np.reshape(values, (8, -1)).mean(1)
        found |= {name: blocks.mean(), f"{name}_se": blocks.std(ddof=1) / 8**0.5}
    return found


@cache
def true_run(name: str) -> np.ndarray:
    file, simulator = ROOT / "multirun" / "reduced" / f"{name}.npy", SIMULATORS[name]()
    if not file.exists():
        np.save(file, simulator.run(started(simulator, 0), SETTLED + TRUE_STEPS)[SETTLED - 1 :])
    return np.load(file)


def climate(ours: np.ndarray, true: np.ndarray) -> Row:
    """Of `[time, modes]` coefficients."""
    shares = np.linspace(0.005, 0.995, 100)
    gaps = abs(np.quantile(ours, shares, 0) - np.quantile(true, shares, 0)).mean(0) / true.std(0)
    variances = np.log(ours.var(0) / true.var(0))
    return {"w1": gaps[:10].mean(), "variances": np.sqrt(np.mean(variances**2))}


@np.errstate(all="ignore")
def scores(forecast: Forecast, true: np.ndarray, dt: float) -> Row:
    """Against `[time, modes]` true coefficients, whose first is at time zero."""
    firsts = np.arange(0, len(true) - LEADS, min(EVERY, len(true) // 20))
    misses = forecast(true[firsts], LEADS) - true[firsts[:, None] + 1 + np.arange(LEADS)]
    useful = np.linalg.norm(misses, axis=2) <= USEFUL * np.sqrt(true.var(0).sum())
    runs = forecast(true[np.resize(firsts, MEMBERS)], ROLLOUT_STEPS)
    kept = (abs(runs - true.mean(0)) < FAILED * true.std(0)).all((1, 2))
    found = climate(np.concatenate(runs[kept, 200:]), true) if kept.any() else {}
    return found | {"horizon": dt * useful.cumprod(1).sum(1).mean(), "failed": int((~kept).sum())}


def fitted(simulator: Simulator, seed: int, keys: Row) -> Any:
    keys = keys | {"system": "stepper", "system.max_calls": CALLS, "data.seed": seed}
    keys |= {"system.weights": simulator.masses, "system.period": simulator.period}
    u0 = started(simulator, seed)
    return dynlearn.fit(simulator.step, u0, simulator.dt, seed=seed, overrides=keys, progress=False)


def seconds_each(work: Callable[[], Any], count: int) -> float:
    began = time.process_time()
    work()
    return (time.process_time() - began) / count


def costs(model: Any, u: np.ndarray, simulators: dict[str, Simulator]) -> Row:
    """Microseconds a step, each the least of five interleaved timings."""
    z = model.encode(u.astype(float))
    jobs = {
        "model": (partial(dynlearn.rollout, model.reduced, z, 20_000), 20_000),
        "decode": (lambda: [model.decode(z) for _ in range(500)], 500),
    }
    jobs |= {name: (partial(x.run, x.start, 100), 100) for name, x in simulators.items()}
    rounds = [{name: seconds_each(*job) for name, job in jobs.items()} for _ in range(5)]
    return {f"{name}_us": 1e6 * min(x[name] for x in rounds) for name in jobs}


def ours(name: str, seed: int, keys: Row) -> Row:
    simulator, began = SIMULATORS[name](), time.process_time()
    model = fitted(simulator, seed, keys | QUIET)
    row = summary(model.record) | {"fit_seconds": time.process_time() - began}
    row |= {x: model.record.metrics[f"modes/{x}"] for x in ("count", "left_out", "needed")}
    true = model.encode(true_run(name)).astype(float)

    def forecast(z: np.ndarray, steps: int) -> np.ndarray:
        return dynlearn.rollout(model.reduced, z, steps).states[:, 1:].numpy()

    floor = climate(*np.array_split(true, 2))
    row |= scores(forecast, true, simulator.dt) | {f"{key}_floor": x for key, x in floor.items()}
    others = {f"mesh_{n}_{k}": meshes.pond(n, k) for n, k in COARSE if name == "pond"}
    return row | costs(model, true_run(name)[0], others | {"simulator": simulator})


def with_clock(z: np.ndarray, simulator: Simulator) -> np.ndarray:
    """`[time, modes]` coefficients from time zero on, and the phase of any forcing."""
    phases = 2 * np.pi * simulator.dt * np.arange(len(z)) / (simulator.period or np.inf)
    return np.c_[z, np.cos(phases), np.sin(phases)] if simulator.period else z


def operator_inference(rows: np.ndarray, form: str, ridge: float) -> Callable[..., np.ndarray]:
    import opinf

    model = opinf.models.DiscreteModel(form, solver=opinf.lstsq.L2Solver(ridge)).fit(rows.T)
    return lambda x: sum(
        np.reshape(term.apply(x.T).T, (-1, x.shape[1])) for term in model.operators
    )


def dynamic_modes(rows: np.ndarray, rank: int, exact: bool) -> Callable[..., np.ndarray]:
    from pydmd import DMD

    dmd = DMD(svd_rank=rank, exact=exact).fit(rows.T)
    matrix = (dmd.modes * dmd.eigs) @ np.linalg.pinv(dmd.modes)
    return lambda x: (x @ matrix.T).real


def peer(name: str, kind: str, seed: int) -> Row:
    """The peer's best setting: the fewest failures on held-out steps, then the longest horizon."""
    simulator = SIMULATORS[name]()
    modes = fitted(simulator, seed, {"model": "lim"})
    path = modes.encode(simulator.run(started(simulator, seed), CALLS)[EVERY - 1 :]).astype(float)
    count, rows = path.shape[1], with_clock(path, simulator)
    split = len(rows) * 5 // 6 // EVERY * EVERY

    def forecast(step: Callable[..., np.ndarray], z: np.ndarray, steps: int) -> np.ndarray:
        states = [z]
        for phase in with_clock(np.empty((steps, 0)), simulator):  # which is known, and not learned
            states.append(step(np.c_[states[-1], np.tile(phase, (len(z), 1))])[:, :count])
        return np.stack(states[1:], 1)

    make, settings = operator_inference, product(("cAH", "cAHG"), np.logspace(-4, 1, 6))
    if kind == "dmd":
        make, settings = dynamic_modes, product((-1, count // 2), (False, True))
    tried = {}
    for setting in settings:
        found = scores(partial(forecast, make(rows[:split], *setting)), path[split:], simulator.dt)
        tried[setting] = found["failed"], -found["horizon"]
    best = min(tried, key=tried.__getitem__)
    true = modes.encode(true_run(name)).astype(float)
    found = scores(partial(forecast, make(rows, *best)), true, simulator.dt)
    return found | {"setting": " ".join(map(str, best)), "count": count}


def make(case: str) -> Row:
    name, kind, seed = case.split("-")
    if kind == "truth":
        found = leading_exponent(SIMULATORS[name](), true_run(name)[0].astype(float))
    elif kind == "mesh":
        coarse = meshes.pond(*map(int, seed.split("_")))
        found = leading_exponent(
            coarse, coarse.run(coarse.start, SETTLED)[-1].astype(float), 20_000
        )
    elif kind in ("opinf", "dmd"):
        found = peer(name, kind, int(seed))
    else:
        keys = {"dynlearn": {}, "path": {"method": "naive"}, "lim": {"model": "lim"}}[kind]
        found = ours(name, int(seed), keys)
    return {"system": name, "kind": kind} | found


if __name__ == "__main__":
    cases = [f"{name}-truth-0" for name in ("pond", "beam")]
    cases += [f"{name}-dynlearn-{seed}" for seed in range(32, 37) for name in ("pond", "beam")]
    cases += [f"{x}-{y}-32" for x in ("pond", "beam") for y in ("path", "lim", "opinf", "dmd")]
    cases += ["lake-dynlearn-32", *(f"pond-mesh-{n}_{k}" for n, k in COARSE)]
    run_rows("reduced", "python -m benchmarks.reduced", cases, make, sys.argv[1:])
