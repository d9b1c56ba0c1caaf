"""Derivatives along a path: each view's products are those of its own step, and train a model."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.tree import updated
from dynlearn.losses import Method
from dynlearn.sampling.exploration import read_exploration, write_exploration
from dynlearn.sampling.pipeline.build import build_system
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.systems.observed import Observed
from dynlearn.systems.view_derivatives import ViewedJacobian

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SITES, DT = 16, 0.05
START = 8 + np.cos(np.arange(SITES) ** 2)
MIXING = np.random.default_rng(0).standard_normal((3, SITES)) / 4


def rates(u, F=8.0):
    return (np.roll(u, -1, -1) - np.roll(u, 2, -1)) * np.roll(u, 1, -1) - u + F


def step(u, F=8.0):
    first = rates(u, F)
    second = rates(u + DT / 2 * first, F)
    third = rates(u + DT / 2 * second, F)
    return u + DT / 6 * (first + 2 * second + 2 * third + rates(u + DT * third, F))


def jacobian(t, u, F=8.0):
    """Exact, by a complex step."""
    return step(u + 1e-30j * np.eye(SITES), F).imag.T / 1e-30


DERIVATIVES = {
    "tangent": lambda t, u, w, F=8.0: jacobian(t, u, F) @ w,
    "adjoint": lambda t, u, w, F=8.0: w @ jacobian(t, u, F),
    "jac": jacobian,
}
GRID = {"system.grid": ["periodic"], "model": "conv"}
VIEWS = {
    "grid": GRID,
    "coarse": GRID | {"system.coarsen": 2},
    "modes": {"system.reduce": 5},
    "part": {"system.observe": [0, 1, 2, 5], "system.delays": None},
}


def prepared(keys, source=None, **code):
    keys = {"system.u0": START.tolist(), "system.dt": DT, "data.calls": 560} | keys
    groups = [f"{key}={keys.pop(key)}" for key in ("method", "model") if key in keys]
    config = updated(compose(["system=stepper", *groups], keys), keys)
    code = {"step": step} | code | ({source: DERIVATIVES[source]} if source else {})
    return prepare(config, system=build_system(config, code))


def seen_jacobians(run, hidden):
    """Of the view's matrices, which are read off its functions, and the exact Jacobian."""
    view, size = run.system.view, run.system.columns
    observe = (view.observed(np.eye(SITES)) - view.observed(np.zeros((1, SITES)))).T
    nothing = np.zeros((size, SITES))
    lift = (view.lifted(np.eye(size), nothing) - view.lifted(nothing[:, :size], nothing)).T
    return np.array([observe @ jacobian(0, u) @ lift for u in hidden])


@pytest.mark.parametrize("source", [None, *DERIVATIVES])
@pytest.mark.parametrize(
    "view", [pytest.param(x, marks=[pytest.mark.slow] * (x != "modes")) for x in VIEWS]
)
def test_the_samples_are_products_with_the_jacobian_of_the_viewed_step(view, source):
    asked = []

    def noting(u):
        asked.extend([u.copy(), step(u)])
        return step(u)

    run = prepared(VIEWS[view] | {"method": "jac"}, source, step=noting)
    found = {
        key: x[:20, 0].numpy()
        for key, x in run.sampler.exploration.samples.items()
        if "nominal/" in key
    }
    seen = run.system.view.observed(np.array(asked))
    nearest = np.linalg.norm(found["nominal/states"][:, None] - seen, axis=2).argmin(1)
    exact, w = seen_jacobians(run, np.array(asked)[nearest]), found["nominal/directions"]
    if source == "adjoint":
        np.testing.assert_allclose(found["nominal/reactions"], w @ exact, atol=1e-6)
    else:
        np.testing.assert_allclose(found["nominal/actions"], w @ exact.swapaxes(1, 2), atol=1e-6)
    assert run.problem.calls_asked <= 560


@pytest.mark.slow
def test_a_function_of_the_state_is_differentiated_at_both_ends():
    def observe(u):
        return np.sinh(u[:3] / 4)

    def lift(x, u):
        return np.r_[4 * np.arcsinh(x), u[3:]]

    run = prepared({"method": "jac", "system.delays": None}, "tangent", observe=observe, lift=lift)
    u, w = run.sampler.exploration.states[:1].numpy(), np.eye(3)[None]
    exact = np.cosh(step(u[0])[:3, None] / 4) * jacobian(0, u[0])[:3, :3] / np.cosh(u[0, :3] / 4)
    found = ViewedJacobian(run.system, run.system.full).actions(u, w)[0]
    np.testing.assert_allclose(found, exact.T, atol=1e-5)


@pytest.mark.slow
def test_a_field_carries_its_tangents_through_the_solver():
    matrix = np.array([[0, 1, 0.5], [-1, 0, 0], [0.3, 0, -2]])
    full = dynlearn.make_system("scipy", field=lambda t, u: matrix @ u, u0=[1, 0, 1], dt=0.5)
    found = ViewedJacobian(Observed(full, [0, 2], None, {}), full)
    actions = found.actions(np.ones((1, 3)), np.eye(2)[None])[0]
    np.testing.assert_allclose(actions.T, expm(0.5 * matrix)[::2, ::2], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["tangent", "adjoint"])
@pytest.mark.parametrize("view", ["grid", "modes", "part"])
def test_the_loss_is_that_of_the_models_own_jacobian(view, source):
    run = prepared(VIEWS[view], source)
    model = run.new_model()
    objective = run.objective(model, Method(alpha_mcjac=1))
    batch = run.sampler.validation_batch(objective)
    states, w = batch["perturbed/states"][:, 0], batch["perturbed/directions"][:, 0]
    moves = 1e-2 * torch.eye(model.dim).to(states)
    with torch.no_grad():
        ahead, behind = (model.step(states[:, None] + x) for x in (moves, -moves))
    transposed = (ahead - behind) / 2e-2
    if source == "tangent":
        errors = (w @ transposed - batch["perturbed/actions"][:, 0]) / run.scale
    else:
        errors = (w @ transposed.mT - batch["perturbed/reactions"][:, 0]) * run.scale
    expected = (errors * run.settings.system.time_scale / DT).square().mean()
    assert objective.terms(batch)["mcjac"].item() == pytest.approx(expected.item(), rel=1e-3)


def fitted(keys, steps=3):
    keys = {"system": "stepper", "data.calls": 560, "evaluation": "none"} | keys
    return dynlearn.fit(step, START, DT, steps=steps, overrides=keys, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        *VIEWS.values(),
        VIEWS["coarse"] | {"system.baseline": lambda u: 0.95 * u},
        VIEWS["modes"] | {"system.vary": {"F": [7.5, 8.5]}, "data.calls": 1500},
        VIEWS["grid"] | {"system.vary": {"F": [7.5, 8.5]}, "data.calls": 1500},
    ],
    ids=[*VIEWS, "baseline", "varied modes", "varied grid"],
)
@pytest.mark.parametrize("source", ["tangent", "adjoint"])
def test_each_view_trains_by_mcjac(keys, source):
    asked = {f"system.{source}": DERIVATIVES[source], "method.alpha_mcjac": 1}
    assert "mcjac" in fitted(keys | asked).record.metrics["training/terms"]


@pytest.mark.slow
def test_a_resumed_run_has_the_derivatives_of_its_folder():
    run = prepared(VIEWS["modes"], "tangent")
    folder = RunFolder(Path("run"))
    folder.path.mkdir()
    write_exploration(folder, run.sampler.exploration)
    code = {"step": step, "tangent": DERIVATIVES["tangent"]}
    system = build_system(run.settings, code)
    again = prepare(run.settings, system=system, earlier=read_exploration(folder))
    batches = [x.sampler.validation_batch(x.objective(x.new_model())) for x in (run, again)]
    assert torch.equal(*(x["perturbed/actions"] for x in batches))
    assert again.problem.calls_asked < 50


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"system.observe": [0, 1], "method": "hes"}, "no Hessians"),
        ({"system.observe": [0, 1], "system.delays": 2, "method": "jac"}, "no past"),
        ({"system.observe": lambda u: MIXING @ u, "method": "jac"}, "system.lift"),
        ({"system.reduce": 4, "model": "lim", "method": "jac"}, "own variance"),
    ],
)
def test_what_has_no_jacobian_is_refused_with_the_reason(keys, reason):
    with pytest.raises(ValueError, match=reason):
        fitted(keys)
