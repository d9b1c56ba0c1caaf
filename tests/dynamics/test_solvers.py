import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from dynlearn import make_system
from dynlearn.dynamics.composite import Hybrid, Linear
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.integrator import SOLVERS, Integrator

START = torch.tensor([[1.0, 0.5]], dtype=torch.float64)
MATRIX = torch.tensor([[-0.5, 2.0], [-2.0, -1.0]], dtype=torch.float64)
FIELD = Hybrid(Linear(MATRIX), FunctionField(lambda u: u.flip(-1).sin()), 2, 2)


def exact(field, start, time):
    solution = solve_ivp(field.rhs, (0, time), start[0].numpy(), "DOP853", rtol=1e-13, atol=1e-13)
    return solution.y[:, -1]


def error(integrator, field=FIELD, start=START):
    end = integrator.rollout(field, start, 1)[0, -1].numpy()
    return abs(end - exact(field, start, integrator.dt)).max()


@pytest.mark.parametrize(("solver", "order"), [("rk4", 4), ("tsit5", 5), ("etdrk4", 4)])
def test_order_of_convergence(solver, order):
    coarse, fine = (error(Integrator(solver, 1.0, steps)) for steps in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("solver", ["dopri5", "dopri8", "bosh3"])
def test_adaptive_error_follows_the_tolerance(solver):
    for tolerance in (1e-4, 1e-7):
        assert error(Integrator(solver, 1.0, 1, tolerance, tolerance)) < 50 * tolerance


def test_etdrk4_is_exact_for_a_stiff_linear_flow():
    stiff = torch.diag(torch.tensor([-1e6, -1.0], dtype=torch.float64))
    field = Hybrid(Linear(stiff), FunctionField(torch.zeros_like), 2, 2)
    end = Integrator("etdrk4", 1.0).rollout(field, START, 1)[0, -1]
    np.testing.assert_allclose(end, [0, 0.5 / math.e], atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_tangents_are_the_derivative_of_the_step(solver):
    integrator, w = Integrator(solver, 0.1, 1, 1e-10, 1e-10), torch.tensor([[0.3, -0.7]]).double()
    tangent = integrator.advance(FIELD, torch.stack([START, w], 1))[:, 1]
    ahead, behind = (integrator.rollout(FIELD, START + h * w, 1)[:, 1] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("solver", ["rk4", "tsit5"])
def test_compiled_steps_equal_plain_ones(solver):
    system, start = make_system("lorenz63"), torch.tensor([[1.0, 2.0, 20.0]]).double()
    integrator = Integrator(solver, 0.02, 2)
    with torch.no_grad():
        compiled = integrator.rollout(system, start, 20)
    np.testing.assert_allclose(compiled, integrator.rollout(system, start, 20), atol=1e-11)


def test_a_member_that_blows_up_spares_the_others_in_an_adaptive_step():
    field, starts = FunctionField(lambda u: u**2), torch.tensor([[0.5], [50.0]]).double()
    ends = Integrator("dopri5", 1.0).rollout(field, starts, 1)[:, -1, 0]
    assert ends[0].item() == pytest.approx(1, abs=1e-4) and ends[1].isnan()
