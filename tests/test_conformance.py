"""One set of demands, on every kind of simulator, model, sampler and optimiser."""

import sys
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.config.stored import code_overrides
from dynlearn.models import MODELS
from dynlearn.sampling.pipeline.optimizers import OPTIMIZERS
from dynlearn.sampling.registry import SAMPLERS
from dynlearn.systems.registry import SYSTEMS
from tests import servers, zoo
from tests.helpers import ROOT, command, config, metrics, record, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SMALL = (
    *("trainer.max_steps=3", "model.width=6", "model.depth=2", "logger=none", "evaluation=none"),
    *("data.trajectories=1", "data.duration=6", "system.transient=0", "data.batch_size=8"),
    *("data.pool=16", "system.max_calls=400000", "recipe=fast"),
)
BRIEF = (
    *("evaluation=paper", "evaluation.members=2", "evaluation.duration=4"),
    *("evaluation.transient=1", "evaluation.heldout=16", "evaluation.capture.states=2"),
)
PASSES = ("kept", "consistent")


@dataclass
class Kind:
    system: str
    function: str
    u0: list
    dt: float
    exponents: list
    exact: object = None  # a field for `solve_ivp`, or else the function itself is the step
    keys: dict = field(default_factory=dict)
    learned_as: str = "field"

    @property
    def code(self):
        if self.system == "program":
            return {"command": [sys.executable, "-S", f"{ROOT}/tests/{self.function}.py", 0.1]}
        if self.system == "umbridge":
            return {"url": servers.url()}
        name = "step" if self.system in ("stepper", "map") else "field"
        return {name: f"tests.zoo:{self.function}"}

    def step(self, u, t):
        if self.exact is None:
            return np.array(getattr(zoo, self.function)(u))
        return solve_ivp(self.exact, (t, t + self.dt), u, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]


KINDS = {
    "field": Kind("scipy", "cycle", [1, 0], 0.1, [0, -2], zoo.cycle),
    "torch": Kind("custom", "torch_cycle", [1, 0], 0.1, [0, -2], zoo.cycle),
    "complex": Kind("scipy", "complex_cycle", ["1+0j"], 0.1, [0, -2], zoo.cycle),
    "forced": Kind("scipy", "forced", [1, 0], 0.1, [-0.25, -0.25], zoo.forced, {"period": 5}),
    "angle": Kind("scipy", "rotor", [0, 3], 0.1, [0, -0.5], zoo.rotor, {"angles": [0]}),
    "stiff": Kind("scipy", "stiff_cycle", [1, 0, 1], 0.1, [0, -2], zoo.stiff_cycle, {}, "map"),
    "stepper": Kind("stepper", "cycle_step", [1, 0], 0.1, [0, -2], zoo.cycle),
    "forced stepper": Kind(
        "stepper", "forced_step", [1, 0], 0.1, [-0.25, -0.25], zoo.forced, {"period": 5}
    ),
    "program": Kind("program", "cycle_program", [1, 0], 0.1, [0, -2], zoo.cycle),
    "umbridge": Kind("umbridge", "forward", [1, 0], 0.1, [], zoo.cycle),
    "map": Kind("map", "henon", [0.1, 0.1], 1, [0.419, -1.623], learned_as="map"),
    "wrapped map": Kind("map", "circle_map", [0.1, 0.1], 1, [], None, {"angles": [0]}, "map"),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def conforms(flow, u, dt):
    """Shapes, kinds and dtypes come back, steps compose, and the Jacobian is the step's."""
    rows, t = np.stack([u, 1.01 * u]), 0.0 if dt == 1 else 0.7
    after = flow.step(rows, t)
    assert isinstance(after, np.ndarray) and after.shape == rows.shape
    np.testing.assert_allclose(flow.step(u, t), after[0], atol=1e-7)
    single = flow.step(torch.tensor(u, dtype=torch.float32), t)
    assert single.dtype == torch.float32 and flow.step(u.astype("f"), t).dtype == np.float32
    np.testing.assert_allclose(single, after[0], atol=1e-4)
    np.testing.assert_allclose(flow.step(rows, t, 2 * dt), flow.step(after, t + dt), atol=1e-4)
    moves = 1e-3 * np.eye(len(u))
    differences = (flow.step(u + moves, t) - flow.step(u - moves, t)).T / 2e-3
    np.testing.assert_allclose(flow.step_jacobian(u, t), differences, atol=2e-3)
    assert flow.step_jacobian(torch.tensor(rows), t).shape == (2, len(u), len(u))
    with pytest.raises(ValueError, match="states"):
        flow.step(np.ones(len(u) + 1))
    if flow.is_map:
        for attempt in (lambda: flow.step(u, dt=1.5 * dt), lambda: flow.rhs(0, u)):
            with pytest.raises(ValueError, match="a map"):
                attempt()


@each_kind
def test_the_system(kind):
    system = dynlearn.make_system(kind.system, u0=kind.u0, dt=kind.dt, **kind.code, **kind.keys)
    u = system.u0[: system.dim].numpy()
    conforms(system, u, kind.dt)
    np.testing.assert_allclose(system.step(u, 2.0), kind.step(u, 2.0), atol=2e-5)
    if kind.exponents:
        steps, k = (3000 if kind.system == "map" else 400), len(kind.exponents)
        found = dynlearn.lyapunov_spectrum(system, u, kind.dt, steps, 50, k)
        np.testing.assert_allclose(found.mean, kind.exponents, atol=0.03)


def arguments_for(kind):
    keys = {"u0": kind.u0, "dt": kind.dt} | kind.keys
    own = (f"system.{key}={value}" for key, value in keys.items())
    return [f"system={kind.system}", *own, *code_overrides({"system": kind.code})]


def is_stepped(kind):
    """Whether its steps are compared, and not its field."""
    return kind.system not in ("scipy", "custom") or kind.learned_as == "map"


def jacobian_error(kind, folder, of_steps):
    """As docs/metrics.md defines it, from differences of the exact equations on their attractor."""
    model, scale = dynlearn.load(folder).double(), np.array(config(folder)["system"]["scale"])
    u = np.array([1.0, 0] if kind is KINDS["complex"] else kind.u0, float)
    true, errors = [], []
    for i in range(1100 if kind.system == "map" else 160):
        t, moves = i * kind.dt, 1e-5 * np.eye(len(u))
        if i >= 100:
            f = partial(kind.step, t=t) if of_steps else partial(kind.exact, t)
            changes = [
                model.space.difference(np.array(f(u + w)), np.array(f(u - w))) for w in moves
            ]
            ours = model.step_jacobian(u, t) if of_steps else model.jacobian(torch.tensor(u), t)
            true.append(np.transpose(changes) / 2e-5 * scale / scale[:, None])
            errors.append(np.asarray(ours) * scale / scale[:, None] - true[-1])
        u = kind.step(u, t)
    return np.linalg.norm(errors) / np.linalg.norm(true)


def with_the_rest_slow(cases, *quick):
    marks = {name: () if name in quick else pytest.mark.slow for name in cases}
    return [pytest.param(case, id=name, marks=marks[name]) for name, case in cases.items()]


@pytest.mark.slow
@pytest.mark.parametrize("kind", with_the_rest_slow(KINDS, "field", "forced stepper", "map"))
def test_the_precise_recipe_learns_the_step(kind):
    calls = 900
    if kind is KINDS["stiff"]:  # from [1, 0, 1] its third variable never moves, and has no scale
        calls, kind = 100_000, replace(kind, u0=[0.8, 0, 0.64])
    keys = ("recipe=precise", "model.width=10", "trainer.max_steps=40", f"system.max_calls={calls}")
    quiet = ("logger=none", "evaluation=none", "hydra.run.dir=run")
    command("train", *arguments_for(kind), *keys, *quiet).succeeds()
    model = dynlearn.load("run")
    system = dynlearn.make_system(kind.system, u0=kind.u0, dt=kind.dt, **kind.code, **kind.keys)
    t, u = 50 * kind.dt, dynlearn.rollout(system, system.u0[: system.dim], 50).states[0, -1].numpy()
    error, change = (model.space.difference(x, kind.step(u, t)) for x in (model.step(u, t), u))
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(change)


@pytest.mark.slow
@each_kind
def test_the_evaluation_passes_a_good_model_and_reports_its_true_error(kind):
    calls = 2000
    if kind is KINDS["stiff"]:
        calls, kind = 150_000, replace(kind, u0=[0.8, 0, 0.64])
    keys = ("recipe=precise", "model.width=10", "trainer.max_steps=80", f"system.max_calls={calls}")
    command("train", *arguments_for(kind), *keys, "logger=none", "hydra.run.dir=run").succeeds()
    true = jacobian_error(kind, "run", is_stepped(kind))
    slack = 5e-4 * (kind.function == "stiff_cycle")  # whose reference is a solver's step
    assert true < 0.01 and metrics("run")["jacobian_error"] == pytest.approx(true, 0.3, slack)
    assert record("run")["verdict"]["outcome"] in PASSES


# Every diagnostic, with no cap, would be over a hundred thousand requests to a server.
LOCAL_KINDS = {name: kind for name, kind in KINDS.items() if name != "umbridge"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", with_the_rest_slow(LOCAL_KINDS, "torch", "forced stepper", "wrapped map")
)
def test_a_model_steps_resumes_evaluates_and_exports(kind, brief_pilot):
    code = code_overrides({"system": kind.code})
    command("train", *SMALL, *arguments_for(kind), "hydra.run.dir=run").succeeds()
    assert config("run")["system"]["learn_as"] == kind.learned_as
    model, before = dynlearn.load("run"), weights("run")
    u = np.linspace(0.2, 0.7, model.dim)
    conforms(model, u, kind.dt)
    spectrum = dynlearn.lyapunov_spectrum(model, u, steps=20, transient=0)
    assert spectrum.exponents.shape == (1, model.dim) and spectrum.exponents.isfinite().all()

    (checkpoint := dynlearn.config.run_folder.folder.RunFolder("run").checkpoint).unlink()
    command("train", "resume=run").is_refused(code[0])
    command("train", "resume=run", *code).succeeds()
    assert weights("run") == before and checkpoint.exists()

    lifted = "system.max_calls=null"
    command("evaluate", "run=run", *code, *BRIEF, lifted, "hydra.run.dir=again").succeeds()
    found, stepped = metrics("again"), is_stepped(kind)
    assert found["jacobian_error"] == pytest.approx(jacobian_error(kind, "run", stepped), rel=0.2)
    assert record("again")["verdict"]["outcome"] not in PASSES  # three steps teach next to nothing
    # Each of these objectives is the one before, and a further term.
    assert found["cross_loss/naive"] < found["cross_loss/jac"] < found["cross_loss/hes"]
    assert len(found["lyapunov/reference"]) == model.dim - (kind is KINDS["stiff"])
    assert (found["small_dt/ratio"] is None) == stepped

    command("export", "run=run").succeeds()
    session = onnxruntime.InferenceSession("run/field.onnx", providers=["CPUExecutionProvider"])
    feed = {"u": u[None].astype("f"), "t": np.float32([0.7])}
    (exported,) = session.run(None, {x.name: feed[x.name] for x in session.get_inputs()})
    expected = model.step(u) if model.is_map else model.rhs(0.7, u)
    np.testing.assert_allclose(exported[0], expected, atol=1e-4)


FEW = ("data.trajectories=2", "data.duration=4", "system.transient=1", "data.batch_size=32")
RING = ("system=lorenz96_single", "system.N=8", *FEW)
ROWS = ("system=data", "system.path=run.csv", "model.width=6")
NETWORK = f"{ROOT}/examples/network.py:build"
RUNS = {
    "mlp, soap": (*FEW, "model.width=8"),
    "mlp, adam": (*FEW, "model.width=8", "optimizer.name=adam", "system=rossler"),
    "mlp, gauss_newton": (*FEW, "model.width=6", "recipe=precise", "data.calls=200"),
    "stencil": (*FEW, "system=lorenz96", "system.K=6", "system.J=2", "data.duration=1"),
    "stencil, precise": (*RING, "recipe=precise", "data.calls=100", "model.width=6"),
    "quadratic": (*RING, "model=quadratic"),
    "semilinear": (*FEW, "model=semilinear", "model.width=8"),
    "products": (*FEW, "model=products", "model.width=8"),
    "spectral": (*FEW, "system=ks", "system.learn=all", "system.points=32", "model.width=6"),
    "custom": (*FEW, "model=custom", f"model.factory={NETWORK}"),
    "catalogue": ("system=dysts", "system.name=Halvorsen", "recipe=precise", "data.calls=300"),
    "path": (
        *("system=stepper", "system.step=tests.zoo:turn", "system.u0=[1,0]", "system.dt=0.3"),
        *("system.observe=[1,0]", "model.noise=none", "system.delays=null", "data.calls=400"),
        "recipe=closure",
    ),
    "conv": (
        "system=kolmogorov",
        "system.points=12",
        "system.mode=2",
        "model=conv",
        "data.calls=200",
    ),
    "lim": (*ROWS[:2], "model=lim"),
    "rows": (*ROWS, "method=naive"),
    "rows, shooting": ROWS,
}


@pytest.mark.slow
@pytest.mark.parametrize("keys", with_the_rest_slow(RUNS, *list(RUNS)[:4], "rows, shooting"))
def test_each_model_sampler_and_optimiser_trains_resumes_and_steps(keys, brief_pilot):
    times = 0.2 * np.arange(300)
    np.savetxt("run.csv", np.c_[times, np.sin(times), np.cos(times)], delimiter=",", header="t,x,y")
    steps = ("trainer.max_steps=12", "trainer.validate_every=2", "trainer.keep=last")
    command(
        "train", *keys, *steps, "logger=none", "evaluation=none", "hydra.run.dir=run"
    ).succeeds()
    code = [key for key in keys if key.startswith(("model.factory", "system.step"))]
    model = dynlearn.load("run", factory=NETWORK if "model=custom" in keys else None).double()
    u = np.sin(2 * np.pi * np.arange(1, model.dim + 1) / model.dim + 0.3)
    conforms(model, u, model.dt)
    if model.learned.trainable:
        losses = np.load("run/results.npz")["history/validation/total"]
        assert min(losses[1:]) < losses[0]
    before = weights("run")
    dynlearn.config.run_folder.folder.RunFolder("run").checkpoint.unlink(missing_ok=True)
    command("train", "resume=run", *code).succeeds()
    assert weights("run") == before


@pytest.mark.slow
def test_every_registered_case_is_among_these():
    runs = [compose(list(keys)) for keys in RUNS.values()]
    assert {x["model"]["name"] for x in runs} >= set(MODELS)
    assert {x["data"]["sampler"] for x in runs} >= set(SAMPLERS)
    assert {x["system"]["kind"] for x in runs} | {x.system for x in KINDS.values()} >= set(SYSTEMS)
    assert {word for name in RUNS for word in name.split(", ")} >= set(OPTIMIZERS)
