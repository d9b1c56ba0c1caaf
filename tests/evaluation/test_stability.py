"""`consistent` needs a long run that the samples determine."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.tangents import Orbits
from dynlearn.evaluation.evaluator import evaluate
from dynlearn.evaluation.statistics.disturbed import Disturbed
from dynlearn.evaluation.statistics.ensemble import RolloutPlan, roll_ensemble
from dynlearn.evaluation.statistics.shifts import largest_shift
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.sampling.pipeline.candidates import as_model
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.sampling.trajectories import StateSet

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
CAPPED = {"system.max_calls": 1500, "system.vectorized": True, "evaluation.heldout": 16}
CAPPED |= {"evaluation.diagnostics": ["rollouts"]}


def logistic(r):
    return lambda u: r * u * (1 - u)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "true", "outcome"),
    [
        # The window of period three opens at 1 + √8 = 3.82843, and λ₁ falls from 0.35 to below 0.
        (3.8275, 3.8290, "unknown"),
        (3.9501, 3.95, "consistent"),
    ],
)
def test_an_error_that_decides_the_long_run_is_no_pass(ours, true, outcome):
    keys = CAPPED | {"system": "map", "evaluation.duration": 1000, "evaluation.transient": 500}
    found = dynlearn.judge(logistic(ours), logistic(true), [0.3], overrides=keys, progress=False)
    assert found.metrics["fresh/error"] < 1e-3 and found.verdict["outcome"] == outcome
    if outcome == "unknown":
        assert found.metrics["stability/cause"] == "error" and found.verdict["regime"] is None
        assert "disturbed by its own held-out error" in found.verdict["text"]


def test_a_few_rollouts_that_run_far_off_are_not_excused_by_their_own_scatter():
    flow = dynlearn.make_system("lorenz63").flow(Integrator("rk4", 0.01))
    starts = torch.tensor([-5.8, -8.2, 19.5]) + torch.linspace(0, 1, 32).double()[:, None]
    plan = RolloutPlan(1000, 5000, 1, np.array([[-30.0, -30, 0], [30, 30, 50]]))
    usual, trial = (roll_ensemble(flow, x, plan, Workers()) for x in starts.chunk(2))
    assert largest_shift(usual, trial, np.full(3, 8.0), 50, "xyz").size < 1
    trial.std[:2] *= 1000
    found = largest_shift(usual, trial, np.full(3, 8.0), 50, "xyz")
    assert found.size > 1 and found.what == "2 of 16 rollouts diverge"


def two_wells(t, u):
    return np.array([u[1], u[0] - u[0] ** 3 - u[1]])


@pytest.mark.slow
def test_rollouts_on_another_attractor_than_the_simulators_are_no_pass():
    """The model is exact, but a proxy has left its starts in the other well."""
    system = dynlearn.make_system("scipy", field=two_wells, u0=[1.5, 0], max_calls=1500)
    keys = ["system=scipy", "system.u0=[1.5,0]", "system.max_calls=1500", "model=mlp"]
    keys += ["system.dt=0.1"]
    keys += ["evaluation.diagnostics=[rollouts]", "evaluation.heldout=16", "precision=float64"]
    exact = dynlearn.make_system("scipy", field=two_wells, u0=[1.5, 0], vectorized=True)
    run = prepare(compose(keys), system=system, candidate=exact)
    model = as_model(exact, run.system, run.settings)
    mirrored = replace(run, validation=StateSet.of([-run.validation.states]))
    found = evaluate(mirrored, model, Workers())
    assert found.verdict["outcome"] == "unknown" and found.metrics["stability/cause"] == "start"
    assert "several attractors" in found.verdict["advice"]
    assert evaluate(run, model, Workers()).verdict["outcome"] == "consistent"


@pytest.mark.slow
def test_a_solver_step_that_decides_the_long_run_is_no_pass():
    def ring(t, u):
        growth = 0.05 * (1 - u[0] ** 2 - u[1] ** 2)
        return np.array([growth * u[0] - u[1], growth * u[1] + u[0]])

    # A step of 1.4 damps the circling by 0.03 in a unit of time, which shrinks the ring by a third.
    keys = CAPPED | {"system": "scipy", "solver": "rk4", "system.rollout_dt": 1.4}
    found = dynlearn.judge(ring, ring, [1.0, 0], 0.1, overrides=keys, progress=False)
    assert found.verdict["outcome"] == "unknown" and "rollout_dt=0.7" in found.verdict["advice"]


@pytest.mark.parametrize("system", ["lorenz63", "ks"])
def test_a_disturbed_model_is_the_same_on_every_path(system):
    run = prepare(compose([f"system={system}", "precision=float64", "data.duration=1"]))
    flow, starts = run.new_model().flow(run.rollout_integrator), run.validation.states[:2]
    offset = torch.linspace(-1, 1, starts.shape[1], dtype=torch.float64)
    field = Disturbed(flow.field, offset)
    np.testing.assert_allclose((field(starts) - flow.field(starts))[0].detach(), offset, atol=1e-9)
    disturbed = replace(flow, field=field)
    plain = disturbed.rollout(starts, 3)[:, -1].detach()
    with torch.no_grad():
        np.testing.assert_allclose(Orbits(disturbed, starts).run(3)[0][-1], plain, atol=1e-9)
        assert not torch.allclose(flow.rollout(starts, 3)[:, -1], plain)
