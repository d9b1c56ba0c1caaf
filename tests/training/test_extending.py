"""The registry of optimisers: what every case must do, and a case from outside the package."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from benchmarks.measured import henon
from benchmarks.training import batches, build
from dynlearn.optimizers.first_order import FirstOrder
from dynlearn.optimizers.levenberg_marquardt import levenberg_marquardt
from dynlearn.sampling.pipeline.optimizers import OPTIMIZERS
from tests.helpers import TINY, command, config, metrics

pytestmark = [
    pytest.mark.filterwarnings("ignore::dynlearn.Notice"),
    pytest.mark.usefixtures("brief_pilot"),
]
SMALL = {"data.duration": 2, "data.trajectories": 2, "model.width": 6, "evaluation": "none"}


class Descent(FirstOrder, torch.optim.SGD):
    def __init__(self, module):
        super().__init__(module.trained, module.settings.optimizer.lr)


def test_an_optimiser_from_outside_is_one_class_and_one_line(monkeypatch):
    keys = SMALL | {"optimizer.name": "descent", "optimizer.lr": 0.5, "optimizer.warmup_steps": 0}
    keys |= {"optimizer.clip_norm": 1e-3, "precision": "float64"}
    with monkeypatch.context() as patched:
        patched.setitem(OPTIMIZERS, "descent", Descent)
        model = dynlearn.fit("lorenz63", steps=1, overrides=keys, folder="run", progress=False)
        start = build(*(f"{key}={x}" for key, x in keys.items()), "trainer.max_steps=1")
        gradients = torch.autograd.grad(start.training_loss(next(batches(start))), start.trained)
    length = torch.cat([x.flatten() for x in gradients]).norm()
    for after, before, gradient in zip(model.parameters(), start.trained, gradients, strict=True):
        torch.testing.assert_close(after - before, -0.5e-3 * gradient / length, rtol=0, atol=1e-12)
    # The folder is of use where the class is not.
    assert config("run")["optimizer"]["name"] == "descent"
    heldout = ("evaluation.diagnostics=[heldout]", "evaluation.heldout=16", "logger=none")
    command("evaluate", "run=run", *heldout, "hydra.run.dir=again").succeeds()
    assert metrics("again")["heldout/data"] > 0


@pytest.mark.parametrize(("name", "remedy"), [("sope", "soap, adam"), ("shooting", "system=data")])
def test_an_unknown_or_unsuited_optimiser_is_refused(name, remedy):
    outcome = command("train", *TINY, f"optimizer.name={name}", "hydra.run.dir=run")
    outcome.is_refused(f"optimizer.name={name}", remedy)
    assert not Path("run").exists()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimiser_lowers_the_held_out_loss_and_resumes_exactly(name):
    keys = ("recipe=precise", "data.calls=60", "data.duration=5", f"optimizer.name={name}")
    if OPTIMIZERS[name].fits_states:
        np.save("series.npy", henon(1, noise=0.01, rows=300).rows)
        keys = ("system=data", "system.path=series.npy", "system.dt=1")
    module = build(*keys, "model.width=5", "trainer.max_steps=8", "optimizer.warmup_steps=0")
    resumed, steps, file = type(module)(module.run), list(batches(module)), io.BytesIO()
    assert type(module.optimizer) is OPTIMIZERS[name]
    heldout = module.run.sampler.validation_batch(module.objective)
    before = module.optimizer.validation_losses(module, heldout)["total"]
    for batch in steps[:4]:
        module.take_step(batch)
    torch.save(module.snapshot(), file)
    resumed.restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for batch in steps[4:]:
        module.take_step(batch)
        resumed.take_step(batch)
    assert module.optimizer.validation_losses(module, heldout)["total"] < before
    assert all(map(torch.equal, module.parameters(), resumed.parameters()))


class Fourier(torch.nn.Module):
    """The same function of the same numbers, held as complex weights or as their parts."""

    def __init__(self, as_complex):
        super().__init__()
        parts = torch.tensor([[1.0, 0.0], [0.5, -0.5]])
        self.modes = torch.nn.Parameter(torch.view_as_complex(parts) if as_complex else parts)

    def forward(self, u):
        modes = self.modes if self.modes.is_complex() else torch.view_as_complex(self.modes)
        return torch.fft.irfft(modes * torch.fft.rfft(u), 3)


@pytest.mark.parametrize("name", ["soap", "adam"])
def test_complex_weights_are_trained_as_their_parts_are(name):
    keys = {"data.duration": 2, "optimizer.name": name, "precision": "float64", "method": "naive"}
    keys |= {"optimizer.warmup_steps": 0, "optimizer.clip_norm": None}
    (whole,), (parts,) = (
        dynlearn.fit("lorenz63", steps=4, model=x, overrides=keys, progress=False).parameters()
        for x in (Fourier(True), Fourier(False))
    )
    torch.testing.assert_close(torch.view_as_real(whole), parts)
    assert abs(parts[1, 1] + 0.5) > 1e-4


def test_levenberg_marquardt_damps_until_the_matrix_is_definite_and_the_step_is_taken():
    curvature, gradient = np.diag([4.0, -1.0]), np.array([1.0, 1.0])

    def short(system):
        move = system.move(gradient)
        return move if np.linalg.norm(move) < 0.5 else None

    move, damping = levenberg_marquardt(curvature, [0.25, 1, 3, 9], lambda x: 2 * x, short)
    assert move == pytest.approx([-1 / 10, -1 / 5]) and damping == 1
    assert levenberg_marquardt(curvature, [0.25, 1], lambda x: 2 * x, short) is None
