from pathlib import Path

import numpy as np
import pytest
import torch
from torch.func import functional_call, jacrev

import dynlearn
from benchmarks.training import batches, build
from dynlearn.config.compose import compose
from dynlearn.models.mlp import MLP
from dynlearn.optimizers.gauss_newton import GaussNewton
from tests import zoo
from tests.helpers import command, interrupt_at, metrics, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SMALL = (
    "recipe=precise",
    "data.duration=10",
    "data.trajectories=2",
    "data.calls=60",
    "model.width=6",
)
SMALL += ("logger=none", "evaluation=none")


def test_each_rows_derivative_in_the_weights():
    field = MLP(3, 5, 2).double()
    field.initialise("he", torch.Generator().manual_seed(0))
    network, u = field.network, torch.randn(300, 3, dtype=torch.float64)

    def twice(f):  # two calls, the second on two rows for each of the first
        return f(torch.stack([f(u), u], 1).flatten(0, 1)).reshape(300, 6)

    found = np.zeros((6, len(network.vector()), 300))
    network.sensitivities(twice(lambda x: field.jvp(x[:, None])[:, 0]), found)
    plain = jacrev(lambda p: twice(lambda x: functional_call(network, p, x)))(
        dict(network.named_parameters())
    )
    order = [plain[f"{kind}.{i}"].flatten(2) for i in range(3) for kind in ("weights", "biases")]
    np.testing.assert_allclose(found, torch.cat(order, 2).detach().permute(1, 2, 0), atol=1e-11)


def test_gauss_newton_recovers_a_network_from_its_own_values():
    teacher, pupil = MLP(2, 3, 1).double(), MLP(2, 3, 1).double()
    teacher.initialise("he", torch.Generator().manual_seed(0))
    pupil.network.assign(teacher.network.vector() + 0.05)
    z = torch.randn(200, 1, 2, generator=torch.Generator().manual_seed(1)).double()
    solver, wanted = GaussNewton(pupil.network), teacher.jvp(z).detach()
    losses = [solver.step(lambda: [(pupil.jvp(z) - wanted)[:, 0]]) for _ in range(25)]
    assert losses == sorted(losses, reverse=True) and losses[-1] < 1e-20


@pytest.mark.parametrize("method", ["naive", "mc", "jac", "hes", "mcjac"])
def test_the_residuals_are_the_objective_under_each_method(method):
    module = build(*SMALL, f"method={method}")
    batch = next(batches(module))
    before = module.losses(batch)["total"].item()
    assert sum(
        x.square().sum() for x in module.objective.weighted_rows(batch)
    ).item() == pytest.approx(before)
    for _ in range(10):
        module.take_step(batch)
    assert module.losses(batch)["total"] < before / 10


@pytest.mark.slow
def test_it_resumes_exactly_and_stops_when_held_out_samples_stall():
    run = (
        *SMALL,
        "trainer.max_steps=5000",
        "trainer.checkpoint_seconds=0",
        "method=mc",
        "model.width=4",
    )
    command("train", *run, "hydra.run.dir=whole").succeeds()
    assert 25 < metrics("whole")["training/steps"] < 1000
    with interrupt_at(13):
        assert command("train", *run, "hydra.run.dir=cut").status == 130
    command("train", "resume=cut").succeeds()
    assert weights("cut") == weights("whole") and Path("cut/figures/losses.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "f", "dt"),
    [
        ("scipy", zoo.cycle, 0.1),
        pytest.param("stepper", zoo.turn, 0.1, marks=pytest.mark.slow),
        ("map", zoo.henon, None),
    ],
)
def test_a_few_hundred_calls_give_an_accurate_step(system, f, dt):
    keys = {"system": system, "system.max_calls": 600, "model.width": 10}
    model = dynlearn.fit(f, [0.5, 0.1], dt, overrides=keys, progress=False)
    true = dynlearn.make_system(
        system, **{"field" if system == "scipy" else "step": f}, u0=[0.5, 0.1], dt=dt
    )
    states = true.step(
        np.array([[0.5, 0.1], [0.3, 0.2]]), dt=12 * (dt or 1) if system == "map" else 5
    )
    np.testing.assert_allclose(model.step_jacobian(states), true.step_jacobian(states), atol=2e-3)
    assert model.record.metrics["training/terms"] == ["data", "mc"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "recipe"),
    [
        ([], "precise"),
        (["model.width=32", "seed=1"], "precise"),
        (["trainer.max_steps=9", "recipe=precise"], "precise"),
        *(
            ([x], "fast")
            for x in ("optimizer.lr=0.1", "data.pool=9", "precision=float32", "model.width=99")
        ),
    ],
)
def test_a_black_box_stays_on_fast_if_its_training_is_set(overrides, recipe, recwarn):
    assert compose(["system=scipy", *overrides])["recipe"]["name"] == recipe
    assert any("recipe=fast" in str(x.message) for x in recwarn) == (recipe == "fast")
    assert compose(["system=rossler"])["recipe"]["name"] == "fast"


def test_a_large_network_gets_soap_on_the_same_samples():
    outcome = command("train", *SMALL, "model.width=64", "trainer.max_steps=3").succeeds()
    assert "fits the samples in place of Gauss–Newton" in outcome.err
    command("train", "optimizer.name=gauss_newton", "data.duration=2").is_refused("recipe=precise")
