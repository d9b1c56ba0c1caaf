import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.func import hessian, jacfwd, vmap

import dynlearn
from dynlearn import make_system
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.integrator import Integrator
from dynlearn.losses import Method, Objective
from dynlearn.losses.method import draw_noise
from dynlearn.models.mlp import MLP
from dynlearn.models.stencil import StencilNetwork
from dynlearn.systems.base import System

EVERY_TERM = Method(0.3, alpha_mc=2, alpha_mcjac=3, alpha_jac=5, alpha_hes=7, alpha_mches=11)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def with_network(system, field):
    field.network.initialise("he", seeded())
    return system, system.surrogate(field.double())


def terms(system, model, method, starts, m=1, dt=1e-3, seed=0):
    objective = Objective(system, model, Integrator("tsit5", dt), method, m)
    batch = objective.targets(starts, seeded(seed))
    return objective.terms(batch), batch, objective


def transcribed(system, model, starts, m, dt):
    """The paper's three sums over one branch, as means, by SciPy and torch.func."""
    n, times = system.space.compared, dt * np.arange(m + 1)

    def flow(field):
        solve = (
            solve_ivp(field.rhs, (0, m * dt), u, t_eval=times, rtol=1e-12, atol=1e-12)
            for u in starts.numpy()
        )
        return torch.tensor(np.array([solution.y.T for solution in solve]))

    def gap(u):
        return (model.forward(u) - system.forward(u))[:n]

    true = flow(system)
    states = true.flatten(0, 1)
    errors = [(flow(model) - true)[..., :n], vmap(jacfwd(gap))(states)[..., :n]]
    errors.append(vmap(hessian(gap))(states)[..., :n, :n])
    return [error.square().mean().item() for error in errors]


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize("kind", ["lorenz63", "lorenz96"])
def test_each_term_against_its_formula(kind, m):
    system, model = (
        with_network(make_system(kind), MLP(3, 8, 2))
        if kind == "lorenz63"
        else with_network(make_system(kind, K=6, J=4), StencilNetwork(6, 2, 8, 2))
    )
    starts = 0.3 * torch.randn(3, system.dim, generator=seeded(1), dtype=torch.float64)
    found, batch, objective = terms(system, model, EVERY_TERM, starts, m)
    moved = batch["perturbed"][:, 0]
    assert (moved != starts)[:, : system.space.compared].all() and (moved == starts)[
        :, system.space.compared :
    ].all()
    expected = [
        *transcribed(system, model, starts, m, 1e-3),
        *transcribed(system, model, moved, m, 1e-3),
    ]
    names = ["data", "jac", "hes", "mc", "mcjac", "mches"]
    assert [found[name].item() for name in names] == pytest.approx(expected, rel=1e-5)
    assert objective.total(found).item() == pytest.approx(
        np.dot(expected, [1, 5, 7, 2, 3, 11]), rel=1e-5
    )


def polynomial_pair(quadratic, cubic):
    """A model whose error has the Hessian `quadratic`, and no Jacobian, at the origin."""
    system = System(FunctionField(lambda u: -u), 3)

    def learned(u):
        return -u + torch.einsum("ijk,...j,...k->...i", quadratic, u, u) / 2 + cubic * u**3

    return system, system.surrogate(FunctionField(learned))


@pytest.mark.parametrize("directions", [None, 1])
def test_the_theorem_perturbed_jacobians_penalise_the_hessian(directions):
    """E‖ΔJ(u + ηε)‖² = ‖ΔJ‖² + η²‖ΔH‖² + O(η⁴), and here the remainder is 81·η⁴·cubic²."""
    tensor = torch.randn(3, 3, 3, generator=seeded(), dtype=torch.float64)
    tensor, origin = tensor + tensor.mT, torch.zeros(40_000, 3, dtype=torch.float64)
    for eta, cubic in ((0.01, 1.0), (0.5, 0.0), (0.5, 2.0)):
        method = Method(eta, alpha_mcjac=1, directions=directions)
        found = terms(*polynomial_pair(tensor, cubic), method, origin, dt=1e-9)[0]["mcjac"]
        expected = eta**2 * tensor.square().sum().item() + 81 * eta**4 * cubic**2
        assert 9 * found.item() == pytest.approx(expected, rel=0.03)
    blind = terms(*polynomial_pair(tensor, 1.0), Method(alpha_jac=1), origin[:4], dt=1e-9)[0]
    assert blind["jac"] < 1e-20


@pytest.mark.parametrize("kind", ["lorenz96_single", "ks"])
def test_jacobian_actions_are_unbiased(kind):
    system = make_system(kind, **({"L": 8, "points": 16} if kind == "ks" else {"N": 16}))
    system, model = with_network(system, StencilNetwork(16, 2, 8, 1))
    starts = system.initial_states(4, seeded()).repeat(1500, 1)
    full = terms(system, model, Method(alpha_jac=1), starts[:4])[0]["jac"].item()
    for k in (1, 3):
        sampled = terms(system, model, Method(alpha_jac=1, directions=k), starts)[0]["jac"]
        assert sampled.item() == pytest.approx(full, rel=0.02)


def test_mcjac_forms_no_hessian_and_unused_terms_cost_nothing(monkeypatch):
    system, model = with_network(make_system("lorenz63"), MLP(3, 4, 1))
    orders = []
    for field in (system.target, model.part):
        inner = field.derivatives
        monkeypatch.setattr(field, "derivatives", lambda u, n, f=inner: orders.append(n) or f(u, n))
    starts = torch.ones(2, 3, dtype=torch.float64)
    assert list(terms(system, model, Method(), starts)[0]) == ["data"] and not orders
    found = terms(system, model, Method(1, alpha_mc=1, alpha_mcjac=1), starts)[0]
    assert list(found) == ["data", "mc", "mcjac"] and orders == [1, 1]


@pytest.mark.parametrize("kind", ["gaussian", "antithetic", "sobol"])
def test_noise_is_standard_normal(kind):
    noise = draw_noise(kind, 20_001, 3, seeded()).numpy()
    np.testing.assert_allclose(noise.mean(0), 0, atol=0.03 if kind == "gaussian" else 1e-3)
    np.testing.assert_allclose(np.cov(noise.T), np.eye(3), atol=0.05)
    assert not np.array_equal(noise, draw_noise(kind, 20_001, 3, seeded(1)))


def test_states_outside_the_domain_are_dropped_and_too_many_name_eta():
    system = System(FunctionField(lambda u: -u.sqrt()), 3)
    starts, model = torch.ones(400, 3).double(), system.surrogate(FunctionField(lambda u: -u))
    found, batch, _ = terms(system, model, Method(0.5, alpha_mc=1, alpha_mcjac=1), starts)
    assert 10 < batch["dropped"].sum() < 50  # 3·Φ(−2) of 400 is 27
    assert all(term.isfinite() for term in found.values())
    with pytest.raises(dynlearn.RunFailed, match="method.eta"):
        terms(system, model, Method(50, alpha_mc=1), starts)


@pytest.mark.parametrize("directions", [None, 2])
def test_standalone_loss_of_a_linear_error(directions):
    linear, u = torch.nn.Linear(3, 3), torch.zeros(5000, 3)
    loss = dynlearn.mcjac_loss(linear, lambda x: 2 * x, u, 0.5, directions, seeded())
    error = linear.weight - 2 * torch.eye(3)
    loss.backward()
    assert loss.item() == pytest.approx(error.square().mean().item(), rel=0.02)
    np.testing.assert_allclose(linear.weight.grad, 2 * error.detach() / 9, atol=0.02)
