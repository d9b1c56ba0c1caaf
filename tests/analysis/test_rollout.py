"""The compiled loop and its gradients, against the same steps in plain PyTorch."""

import copy
import pickle
from itertools import product

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import Notice, make_system, rollout
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.dynamics.tangents import Orbits
from dynlearn.models import make_model
from tests import zoo

RHO = {"rho": (-9.0, 9.0)}


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


def model_of(space, name="mlp", solver="tsit5", width=10, substeps=1, **keys):
    part = make_model(space, name, width=width, depth=2, radius=1, seed=0, **keys).double()
    part.initialise("uniform", torch.Generator().manual_seed(0))
    for i, (key, buffer) in enumerate(part.named_buffers()):
        if buffer.is_floating_point():
            alike = name in ("stencil", "spectral") and space.full == space.dim
            noise = 0.1 * random(*(() if alike else buffer.shape), seed=i)
            if key.endswith("form"):
                noise = noise + noise.transpose(0, 1)
            if key != "limits":
                buffer.copy_(noise + key.endswith("scale"))
    model = Surrogate(None, part, space).requires_grad_(False)
    model.integrator = Integrator(solver, 0.05, substeps)
    model.fixed = dict.fromkeys(space.parameters, 0.5)
    return model


def two_scale_model():
    model = make_system("lorenz96", K=5, J=2, c=1).surrogate(model_of(Space.of(5), "stencil").part)
    model.integrator = Integrator("rk4", 0.01)
    return model


COMPILED = {
    "mlp": lambda: model_of(Space.of(3)),
    "wider than a line": lambda: model_of(Space.of(2), width=37, solver="rk4", substeps=2),
    "map": lambda: model_of(Space.of(3), solver="increment"),
    "embedded": lambda: model_of(Space.of(3, angles=(1,), period=0.7, parameters=RHO)),
    "kinked": lambda: model_of(Space.of(3), kinks=[[0, -0.3], [0, 0.4], [2, 0]]),
    "kinked and embedded": lambda: model_of(Space.of(3, angles=(0,), period=0.7), kinks=[[2, 0.1]]),
    "quadratic": lambda: model_of(Space.of(3), "quadratic"),
    "embedded quadratic": lambda: model_of(Space.of(2, angles=(0,), parameters=RHO), "quadratic"),
    "stencil": lambda: model_of(Space.of(7), "stencil"),
    "forced ring": lambda: model_of(Space.of(4, period=0.7, parameters=RHO), "stencil"),
    "lorenz63": lambda: make_system("lorenz63"),
    "rossler": lambda: make_system("rossler"),
    "lorenz96_single": lambda: make_system("lorenz96_single", N=6),
    "delayed": lambda: model_of(Space.of(6), solver="increment", delays=3, dt=0.05),
    "with a known part": two_scale_model,
}
STEPPED = {
    "spectral": lambda: model_of(Space.of(8), "spectral", "etdrk4", keeps_mean=True),
    "custom": lambda: model_of(
        Space.of(2, period=0.7, parameters=RHO), "custom", factory=lambda d: torch.nn.Linear(d, d)
    ),
    "lorenz96": lambda: make_system("lorenz96", K=5, J=4),
}
MODELS = COMPILED | STEPPED


def plain_flow(model):
    if model.integrator.solver == "etdrk4":
        return Flow(model, model.integrator, model.space)
    return Flow(FunctionField(model.forward), model.integrator, model.space)


def plain_rollout(model, u0, steps, t0=0.0, rho=None):
    flow, states = plain_flow(model), [u0]
    for step in range(steps):
        full = model.space.extend(
            states[-1], t0 + step * flow.dt, None if rho is None else rho[:, step, None]
        )
        states.append(flow.advance(full[:, None])[:, 0, : model.dim])
    return torch.stack(states, 1)


def close(actual, expected, tolerance=1e-11):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("batch", [1, 19])
@pytest.mark.parametrize("name", MODELS)
def test_states_and_gradients_are_those_of_plain_steps(name, batch, monkeypatch):
    for module in ("runner", "adjoint"):  # several stretches
        monkeypatch.setattr(f"dynlearn.analysis.{module}.STRETCH_NUMBERS", 300)
    model = MODELS[name]()
    assert (model.loop(np.dtype(float)) is not None) == (name in COMPILED)
    u0, rho = random(batch, model.dim).requires_grad_(), random(batch, 7, seed=1).requires_grad_()
    given = dict.fromkeys(model.space.parameters, rho)
    expected = plain_rollout(model, u0, 7, 2.0, rho)[:, ::3]
    with torch.no_grad():
        run = rollout(model, u0, 7, every=3, t0=2.0, parameters=given)
        single = rollout(model, u0.float(), 7, every=3, t0=2.0, parameters=given).states
    close(run.states, expected)
    close(single, expected.float(), 1e-4)
    close(run.times, 2 + model.dt * torch.tensor([0, 3, 6.0]).double())
    assert not run.failed.any() and not run.outside.any()
    found = rollout(model, u0, 7, every=3, t0=2.0, parameters=given).states
    weights, inputs = random(*found.shape, seed=2), [u0, *given.values()]
    close(*(torch.autograd.grad(x, inputs, weights) for x in (found, expected)), 1e-9)


@pytest.mark.parametrize("name", COMPILED)
def test_step_and_rhs_on_arrays_are_those_on_tensors(name):
    model = COMPILED[name]()
    for u in (
        random(model.dim),
        random(2, 5, model.dim),
        random(model.dim, 6).T,
        random(0, model.dim),
    ):
        if len(u):
            close(torch.from_numpy(model.step(u.numpy(), 0.3, 0.1)), model.step(u, 0.3, 0.1))
        if not model.is_map:
            close(torch.from_numpy(model.rhs(0.3, u.numpy())), model(0.3, u))


@pytest.mark.parametrize(
    ("name", "batch"),
    [*product(["mlp", "embedded", "quadratic", "delayed"], [1, 19]), ("stencil", 70)],
)
def test_orbits_and_their_tangents_are_those_of_plain_steps(name, batch):
    model = COMPILED[name]()
    u0, k = random(batch, model.space.full), 1 if name == "stencil" else 2
    fast, slow = Orbits(model.flow_over(None, u0), u0, k), Orbits(plain_flow(model), u0, k)
    assert fast._loop is not None and slow._loop is None
    close(fast.run(7, 2), slow.run(7, 2))
    close(fast.z, slow.z)


def test_a_kept_loop_follows_every_change_to_its_model():
    model, u = COMPILED["mlp"]().float(), random(3)
    network = model.learned.network
    changes = [
        lambda: network.weights[0].mul_(2),
        lambda: network.weights[1].data.mul_(2),
        lambda: network.input_scale.numpy().fill(3),
        lambda: model.double(),
        lambda: setattr(network.biases[0], "data", random(10)),
        lambda: network.biases.__setitem__(1, torch.nn.Parameter(random(10), False)),
        lambda: model.load_state_dict(COMPILED["mlp"]().state_dict(), assign=True),
        lambda: setattr(model, "integrator", Integrator("rk4", 0.2)),
        lambda: setattr(model, "part", COMPILED["quadratic"]().part),
    ]
    for change in changes:
        model.step(u.numpy()), model.rhs(0, u.numpy())
        change()
        close(torch.from_numpy(model.step(u.numpy())), model.step(u), 1e-7)
        close(torch.from_numpy(model.rhs(0, u.numpy())), model(u))
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.learned.form.mul_(2)
        close(torch.from_numpy(twin.step(u.numpy())), twin.step(u))
        assert (twin.step(u.numpy()) != model.step(u.numpy())).all()


@pytest.mark.parametrize("batch", [2, 45])
def test_threads_change_no_bit(batch, monkeypatch):
    monkeypatch.setattr("dynlearn.analysis.runner.THREAD_COST", 1)
    monkeypatch.setattr("dynlearn.analysis.runner.STRETCH_COST", 1e6)
    model, runs = COMPILED["embedded"](), []
    model.region = torch.tensor([[-2.0] * 3, [2.0] * 3])
    for threads in (1, 3):
        with limit_threads(threads):
            runs.append(rollout(model, random(batch, 3), 30, parameters={"rho": random(batch, 30)}))
    assert all(map(torch.equal, *runs))


@pytest.mark.parametrize("name", ["embedded quadratic", "lorenz63", "lorenz96"])
def test_a_member_that_diverges_disturbs_no_other(name):
    model = MODELS[name]()
    u0, rho = random(6, model.dim), torch.tensor(0.3, requires_grad=True)
    given = dict.fromkeys(model.space.parameters, rho)
    calm = rollout(model, u0, 9, every=4, parameters=given).states
    u0[1] *= 1e40
    u0[3, 0] = torch.nan
    run = rollout(model, u0.requires_grad_(), 9, every=4, parameters=given)
    assert run.failed.tolist() == [False, True, False, True, False, False]
    assert run.states[run.failed, 1:].isnan().all()
    assert torch.equal(run.states[~run.failed], calm[~run.failed])
    gradients = torch.autograd.grad(run.states.square()[~run.failed].sum(), [u0, *given.values()])
    assert all(x.isfinite().all() for x in gradients)


@pytest.mark.parametrize("compiled", [True, False])
def test_outside_sees_the_steps_that_are_not_kept_and_no_angle(compiled, monkeypatch):
    model = COMPILED["embedded"]()
    if not compiled:
        monkeypatch.setattr(model, "formula", lambda: None)
    u0 = 0.01 * random(12, 3)
    paths = rollout(model, u0, 9).states[..., 2]
    edge = paths.abs().amax(1).sort().values[5:7].mean()
    model.region = torch.tensor([[-9, 5, -edge], [9, 6, edge]]).double()
    assert torch.equal(rollout(model, u0, 9, every=20).outside, paths.abs().amax(1) > edge)
    assert rollout(model, [0, 0, 1], 0).outside.all()


def test_parameters_by_default_by_number_and_by_member():
    model, u0 = COMPILED["embedded"](), random(4, 3)
    expected = plain_rollout(model, u0, 4, rho=torch.full((4, 4), 0.5))
    for given in (None, {"rho": 0.5}, {"rho": [0.5] * 4}):
        close(rollout(model, u0, 4, parameters=given).states, expected)
    for rho in (random(), random(4)):
        assert torch.autograd.gradcheck(
            lambda x: rollout(model, u0, 2, parameters={"rho": x}).states, rho.requires_grad_()
        )
    with pytest.warns(Notice, match="rho=10 is outside"):
        rollout(model, u0, 4, parameters={"rho": [0, 1, 2, 10]})
    model.fixed = {}
    with pytest.raises(ValueError, match="rho is varied, and has no value"):
        rollout(model, u0, 4)


def test_a_late_forcing_keeps_its_phase_in_float32():
    model, u0 = COMPILED["embedded"](), random(1, 3)
    close(rollout(model, u0.float(), 9, t0=7e7).states, rollout(model, u0, 9).states.float(), 1e-5)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("scipy", {"field": zoo.forced, "period": 5, "dt": 0.1}),
        ("custom", {"field": zoo.torch_cycle, "dt": 0.1}),
        ("stepper", {"step": zoo.forced_step, "period": 5, "dt": 0.1}),
        ("map", {"step": zoo.henon}),
        ("scipy", {"field": zoo.stiff_cycle, "dt": 0.1, "u0": [1, 0, 1]}),
    ],
)
def test_the_users_own_code_and_its_gradients(kind, keys):
    system = make_system(kind, **{"u0": [0.5, 0.1]} | keys)
    u0 = system.u0[: system.dim].clone().requires_grad_()
    u, jacobian = u0.detach().numpy(), np.eye(system.dim)
    for t in 1 + system.dt * np.arange(3):
        u, jacobian = system.step(u, t), system.step_jacobian(u, t) @ jacobian
    last = dynlearn.rollout(system, u0, 3, t0=1).states[0, -1]
    np.testing.assert_allclose(last.detach(), u, atol=1e-5)
    np.testing.assert_allclose(torch.autograd.grad(last[0], u0)[0], jacobian[0], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": zoo.lorenz}, "fit, load or make_system"),
        ({"u0": np.ones((2, 4))}, r"\[batch, 3\]"),
        ({"u0": np.ones((0, 3))}, "one or more"),
        ({"u0": "abc"}, "u0 must be"),
        ({"steps": 2.5}, "steps=2.5"),
        ({"steps": -1}, "steps=-1"),
        ({"every": 0}, "every=0"),
        ({"dt": -1}, "dt=-1"),
        ({"t0": np.nan}, "t0=nan"),
        ({"steps": 10**15}, r"GB.*every=\d+"),
        ({"parameters": [1]}, "map names to values"),
        ({"parameters": {"sigma": 1}}, "'sigma'.*rho"),
        ({"parameters": {"rho": np.ones(5)}}, r"\[2, 5\]"),
        ({"parameters": {"rho": [1, np.nan]}}, "NaN"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        rollout(**{"model": COMPILED["embedded"](), "u0": np.ones((2, 3)), "steps": 5} | change)
