"""A sampler and a model from outside the package: each is one class and one line of a registry."""

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.models import MODELS, Model
from dynlearn.sampling.registry import SAMPLERS, Sampler

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SMALL = {"data.duration": 2, "data.trajectories": 2, "data.batch_size": 32, "model.width": 4}


def test_a_sampler_decides_where_the_simulator_is_called(monkeypatch, brief_pilot):
    class FarBox(Sampler):
        def propose(self, model, count, generator):
            return 5 + torch.rand(count, 2, generator=generator)

    called = []

    def rotation(t, u):
        called.append(u.copy())
        return [-u[1], u[0]]

    monkeypatch.setitem(SAMPLERS, "far_box", FarBox)
    keys = SMALL | {"data.sampler": "far_box", "method": "naive", "data.pool": 96}
    dynlearn.fit(rotation, [1.0, 0.0], 0.1, steps=3, overrides=keys, progress=False)
    assert (
        sum(((u >= 5) & (u <= 6)).all() for u in called) >= 96
    )  # the unit circle never comes near


@pytest.mark.slow
def test_a_model_is_trained_stored_and_loaded(monkeypatch, brief_pilot):
    class Linear(Model):
        def __init__(self, inputs, outputs):
            super().__init__()
            self.matrix = torch.nn.Parameter(torch.zeros(inputs, outputs))

        def forward(self, u):
            return u @ self.matrix.to(u)

    def rotation(u):
        return torch.stack([-u[..., 1], u[..., 0]], -1)

    monkeypatch.setitem(MODELS, "linear", Linear)
    keys = SMALL | {"model.name": "linear", "optimizer.lr": 0.05, "evaluation": "none"}
    dynlearn.fit(rotation, [1.0, 0.0], 0.1, steps=250, overrides=keys, folder="run", progress=False)
    jacobian = dynlearn.load("run").jacobian(torch.zeros(1, 2))[0]
    np.testing.assert_allclose(jacobian, [[0, -1], [1, 0]], atol=0.01)


def test_an_unknown_sampler_is_refused():
    with pytest.raises(ValueError, match="data.sampler=best is not known.*segments"):
        dynlearn.fit("lorenz63", overrides={"data.sampler": "best"})
