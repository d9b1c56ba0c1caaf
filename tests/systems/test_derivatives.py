"""Derivatives that users give: adjoints, programs' own, and approximate ones."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.dynamics.integrator import Integrator
from dynlearn.losses import Method, Objective, Units
from dynlearn.models import make_model

SHAPE = np.random.default_rng(0).standard_normal((3, 3))
BRIEF = {"system.max_calls": 900, "recipe": "precise", "model": "mlp", "model.width": 10}
BRIEF |= {"trainer.max_steps": 30, "system": "map"}
PROGRAM = """
import sys
x, y = map(float, open(sys.argv[2]).read().split())
p, q = map(float, open(sys.argv[3]).read().split())
answers = {
    "step": (1 - 1.4 * x * x + y, 0.3 * x),
    "tangent": (q - 2.8 * x * p, 0.3 * p),
    "adjoint": (0.3 * q - 2.8 * x * p, p),
}
print(*answers[sys.argv[1]], file=open(sys.argv[4], "w"))
"""


def henon(u):
    return np.array([1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]])


def jacobian(u):
    return np.array([[-2.8 * u[0], 1], [0.3, 0]])


def fit(**keys):
    keys = BRIEF | {f"system.{key}": x for key, x in keys.items()}
    return dynlearn.fit(henon, [0.1, 0.1], overrides=keys, progress=False)


@pytest.mark.parametrize("name", ["tangent", "adjoint"])
def test_a_program_gives_its_own_derivative(name):
    Path("henon.py").write_text(PROGRAM)
    program = [sys.executable, "-S", "henon.py"]
    system = dynlearn.make_system(
        "program",
        command=[*program, "step", "{input}", "{input}", "{output}"],
        u0=[0.1, 0.1],
        dt=1,
        **{name: [*program, name, "{input}", "{direction}", "{output}"]},
    )
    u, before = np.array([0.7, -0.2]), system.cost()["calls"]
    np.testing.assert_allclose(system.step_jacobian(u), jacobian(u), atol=1e-14)
    assert system.cost()["calls"] - before <= 3  # differences would take four


def test_a_program_that_takes_no_direction_is_refused():
    with pytest.raises(
        ValueError, match="system.adjoint needs the files of a state and a direction"
    ):
        dynlearn.make_system("program", command=["cat"], adjoint=["cat"], u0=[1], dt=1)


def test_products_with_the_adjoint_estimate_the_loss_of_the_whole_jacobian():
    system = dynlearn.make_system(
        "scipy",
        field=lambda t, u: SHAPE @ np.sin(u),
        adjoint=lambda t, u, w: np.cos(u) * (SHAPE.T @ w),
        u0=[1, 2, 3],
    )
    learned = make_model(system.space, "mlp", width=4, depth=1).double()
    learned.initialise("uniform", generator := torch.Generator().manual_seed(0))
    units = Units(torch.tensor([0.5, 1, 3.0]).double(), 2.0)
    starts, found = torch.tensor([[0.3, -1, 2]]).double(), {}
    for k in (None, 1000):
        parts = Integrator("rk4", 0.01), Method(alpha_jac=1, directions=k), 1, units
        objective = Objective(system, system.surrogate(learned), *parts)
        batch = objective.targets(starts, generator)
        found[k] = objective.terms(batch)["jac"].item()
    assert "nominal/reactions" in batch and found[1000] == pytest.approx(found[None], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("directions", [None, 1])
def test_an_adjoint_trains_by_mcjac(directions):
    keys = {"system.adjoint": lambda u, w: jacobian(u).T @ w, "method.directions": directions}
    model = dynlearn.fit(henon, [0.1, 0.1], overrides=BRIEF | keys, progress=False)
    assert model.record.config["method"]["alpha_mcjac"] == 1
    u = henon(henon(henon([0.1, 0.1])))
    np.testing.assert_allclose(model.step_jacobian(u), jacobian(u), atol=0.02)


@pytest.mark.slow
def test_an_approximate_tangent_is_measured_and_does_no_harm():
    with pytest.warns(dynlearn.Notice, match=r"by 0\.1 \(relative\), so it is approximate"):
        model = fit(tangent=lambda u, w: 1.1 * jacobian(u) @ w)
    assert model.record.config["system"]["derivatives"] == "differences"
    u = henon(henon(henon([0.1, 0.1])))
    np.testing.assert_allclose(model.step_jacobian(u), jacobian(u), atol=0.02)


@pytest.mark.parametrize("dim", [4, 12])
def test_an_adjoint_is_found_exact_approximate_or_wrong(dim):
    draw = np.random.default_rng(0).standard_normal
    matrix, u, w = draw((dim, dim)), torch.tensor(draw((9, dim))), torch.tensor(draw((9, 2, dim)))

    def check(claimed):
        keys = {"field": lambda t, u: matrix @ u, "adjoint": lambda t, u, w: claimed @ w}
        return dynlearn.make_system("scipy", u0=u[0], **keys).simulator.check_derivatives(u, w)

    assert check(matrix.T)
    with pytest.warns(dynlearn.Notice, match="approximate"):
        assert not check(1.05 * matrix.T)
    with pytest.raises(ValueError, match="system.adjoint differs from finite differences"):
        check(matrix)
