"""The rival methods' terms, on a linear map whose losses are known."""

from types import SimpleNamespace

import pytest
import torch

import dynlearn
from dynlearn.dynamics.space import Space
from dynlearn.losses.rivals import InputNoise, InvariantMeasure, Pushforward
from dynlearn.losses.term import TermBatch

STARTS = torch.randn(400, 1, 2, generator=torch.Generator().manual_seed(0)).double()
BATCH = TermBatch({"nominal": STARTS * torch.tensor([[1], [-1], [1]])}, None, "term", (1, 2, 0))


def times(factor):
    return SimpleNamespace(step=lambda u: factor * u, space=Space.of(2))


def test_noise_on_the_inputs_is_carried_by_the_step():
    assert InputNoise(0.3).loss(times(-1), BATCH) == pytest.approx(0.3**2, rel=0.15)


def test_the_pushforward_has_the_gradient_of_its_last_step_alone():
    factor = torch.tensor(-1.2, requires_grad=True)
    loss = Pushforward().loss(times(factor), BATCH)
    loss.backward()
    assert loss.item() == pytest.approx((1.2**2 - 1) ** 2 / 4, rel=1e-4)
    assert factor.grad == pytest.approx(2 * (1.2**2 - 1) * -1.2 / 4, rel=1e-4)


def test_the_penalty_on_the_measure_sees_a_drift_and_not_a_reshuffling():
    same, mirrored, shrunk = (InvariantMeasure(3).loss(times(x), BATCH) for x in (1, -1, 0.7))
    assert same == pytest.approx(0, abs=1e-12) and 0 < 10 * mirrored < shrunk


@pytest.mark.slow
@pytest.mark.parametrize("method", ["noise", "pushforward", "dyslim"])
def test_each_is_a_method(method):
    keys = {"data.duration": 5, "data.batch_size": 32, "model.width": 16}
    model = dynlearn.fit("lorenz63", method=method, steps=300, overrides=keys, progress=False)
    assert len(model.record.config["method"]["terms"]) == 1
    u = torch.tensor([5.0, 6, 20])
    true = dynlearn.make_system("lorenz63").step(u, dt=model.dt)
    assert (model.step(u) - true).norm() < 0.3 * (true - u).norm()
