"""What a verdict's evidence costs, and where it comes from."""

from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.evaluation.statistics.differenced import by_differences
from tests.helpers import command, metrics, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
HENON = """
def step(u):
    return [1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0] - DRAG * max(u[0] - 1, 0)]
DRAG = 0
"""


@torch.no_grad()
def test_differences_stand_in_for_autograd_only_where_they_agree():
    lorenz, scale = dynlearn.make_system("lorenz63"), torch.full((3,), 8.0)
    z = 8 * torch.randn(5, 4, 3, generator=torch.Generator().manual_seed(0)).double()
    exact, rounded = (
        Flow.plain(FunctionField(f), Integrator("rk4", 0.01), 3)
        for f in (lorenz.forward, lambda u: lorenz.forward(u.float()).double())
    )
    quick = by_differences(exact, z[:, 0], scale)
    assert quick is not exact and by_differences(rounded, z[:, 0], scale) is rounded
    np.testing.assert_allclose(quick.advance(z), exact.advance(z), atol=1e-5)


@pytest.mark.slow
def test_evaluating_an_edited_simulator_finds_the_edit():
    Path("sim.py").write_text(HENON)
    code = "system.step=sim.py:step"
    keys = ("system=map", code, "system.u0=[0.1,0.1]", "system.max_calls=800", "logger=none")
    command("train", *keys, "hydra.run.dir=run").succeeds()
    assert record("run")["verdict"]["outcome"] == "consistent"
    assert metrics("run")["fresh/training_error"] < 1e-6
    Path("sim.py").write_text(HENON.replace("DRAG = 0", "DRAG = 0.3"))
    command("evaluate", "run=run", code, "hydra.run.dir=edited").succeeds()
    assert record("edited")["verdict"]["outcome"] == "differs"
    assert metrics("edited")["fresh/error"] > 0.03
    assert "the simulator has changed" in record("edited")["verdict"]["advice"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("window", "stays", "outcome"),
    [(4e-6, True, "kept"), (4e-6, False, "lost"), (1e-4, True, "lost")],
)
def test_a_rare_fall_into_a_true_second_attractor_is_no_failure(window, stays, outcome):
    def logistic(leak, trap):
        return lambda u: np.where(
            (abs(u - 0.3) < leak) | (u > 1),
            1.2 + 0.5 * (u - 1.2) * (u > 1) if trap else u / 3,
            3.99 * u * (1 - u),
        )

    keys = {"system": "map", "system.vectorized": True, "evaluation.duration": 4000}
    keys |= {"evaluation.diagnostics": ["rollouts"], "evaluation.heldout": 16}
    found = dynlearn.judge(
        logistic(window, True), logistic(0, stays), [0.2], overrides=keys, progress=False
    )
    assert found.metrics["failures/total"] and found.verdict["outcome"] == outcome
