"""The time of `model=conv`'s step, beside an earlier release's and the solver's own.

    pip install --no-deps --target EARLIER CHECKOUT_OF_THAT_RELEASE
    python -m benchmarks.grid_speed EARLIER [CASE ...]

The earlier release trains each model, briefly, since the time does not depend on the weights. Both
releases then load that folder, each in a process of its own, and take turns on one thread.
It needs `exponax==0.2.0`, which dynlearn does not depend on.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import redirect_stdout
from functools import partial

import numpy as np
import torch

import dynlearn
from benchmarks import grids
from benchmarks.published import ROOT
from benchmarks.rows import run_rows

FOLDER = ROOT / "outputs/grid_speed"
ROUNDS, ROLLOUT_STEPS, TURN_SECONDS = 9, 5, 0.03
BRIEF = {"system": "stepper", "trainer.max_steps": 20, "trainer.validate_every": 20}
BRIEF |= {"evaluation": "none", "method": "naive"}


def flame(points):
    """exponax's Kuramoto–Sivashinsky, compiled, in its usual float32."""
    import exponax
    import jax

    stepper = exponax.stepper.KuramotoSivashinsky(2, 20 * points / 32, points, 0.2)
    one, many = jax.jit(lambda u: stepper(u)), jax.jit(jax.vmap(lambda u: stepper(u)))

    def step(u):
        return np.asarray((one if u.ndim == 3 else many)(u.astype("f4")))

    return step, lambda draw: draw.normal(size=(1, points, points)).astype("f4"), 0.2


SYSTEMS = {"flame_32": partial(flame, 32), "flame_256": partial(flame, 256)}
SYSTEMS |= {name: partial(grids.SYSTEMS.get, name) for name in grids.SYSTEMS}
# Each is a system, a number of members, and what is called.
CASES = [f"{name}-1-step" for name in SYSTEMS]
CASES += ["flame_32-1-rollout", "flame_32-16-rollout", "flame_256-2-rollout"]


def train(name):
    step, start, dt = SYSTEMS[name]()
    u = start(np.random.default_rng(grids.SEED))
    for _ in range(grids.SPIN_UP):
        u = step(u)
    axes = ["bounded" if name == "walls" else "periodic"] * min(u.ndim, 2)
    keys = BRIEF | {"system.max_calls": 120, "system.grid": axes}
    dynlearn.fit(step, u, dt, seed=grids.SEED, overrides=keys, folder=FOLDER / name, progress=False)
    np.save(FOLDER / name / "state.npy", u)


def states_of(name, members, bits):
    u = np.load(FOLDER / name / "state.npy")
    u = u.astype(f"complex{2 * bits}" if np.iscomplexobj(u) else f"float{bits}")
    return u if members == 1 else np.stack([np.roll(u, i, -1) for i in range(members)])


def seconds(call):
    """Of one `call`, from as many as fill a turn."""
    began, count = time.process_time(), 0
    while (taken := time.process_time() - began) < TURN_SECONDS:
        call()
        count += 1
    return taken / count


def serve():
    """Answer each line, a case and a precision, with the time of a step. Save that step too."""
    models = {}
    for line in sys.stdin:
        case, bits, file = json.loads(line)
        name, members, kind = case.split("-")
        if not (FOLDER / name / "state.npy").exists():
            with redirect_stdout(sys.stderr):
                train(name)
        model = models[name] = models.get(name) or dynlearn.load(FOLDER / name)
        u = states_of(name, int(members), bits)
        if file:
            np.save(file, model.step(u))
        if kind == "rollout":
            taken = seconds(partial(dynlearn.rollout, model, u, ROLLOUT_STEPS)) / ROLLOUT_STEPS
        else:
            taken = seconds(partial(model.step, u))
        print(taken, flush=True)


def server_of(source):
    line = [sys.executable, "-m", "benchmarks.grid_speed", "serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(line, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(source)}, **pipes)


def ask(server, case, bits, file=None):
    print(json.dumps([case, bits, file and str(file)]), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(servers, case):
    name, members, _ = case.split("-")
    row, solver = {}, SYSTEMS[name]()[0]
    for bits in (64, 32):
        files = [FOLDER / "earlier.npy", FOLDER / "now.npy"]
        for server, file in zip(servers, files, strict=True):
            ask(server, case, bits, file)
        before, now = map(np.load, files)
        u = states_of(name, int(members), bits)
        solver(u)
        turns = [
            [*(ask(x, case, bits) for x in servers), seconds(partial(solver, u))]
            for _ in range(ROUNDS)
        ]
        times = 1e3 * np.array(turns)
        ratios = times[:, 1] / times[:, 0]
        found = dict(zip(("earlier_ms", "ms", "solver_ms"), np.median(times, 0), strict=True))
        found["ratio"] = ratios.mean()
        found["difference"] = np.linalg.norm(now - before) / np.linalg.norm(before - u)
        row |= {f"{key}_{bits}": x for key, x in found.items()}
        row[f"ratio_{bits}_se"] = ratios.std(ddof=1) / ROUNDS**0.5
    return {key: float(x) for key, x in row.items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    match sys.argv[1:]:
        case ["serve"]:
            serve()
        case [earlier, *cases]:
            with server_of(earlier) as old, server_of(ROOT / "src") as new:
                command = "python -m benchmarks.grid_speed RELEASE_0.4"
                run_rows("grid_speed", command, CASES, partial(compare, (old, new)), cases)
        case _:
            sys.exit(__doc__)
