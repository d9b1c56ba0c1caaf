"""The exported C step beside `dynlearn.rollout`, onnxruntime and TorchScript, on one trajectory.

    python -m benchmarks.export

The weights are as drawn before training, since the time does not depend on them.
"""

import ctypes
import io
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch

import dynlearn
from benchmarks.measure import ratios
from benchmarks.published import publish
from benchmarks.rollouts import require_close
from dynlearn.analysis.export.c.library import Library, differences
from dynlearn.analysis.export.c.method import Plain
from dynlearn.analysis.export.c.source import write_source
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.models import make_model

ROUNDS, SECONDS = 7, 0.03  # how often each contestant runs, and roughly for how long
COMPILER = ("gcc", "-O3", "-march=native")
DRIVER = """
void surrogate_step(const double *u, double t, const double *p, double *next);
void run(double *u, long d, long steps)
{
    for (long n = 0; n < steps; n++)
        surrogate_step(u + n * d, 0, 0, u + (n + 1) * d);
}
"""
Steps = Callable[[int], Any]  # takes so many steps from the start, and returns the last state


def untrained(of: int | str, solver: str, name: str, width: int, depth: int, **keys: Any) -> Any:
    """A model of so many coordinates, or of a built-in system with its known part."""
    system = dynlearn.make_system(of) if isinstance(of, str) else None
    space = Space.of(of) if system is None else system.space
    part = make_model(space, name, width=width, depth=depth, radius=2, **keys).double()
    part.initialise("uniform", torch.Generator().manual_seed(0))
    if part.linear_in_weights:
        part.form.fill_(1e-9)
    model = Surrogate(None, part, space) if system is None else system.surrogate(part)
    model.integrator = Integrator(solver, 0.002)
    return model.requires_grad_(False)


MODELS: dict[str, Callable[[], Surrogate]] = {
    "`mlp`, 3 variables, 2 × 24": lambda: untrained(3, "tsit5", "mlp", 24, 2),
    "`mlp`, 3 variables, 3 × 48": lambda: untrained(3, "tsit5", "mlp", 48, 3),
    "`mlp`, 3 variables, 3 × 256": lambda: untrained(3, "tsit5", "mlp", 256, 3),
    "A map on 6 delays, 2 × 24": lambda: untrained(6, "increment", "mlp", 24, 2, delays=6),
    "`quadratic`, 12 variables": lambda: untrained(12, "rk4", "quadratic", 16, 2),
    "`stencil`, 40 sites, 2 × 32": lambda: untrained(40, "rk4", "stencil", 32, 2),
    "Two-scale Lorenz 96, 2 × 32": lambda: untrained("lorenz96", "rk4", "stencil", 32, 2),
    "Kuramoto–Sivashinsky, 2 × 32": lambda: untrained("ks", "etdrk4", "stencil", 32, 2),
}


class OneStep(torch.nn.Module):
    def __init__(self, model: Surrogate) -> None:
        super().__init__()
        self.plain, self.integrator = Plain(model), model.integrator

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        return self.integrator.advance(self.plain, u[:, None])[:, 0]


def repeated(step: Callable[[Any], Any], u: Any, steps: int) -> Any:
    for _ in range(steps):
        u = step(u)
    return u


def contestants(model: Surrogate, library: Library, u0: torch.Tensor) -> dict[str, Steps]:
    def in_c(steps: int) -> np.ndarray:
        states = np.empty((steps + 1, model.dim))
        states[0] = u0.numpy()
        sizes = ctypes.c_long(model.dim), ctypes.c_long(steps)
        library.loaded.run(ctypes.c_void_p(states.ctypes.data), *sizes)
        return states[-1:]

    step, graph, options = OneStep(model).eval(), io.BytesIO(), onnxruntime.SessionOptions()
    step(u0)  # an exponential solver's coefficients are then constants of the traces
    script = torch.jit.freeze(torch.jit.trace(step, u0, check_trace=False))
    torch.onnx.export(step, (u0,), graph, input_names=["u"], dynamo=False)
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph.getvalue(), options)
    return {
        "c": in_c,
        "rollout": lambda n: dynlearn.rollout(model, u0, n).states[:, -1],
        "onnxruntime": lambda n: repeated(lambda u: session.run(None, {"u": u})[0], u0.numpy(), n),
        "torchscript": lambda n: repeated(script, u0, n),
    }


def microseconds(work: Steps, steps: int) -> float:
    began = time.process_time()
    work(steps)
    return 1e6 * (time.process_time() - began) / steps


def race(label: str) -> dict[str, Any]:
    model = MODELS[label]()
    states = 0.1 * torch.randn(8, model.dim, generator=torch.Generator().manual_seed(0)).double()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "driver.c").write_text(DRIVER)
        source = write_source(model, model.integrator, "surrogate")
        library = Library(source, [*COMPILER, f"{folder}/driver.c"])
    row = {"model": label}
    row["difference"] = max(differences(library, model, model.integrator, states).values())
    with torch.no_grad():
        works, counts = contestants(model, library, states[:1]), {}
        for name, work in works.items():
            require_close(work(5), works["c"](5), 1e-7)
            counts[name] = 5
            while counts[name] * microseconds(work, counts[name]) < 1e6 * SECONDS:
                counts[name] *= 3
        rounds = [{x: microseconds(works[x], counts[x]) for x in works} for _ in range(ROUNDS)]
    times = {name: [found[name] for found in rounds] for name in works}
    row |= {name: statistics.median(x) for name, x in times.items()}
    row |= ratios(times["c"], times["rollout"])
    print(row, flush=True)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with limit_threads(1):
        publish("export", [race(label) for label in MODELS], "python -m benchmarks.export")
