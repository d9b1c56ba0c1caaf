from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn
from benchmarks.training import build, trained
from dynlearn.systems.simulators.code import load_function
from tests.helpers import SMALL_EVALUATION, TINY, command, config, metrics, record, train, weights

SOURCE = """
import math
import numpy as np

def cycle(t, u):
    x, y = u
    return [y, (1 - x * x) * y - x]

def jac(t, u):
    return [[0, 1], [-2 * u[0] * u[1] - 1, 1 - u[0] ** 2]]

def tangent(t, u, w):
    return np.array(jac(t, u)) @ w

def transposed(t, u):
    return np.transpose(jac(t, u))

SCALE, SHIFT = np.array([1e5, 1e-3]), np.array([0, 7.0])

def in_other_units(t, v):
    return SCALE * np.array(cycle(t, (v - SHIFT) / SCALE)) / 3600

def spiral(t, u):
    return [-0.3 * u[0] - u[1], u[0] - 0.3 * u[1]]

def bounded(t, u):
    math.sqrt(2.1 - abs(u[0]))
    return cycle(t, u)

def counted(t, u):
    counted.calls += 1
    return cycle(t, u)

counted.calls = 0

def forced(t, u):
    return [u[1], (1 - u[0] ** 2) * u[1] - u[0] + math.sin(t)]

def explodes(t, u):
    return [u[0] ** 2, 1]

def short(t, u):
    return [1]

def raises(t, u):
    return 1 / 0

def field(u):
    return u.flip(-1) * u.new_tensor([-1, 1]) + u * (1 - (u * u).sum(-1, keepdim=True))

def known(u):
    return u

def detached(u):
    return field(u.detach()) + 0 * u
"""


@pytest.fixture(autouse=True)
def simulator(own_directory):
    Path("sim.py").write_text(SOURCE)


def black_box(name, u0="[1,0]", dt=0.1):
    return ("system=scipy", f"system.field=sim.py:{name}", f"system.u0={u0}", f"system.dt={dt}")


CUSTOM = (
    "system=custom",
    "system.field=sim.py:field",
    "system.u0=[1,0]",
    "system.dt=0.1",
    "system.max_calls=20000",
)
MODEST = ("model.width=16", "model.depth=2", "data.batch_size=64", "data.pool=1024", "logger=none")
BRIEF = (
    "data.trajectories=2",
    "evaluation.members=2",
    "evaluation.heldout=64",
    "system.max_calls=300000",
)


@pytest.mark.parametrize("given", [{}, {"jac": "sim.py:jac"}, {"tangent": "sim.py:tangent"}])
def test_black_box_derivatives(given):
    system = dynlearn.make_system("scipy", field="sim.py:cycle", u0=[1, 0], **given)
    u = torch.tensor([[0.5, 2.0]], dtype=torch.float64)
    np.testing.assert_allclose(system.jacobian(u)[0], [[0, 1], [-3, 0.75]], atol=1e-8)
    np.testing.assert_allclose(system.hessian(u)[0, 1], [[-4, -1], [-1, 0]], atol=1e-6)


@pytest.mark.slow
def test_units_offsets_and_the_unit_of_time_do_not_matter(brief_pilot):
    systems = black_box("cycle"), black_box("in_other_units", "[1e5,7]", 360)
    plain, other = (trained(*x, *MODEST, *BRIEF, "trainer.max_steps=700") for x in systems)
    first, second = plain.settings.system, other.settings.system
    assert second.time_scale == pytest.approx(3600 * first.time_scale, rel=0.03)
    assert second.scale == pytest.approx(np.multiply(first.scale, [1e5, 1e-3]), rel=0.03)
    losses = [module.last_terms["mcjac"].item() for module in (plain, other)]
    assert losses[0] < 0.02 and 1 / 3 < losses[1] / losses[0] < 3


@pytest.mark.parametrize(
    ("name", "regime"), [("cycle", "a limit cycle"), ("spiral", "a fixed point")]
)
@pytest.mark.slow
def test_the_verdict_names_the_attractor(name, regime):
    outcome = command(
        "train",
        *black_box(name),
        *("model.width=12", "logger=none", "evaluation.members=2", "evaluation.heldout=64"),
        *("evaluation.duration=150", "evaluation.transient=10"),
        "hydra.run.dir=run",
    )
    assert regime in outcome.succeeds().out and metrics("run")["failures/total"] == 0
    assert record("run")["verdict"]["outcome"] == "kept"
    assert "auto" not in {
        *map(str, config("run")["system"].values()),
        config("run")["method"]["eta"],
    }


@pytest.mark.slow
def test_calls_are_counted_and_capped():
    arguments = (
        *black_box("counted"),
        "system.max_calls=60000",
        "trainer.max_steps=5",
        "logger=none",
    )
    command("train", *arguments, "hydra.run.dir=run").succeeds()
    assert (
        load_function("counted", "sim.py:counted").calls
        == metrics("run")["simulator/calls"]
        <= 60_000
    )
    command("train", *arguments, "system.max_calls=5000").is_refused("system.max_calls")


@pytest.mark.slow
def test_perturbations_that_leave_the_domain_are_counted_and_too_many_fail(brief_pilot):
    found = metrics(
        train(*black_box("bounded"), "data.duration=20", "data.pool=256", "method.eta=0.3")
    )
    assert 0 < found["perturbations/dropped"] < found["perturbations/drawn"] / 2
    outcome = command("train", *TINY, *black_box("bounded"), "method.eta=9", "hydra.run.dir=wide")
    outcome.is_refused("method.eta=9")
    assert record("wide")["status"] == "failed"


def test_only_what_the_known_part_leaves_is_learned():
    module = build(*TINY, *CUSTOM, "system.known=sim.py:known")
    u, system = torch.tensor([[0.6, 0.8]]).double(), module.run.system
    np.testing.assert_allclose(system.target(u), [[-1.4, -0.2]], atol=1e-7)
    torch.testing.assert_close(module.model(u), module.model.part(u) + u)


@pytest.mark.slow
def test_a_run_folder_never_imports_the_users_code():
    folder = train(*CUSTOM, "system.known=sim.py:known")
    before, code = weights(folder), ("system.field=sim.py:field", "system.known=sim.py:known")
    Path("sim.py").write_text("open('imported', 'w').close()\n" + SOURCE)
    for application, key in (("train", "resume"), ("evaluate", "run"), ("export", "run")):
        command(application, f"{key}=run").is_refused("system.known=sim.py:known")
    assert not Path("imported").exists()
    (folder / "checkpoints/last.ckpt").unlink()
    command("train", "resume=run", *code).succeeds()
    command("evaluate", "run=run", *code, *SMALL_EVALUATION).succeeds()
    assert weights(folder) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((*CUSTOM, "system.field=other.py:f"), ["no Python file other.py"]),
        (black_box("absent"), ["has no absent", "cycle"]),
        (black_box("field"), ["must take (t, u)", "system=custom"]),
        ((*CUSTOM, "system.field=sim.py:cycle"), ["system=scipy"]),
        ((*CUSTOM, "system.field=sim.py:detached"), ["detached"]),
        (black_box("short"), ["returned shape [1]"]),
        (black_box("raises"), ["sim.py, line", "ZeroDivisionError"]),
        (black_box("forced"), ["depends on t", "system.period"]),
        (black_box("explodes"), ["blows up", "system.u0"]),
        (black_box("cycle", "[0,0]"), ["equilibrium"]),
        (
            (*black_box("cycle"), "system.jac=sim.py:transposed"),
            ["system.jac", "finite differences"],
        ),
        (black_box("cycle")[:3], ["system.dt is missing"]),
        (("system=dysts", "system.name=Chuaa"), ["Near it: Chua"]),
        (("system=dysts", "system.name=MackeyGlass"), ["delay equation"]),
        (("system=dysts", "system.name=Torus"), ["not autonomous"]),
        (("system=data", "system.path=run.csv", "method=mcjac"), ["method=naive"]),
        (("system=data", "system.path=run.csv", "model=stencil"), ["needs model=mlp"]),
        (("method=shooting",), ["system=data"]),
    ],
)
def test_mistakes_are_named_before_training(arguments, words):
    command("train", *arguments).is_refused(*words)
    assert Path("outputs").exists() == any(Path().glob("outputs/**/answers/*.npy"))


@pytest.mark.slow
def test_a_dysts_flow_is_the_catalogues():
    u = torch.tensor([[1.0, 2, 3], [-4, 5, 30]], dtype=torch.float64)
    ours, theirs = (
        dynlearn.make_system("lorenz63", beta=2.667),
        dynlearn.make_system("dysts", name="Lorenz"),
    )
    torch.testing.assert_close(theirs(u), ours(u))
    assert weights(train("system=dysts", "system.name=Lorenz", "system.max_calls=30000"))


def write_cycle(path, rows):
    times = 0.05 * np.arange(rows)
    states = solve_ivp(
        lambda t, u: [u[1], (1 - u[0] ** 2) * u[1] - u[0]],
        (0, times[-1]),
        [2, 0],
        t_eval=times,
        rtol=1e-9,
    )
    np.savetxt(path, np.c_[times, states.y.T], delimiter=",", header="t,<script>$x,v", comments="")


@pytest.mark.slow
@pytest.mark.renders
def test_training_on_a_file_reports_null_for_what_needs_a_field():
    write_cycle("run.csv", 3000)
    folder = train(
        "system=data",
        "system.path=run.csv",
        "method=naive",
        "trainer.max_steps=400",
        "model.width=24",
        "data.batch_size=64",
        *SMALL_EVALUATION,
        "evaluation=paper",
        "evaluation.duration=40",
        "evaluation.capture.states=4",
    )
    found = metrics(folder)
    assert found["heldout/data"] < 1e-5 and found["w1/pooled"] < 0.2
    assert record(folder)["verdict"]["outcome"] == "unknown"  # six oscillations are too few
    assert found["heldout/jac"] is found["lyapunov/reference"] is found["jacobian_error"] is None
    assert "<script>" not in (folder / "report.html").read_text()
    Path("run.csv").unlink()
    np.testing.assert_allclose(dynlearn.load(folder)([[2.0, 0]]), [[0, -2]], atol=0.2)


def test_too_few_rows():
    write_cycle("run.csv", 20)
    command("train", "system=data", "system.path=run.csv", "method=naive").is_refused(
        "too few rows"
    )
