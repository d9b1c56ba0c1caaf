"""Programs and run folders of each release, which every later release must serve."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from dynlearn.diagnostics.ensemble import Plan, run_ensemble
from dynlearn.diagnostics.workers import Workers
from dynlearn.numerics.fields import FunctionField
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.tangents import TangentFlow
from scipy.integrate import solve_ivp
from torchdiffeq import odeint

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.losses import Method, Objective
from dynlearn.systems.base import System
from tests.helpers import ROOT, SMALL_EVALUATION, command, record, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice", "ignore::DeprecationWarning")
CODE = {
    "user": ("system.field=sim.py:cycle", "system.known=sim.py:known"),
    "interrupted": ("system.field=sim.py:cycle",),
}


@pytest.fixture
def expected():
    shutil.copytree(ROOT / "tests/fixtures/released", ".", dirs_exist_ok=True)
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("name", ["stencil", "ks", "user"])
def test_a_finished_run_opens_whole(name, expected):
    known, before = {"known": "sim.py:known"} if name == "user" else {}, weights(name)
    found = dynlearn.load(name, **known)(expected[name]["u"])
    np.testing.assert_allclose(found, expected[name]["du_dt"], rtol=1e-9, atol=1e-12)
    command("evaluate", f"run={name}", *CODE.get(name, ()), *SMALL_EVALUATION).succeeds()
    Path(name, "model.safetensors").unlink()
    command("train", f"resume={name}", *CODE.get(name, ())).succeeds()
    assert weights(name) == before


def test_an_interrupted_run_ends_where_the_release_would_have(expected):
    assert "3 finished" in command("compare", "runs=.").succeeds().out
    command("train", "resume=interrupted", *CODE["interrupted"]).succeeds()
    found = dynlearn.load("interrupted")(expected["interrupted"]["u"])
    np.testing.assert_allclose(found, expected["interrupted"]["du_dt"], rtol=1e-4)
    assert record("interrupted")["status"] == "finished"


def lorenz(u):
    x, y, z = u.unbind(-1)
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


def test_a_program_through_each_public_function():
    small = {"data.duration": 2, "data.trajectories": 2, "model.width": 8, "evaluation": "none"}
    field = dynlearn.fit("lorenz63", None, 0.01, "mcjac", 0, steps=3, overrides=small, folder="run")
    loaded, system = dynlearn.load("run").double(), dynlearn.make_system("lorenz63", rho=28)
    u = torch.tensor([[-5.8, -8.2, 19.5]], dtype=torch.float64)
    assert isinstance(field, torch.nn.Module) and field.record.config["seed"] == 0
    assert field.record.verdict["outcome"] == "unknown" and "time/train" in field.record.metrics
    assert "part.network.weights.0" in loaded.state_dict() and loaded.dim == system.dim == 3
    torch.testing.assert_close(loaded(u), field(u))
    torch.testing.assert_close(system(0.0, u), lorenz(u))
    assert loaded.jacobian(u).shape == (1, 3, 3) and system.hessian(u).norm() == pytest.approx(2)
    ours = odeint(system, u, torch.linspace(0, 0.2, 5))[:, 0]
    theirs = solve_ivp(system.rhs, (0, 0.2), u[0], t_eval=np.linspace(0, 0.2, 5), rtol=1e-9).y.T
    assert dynlearn.wasserstein(ours, theirs) < 1e-4
    spectrum = dynlearn.lyapunov_spectrum(system, u, 0.01, 500, 10, 3, solver="rk4", substeps=2)
    assert float(spectrum.exponents.sum()) == pytest.approx(-41 / 3, abs=1e-3)
    assert dynlearn.mcjac_loss(system, lorenz, u, 1.0, 2, torch.Generator()) < 1e-20
    Path("run.csv").write_text("t,x\n0,1\n0.5,2\n1,4\n")
    read = dynlearn.read_trajectories("run.csv")
    assert read.dt == 0.5 and read.states[0].tolist() == [[1], [2], [4]]


def test_a_field_beside_an_integrator():
    system, integrator = System(FunctionField(lambda u: -u), 2), Integrator("rk4", 0.01)
    u = torch.ones(2, 2, dtype=torch.float64)
    growth = TangentFlow(system, u, integrator, 2).run(100)[1]
    plan = Plan(integrator, 0, 100, 1, np.array([[0.0, 0], [1, 1]]))
    np.testing.assert_allclose(growth, -1, atol=1e-6)
    np.testing.assert_allclose(run_ensemble(system, u, plan, Workers()).exponents, -1, atol=1e-6)
    model = system.surrogate(FunctionField(lambda u: u))
    objective = Objective(system, model, integrator, Method(alpha_jac=1), 1)
    assert objective.terms(objective.targets(u, torch.Generator()))["jac"] == pytest.approx(2)


def test_overrides_of_tables():
    config = compose(
        ["system=rossler", "tables.methods.mcjac.eta=3", "tables.models.mlp.width=7"]
        + ["tables.evaluation.quick.members=5", "tables.init=he", "tables.noise=sobol"]
    )
    assert (config["method"]["eta"], config["method"]["noise"]) == (3, "sobol")
    assert (config["model"]["width"], config["model"]["init"]) == (7, "he")
    assert config["evaluation"]["members"] == 5


def test_a_run_of_format_2_opens_with_its_answers():
    shutil.copytree(ROOT / "tests/fixtures/format2", ".", dirs_exist_ok=True)
    shutil.copy(ROOT / "tests/fixtures/released/sim.py", ".")
    expected, before = json.loads(Path("expected.json").read_text()), weights("precise")
    assert record("precise")["format"] == 2
    found = dynlearn.load("precise")(expected["u"])
    np.testing.assert_allclose(found, expected["du_dt"], rtol=1e-9)
    Path("precise/model.safetensors").unlink()
    command("train", "resume=precise", *CODE["interrupted"]).succeeds()
    assert weights("precise") == before
    assert record("precise")["metrics"]["simulator/calls"] <= 50
