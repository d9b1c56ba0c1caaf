from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import dynlearn
from benchmarks.training import batches, build
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.integrator import Integrator
from dynlearn.sampling.auto.structure import examine
from dynlearn.systems.problem import Problem
from tests import zoo
from tests.helpers import SMALL_EVALUATION, TINY, command, train, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
UNSIZED = [x for x in TINY if not x.startswith("model.")]
NET = """
import torch

def build(dim):
    return torch.nn.Sequential(
        torch.nn.Linear(dim, 8), torch.nn.SiLU(), torch.nn.Dropout(0.5), torch.nn.Linear(8, dim)
    )

def narrow(dim):
    return torch.nn.Linear(dim, 1)
"""
FACTORY = "model.factory=net.py:build"


def exported(u):
    session = onnxruntime.InferenceSession("run/field.onnx", providers=["CPUExecutionProvider"])
    return session.run(None, {"u": np.float32(u)})[0]


@pytest.mark.parametrize("method", ["naive", "mc", "jac", "hes", "mcjac"])
def test_the_users_network_trains_under_each_method(method):
    Path("net.py").write_text(NET)
    module = build(*UNSIZED, FACTORY, f"method={method}", "optimizer.name=adam")
    batch = next(batches(module))
    before = module.losses(batch)["total"]
    for _ in range(4):
        module.take_step(batch)
    assert module.losses(batch)["total"] < before


@pytest.mark.slow
def test_the_users_network_is_asked_for_again_and_never_imported():
    Path("net.py").write_text(NET)
    command("train", *UNSIZED, "model=custom", FACTORY, "hydra.run.dir=run").succeeds()
    before, u = weights("run"), [[1.0, 2, 20]]
    with pytest.raises(ValueError, match="factory="):
        dynlearn.load("run")
    for application, key in (("train", "resume"), ("evaluate", "run"), ("export", "run")):
        command(application, f"{key}=run").is_refused(FACTORY)
    Path("run/checkpoints/last.ckpt").unlink()
    command("train", "resume=run", FACTORY).succeeds()
    command("export", "run=run", FACTORY).succeeds()
    brief = ("evaluation.duration=0.2", "evaluation.transient=0")
    command("evaluate", "run=run", FACTORY, *SMALL_EVALUATION, *brief).succeeds()
    assert weights("run") == before
    np.testing.assert_allclose(
        exported(u), dynlearn.load("run", factory="net.py:build")(u), rtol=1e-4
    )
    command("train", *UNSIZED, "model.factory=net.py:narrow").is_refused("Keep the shape")


def test_fit_takes_a_module_and_leaves_it_alone():
    module = torch.nn.Linear(3, 3)
    before = module.weight.clone()
    model = dynlearn.fit(
        "lorenz63", steps=3, model=module, overrides={"data.duration": 2}, progress=False
    )
    assert torch.equal(module.weight, before) and model.hessian(torch.ones(1, 3)).abs().max() == 0


@pytest.mark.slow
def test_least_squares_finds_a_quadratic_field_and_a_network_takes_what_it_leaves():
    folder = train("model=quadratic", "precision=float64")
    model, system, u = (
        dynlearn.load(folder),
        dynlearn.make_system("lorenz63"),
        torch.tensor([[30.0, -9, 70]]).double(),
    )
    assert (
        not model.learned.trainable and "quadratic model on" in (folder / "report.html").read_text()
    )
    torch.testing.assert_close(model(u), system(u))
    torch.testing.assert_close(model.hessian(u), system.hessian(u))
    torch.testing.assert_close(model.step_jacobian(u.numpy()), system.step_jacobian(u.numpy()))
    keys = {"model": "quadratic", "system.max_calls": 600}
    cubic = dynlearn.fit(zoo.cycle, [0.5, 0], 0.1, overrides=keys, progress=False)
    assert cubic.learned.trainable
    np.testing.assert_allclose(cubic.rhs(0, [0.9, 0.5]), zoo.cycle(0, [0.9, 0.5]), atol=1e-3)


@pytest.mark.slow
def test_a_spectral_model_starts_from_the_true_linear_part_and_its_paths_agree():
    ks = ("system=ks", "system.learn=all", "system.points=24", "system.transient=5")
    command("train", *UNSIZED, *ks, "hydra.run.dir=run").succeeds()
    model, q = dynlearn.load("run"), 2 * np.pi / 22 * np.arange(13)
    np.testing.assert_allclose(model.learned.start[0, 1:], (q**2 - q**4)[1:], atol=0.02)
    u = dynlearn.make_system("ks", points=24).initial_states(3, torch.Generator().manual_seed(0))
    plain = FunctionField(model.forward)
    torch.testing.assert_close(model.jacobian(u), plain.jacobian(u))
    fine = Integrator("tsit5", 0.05, 50).rollout(plain, u, 1)[:, 1]
    torch.testing.assert_close(model.step(u, dt=0.05), fine, atol=1e-4, rtol=0)
    command("export", "run=run").succeeds()
    np.testing.assert_allclose(exported(u), model(u), atol=1e-3)


def test_the_exact_field_survives_as_a_learned_one_and_no_solver_changes_in_silence():
    system, solver = dynlearn.make_system("ks", learn="all"), Integrator("etdrk4", 0.25)
    u = system.initial_states(2, torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        *(solver.rollout(x, u, 40) for x in (system.surrogate(system.target), system))
    )
    with pytest.warns(dynlearn.Notice, match="those of rk4"):
        solver.rollout(FunctionField(torch.neg), u, 1)


def ring(t, u):
    return np.roll(u, 1) * (np.roll(u, -1) - np.roll(u, 2)) - u + 8


def burgers(u, dt):
    k = np.arange(len(u) // 2 + 1)
    return np.fft.irfft(
        np.exp(-0.2 * k**2 * dt) * (np.fft.rfft(u) - 0.5j * dt * k * np.fft.rfft(u * u))
    )


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        (
            "scipy",
            {"field": ring},
            {"quadratic": True, "ring": True, "reach": 2, "keeps_mean": False},
        ),
        (
            "scipy",
            {"field": lambda t, u: np.sin(np.roll(u, 3)) - u},
            {"quadratic": False, "reach": 3},
        ),
        (
            "scipy",
            {"field": lambda t, u: ring(t, u) + np.arange(32)},
            {"quadratic": True, "ring": False},
        ),
        (
            "stepper",
            {"step": lambda u, t, dt: zoo.rk4(ring, u, t, dt)},
            {"quadratic": False, "reach": 2},
        ),
        ("stepper", {"step": burgers}, {"damps_short_waves": True, "keeps_mean": True}),
    ],
)
def test_a_few_calls_show_the_form(kind, keys, expected):
    states = torch.randn(6, 32, generator=torch.Generator().manual_seed(0)).double()
    system = dynlearn.make_system(
        kind, u0=states[0], dt=0.1 if "step" in keys and keys["step"] is burgers else 0.03, **keys
    )
    found = vars(examine(Problem.of(system), states, torch.ones(32).double()))
    assert {key: found[key] for key in expected} == expected and system.cost()["calls"] < 100


class Fourier(torch.nn.Module):
    def __init__(self, dim):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.full((dim // 2 + 1,), 1 + 2j))

    def forward(self, u):
        return torch.fft.irfft(torch.fft.rfft(u) * self.weight, u.shape[-1])


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_complex_weights_are_trained_stored_and_cast_whole(precision):
    keys = {"data.duration": 2, "precision": precision, "evaluation": "none", "logger": "none"}
    model = dynlearn.fit(
        "lorenz63", steps=3, model=Fourier(3), overrides=keys, folder="run", progress=False
    )
    weight = model.learned.module.weight
    assert weight.real.dtype == getattr(torch, precision) and 0 < abs(weight[1].imag - 2) < 0.5
    loaded = dynlearn.load("run", factory=Fourier).double().learned.module.weight
    torch.testing.assert_close(loaded, weight.to(torch.complex128), rtol=0, atol=0)
