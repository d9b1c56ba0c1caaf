"""Every route and public method on a GPU: a real one if there is one, and else a pretend one."""

import copy
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback

import dynlearn
from dynlearn.analysis.questions import orbits
from tests.grids.pdes import complex_start, ginzburg_landau
from tests.helpers import command, interrupt_at, record
from tests.pretend_device import pretend_device

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SIMULATORS = """
import numpy as np
draw = np.random.default_rng(0).standard_normal
def cycle(t, u, mu=1.0): return u * (mu - u[0] ** 2 - u[1] ** 2) + np.array([-u[1], u[0]])
def forced(t, u): return [u[1], -0.5 * u[1] - np.sin(u[0]) + np.cos(t)]
def henon(u, a=1.4): return [1 - a * u[0] ** 2 + u[1], 0.3 * u[0]]
def rough(u): return henon(u, 1.3)
def noisy(u, size=1.0): return 0.6 * u + size * draw(u.shape)
def in_torch(u): return u * (1 - u.square().sum(1)[:, None]) + u.flip(1) * u.new_tensor([-1, 1])
"""
BRIEF = {"trainer.max_steps": 4, "evaluation": "quick", "evaluation.members": 2}
BRIEF |= {"evaluation.most_members": 2, "evaluation.heldout": 16}
SEGMENTS = {
    "data.duration": 1,
    "data.trajectories": 2,
    "data.batch_size": 8,
    "system.transient": 0.2,
}
SEGMENTS |= {"evaluation.duration": 0.5, "evaluation.transient": 0.1}
SOAP = {"recipe": "precise", "model": "mlp", "optimizer.name": "soap", "system.max_calls": 600}
SHORT = {"evaluation.duration": 20, "evaluation.transient": 2}
FIELD = SOAP | {
    "system.dt": 0.1,
    "system.u0": [1, 0],
    "evaluation.duration": 2,
    "evaluation.transient": 0.2,
}
HENON = {"system.step": "sim.py:henon", "system.u0": [0.1, 0.1]} | SHORT
PATH = {"system.max_calls": 400, "optimizer.name": "soap"}
NOISY = (
    PATH | SHORT | {"system.step": "sim.py:noisy", "system.u0": [0.0], "system.stochastic": True}
)
GRID = {"system.step": ginzburg_landau(16, 8), "system.u0": complex_start(16), "system.dt": 0.2}
GRID |= {"system.grid": ["periodic"], "system.max_calls": 160}
DATA = {"system.path": "run.csv", "method": "naive"} | SHORT
EVERY = {f"callbacks.{name}.every": 4 for name in ("lyapunov", "wasserstein", "hessian_norm")}
ROUTES = {
    "built-in": ("lorenz63", SEGMENTS | EVERY),
    "every diagnostic": (
        "lorenz63",
        SEGMENTS
        | {"evaluation": "paper", "method": "hes", "optimizer.name": "adam"}
        | {"evaluation.capture.states": 4, "evaluation.capture.duration": 0.1},
    ),
    "known part": (
        "lorenz96",
        SEGMENTS | {"system.K": 8, "system.J": 4, "evaluation.duration": 0.1},
    ),
    "spectral": ("ks", SEGMENTS | {"data.duration": 5, "evaluation.duration": 3}),
    "PyTorch field": (
        "custom",
        SEGMENTS | {"system.field": "sim.py:in_torch", "system.u0": [1, 0], "system.dt": 0.1},
    ),
    "black box": ("scipy", FIELD | {"system.field": "sim.py:cycle"}),
    "forced": ("scipy", FIELD | {"system.field": "sim.py:forced", "system.period": 2 * np.pi}),
    "family": (
        "scipy",
        FIELD
        | {
            "system.field": "sim.py:cycle",
            "system.vary": {"mu": [0.5, 1]},
            "system.max_calls": 1500,
        },
    ),
    "map": ("map", SOAP | HENON),
    "stored reference": ("map", SOAP | HENON | {"system.reference": "run.npy"}),
    "memory": ("map", PATH | HENON | {"system.observe": [0], "system.delays": 2}),
    "noise": ("map", NOISY | EVERY),
    "varied noise": ("map", NOISY | {"system.vary": {"size": [1, 2]}, "system.max_calls": 1200}),
    "correction": ("map", PATH | HENON | {"system.baseline": "sim.py:rough"}),
    "grid": ("stepper", GRID | EVERY),
    "corrected coarse grid": (
        "stepper",
        GRID | {"system.coarsen": 2, "system.baseline": ginzburg_landau(8, 8)},
    ),
    "reduced": (
        "stepper",
        GRID | {"system.grid": None, "system.reduce": 4, "system.max_calls": 500},
    ),
    "record": ("data", DATA),
    "linear record": ("data", {"system.path": "run.csv", "model": "lim"} | SHORT),
}
QUICK = ("noise",)


@pytest.fixture
def device():
    Path("sim.py").write_text(SIMULATORS)
    rows = [np.array([0.1, 0.1])]
    while len(rows) < 400:
        rows.append(np.array([1 - 1.4 * rows[-1][0] ** 2 + rows[-1][1], 0.3 * rows[-1][0]]))
    np.save("run.npy", rows)
    np.savetxt("run.csv", np.c_[np.arange(400), rows], delimiter=",", header="t,x,y", comments="")
    with (
        nullcontext(torch.device("cuda", 0)) if torch.cuda.is_available() else pretend_device() as x
    ):
        yield x


class Where(Callback):
    device = None

    def on_train_start(self, trainer, module):
        self.device = next(module.parameters()).device


def cases(names):
    return [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in names]


def test_the_device_keeps_a_gpus_rules(device):
    there, here = torch.ones(2).to(device), torch.ones(2)
    assert (there * 2).device == device and (there.cpu() + here).is_cpu
    assert [x.is_cpu for x in copy.deepcopy([there, here])] == [False, True]
    for wrong in (there.numpy, lambda: there + here, lambda: torch.cat([here, there])):
        with pytest.raises((TypeError, RuntimeError)):
            wrong()


@pytest.mark.parametrize("route", cases(ROUTES))
def test_a_route_is_trained_judged_and_used_on_the_device(route, device):
    (system, keys), where = ROUTES[route], Where()
    model = dynlearn.fit(
        system, overrides=BRIEF | keys, callbacks=where, folder="run", progress=False
    )
    trains = keys.get("model") != "lim"  # which least squares fits
    assert where.device == (device if trains else None) and record("run")["verdict"]["checks"]
    assert all(x.is_cpu for x in model.parameters())

    varied = {name: ends[0] for name, ends in model.space.parameters.items()}
    model = dynlearn.load("run", baseline=keys.get("system.baseline"), **varied)
    moved, u = (
        copy.deepcopy(model).to(device),
        0.1 * np.random.default_rng(0).random((2, model.dim)),
    )
    uses = {
        "step": lambda m: m.step(u),
        "step of a tensor": lambda m: m.step(torch.tensor(u).to(m.device)).cpu(),
        "step_jacobian": lambda m: m.step_jacobian(u),
        "rollout": lambda m: dynlearn.rollout(m, u, 2).states.cpu(),
        "lyapunov_spectrum": lambda m: dynlearn.lyapunov_spectrum(m, u, None, 4, 0, 1).mean.cpu(),
    }
    if not model.is_map:
        uses["rhs"] = lambda m: [m.rhs(0, u[0]), *m.rhs(0, u)]
        uses["jacobian"] = lambda m: m.jacobian(torch.tensor(u).to(m.device), 0).cpu()
        uses["hessian"] = lambda m: m.hessian(torch.tensor(u[:1]), 0).cpu()
    if "system.baseline" in keys:
        uses["correct"] = lambda m: m.correct(u)
    for name, use in uses.items():
        np.testing.assert_allclose(use(moved), use(model), rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.slow
def test_the_questions_and_judge_take_a_model_on_the_device(device, monkeypatch):
    keys = {"system.field": "sim.py:cycle", "system.u0": [1, 0], "system.dt": 0.1}
    keys |= {"system.vary": {"mu": [0.5, 1.5]}, "system.max_calls": 1500}
    dynlearn.fit("scipy", overrides=keys, folder="run", progress=False)
    model, start = dynlearn.load("run", mu=1.0).to(device), [[1.0, 0.0]]

    def radius(u):
        return (u**2).sum(-1)

    quick = {"time": 20, "transient": 20, "progress": False}
    assert dynlearn.average(model, radius, start, **quick).value == pytest.approx(1, abs=0.01)
    slope = dynlearn.response(model, radius, "mu", start, members=32, **quick)
    assert slope.value == pytest.approx(1, abs=0.02)
    quick |= {"members": 64, "target_error": 0.01}
    assert dynlearn.calibrate(model, radius, 1.2, start, **quick).parameters["mu"] == pytest.approx(
        1.2, abs=0.02
    )
    for name in ("OSCILLATIONS", "WAIT_PERIODS"):  # a pretend device takes milliseconds a step
        monkeypatch.setattr(orbits, name, 6)
    cycles = dynlearn.periodic_orbits(model, start, 8, transient=20, progress=False)
    assert cycles[0].period == pytest.approx(2 * np.pi, rel=0.01)

    found = dynlearn.judge(
        dynlearn.make_system("lorenz63").to(device),
        "lorenz63",
        overrides=BRIEF | {"evaluation.duration": 1},
        progress=False,
    )
    assert found.metrics["field_error"] < 1e-6


@pytest.mark.slow
def test_a_run_on_the_device_is_resumed_and_evaluated(device):
    keys = ("system=map", "system.step=sim.py:noisy", "system.u0=[0]", "system.stochastic=true")
    keys += ("system.max_calls=400", "trainer.max_steps=4", "optimizer.name=soap", "logger=none")
    with interrupt_at(2):
        command("train", *keys, "hydra.run.dir=run")
    assert command("train", "resume=run", keys[1]).status == 0
    assert command("evaluate", "run=run", keys[1], "hydra.run.dir=again").status == 0
    assert record("again")["verdict"]["outcome"] == record("run")["verdict"]["outcome"]
