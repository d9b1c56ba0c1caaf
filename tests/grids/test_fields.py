"""Whole runs on grids, as a user makes them."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.analysis.export.c.export import export_c
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.errors import UserError
from tests.grids import pdes
from tests.grids.pdes import complex_start, ginzburg_landau, noise, populations, predator_prey
from tests.helpers import ROOT, config, record

WAVES = ginzburg_landau(48, 24)
BRIEF = {"system": "stepper", "system.max_calls": 160, "trainer.max_steps": 4, "evaluation": "none"}


def fit(step, u0, dt, keys, **others):
    return dynlearn.fit(step, u0, dt, overrides=BRIEF | keys, progress=False, **others)


def settled(step, u, steps=100):
    for _ in range(steps):
        u = step(u)
    return u


def step_error(model, step, u):
    return np.linalg.norm(model.step(u) - step(u)) / np.linalg.norm(step(u) - u)


def compiled(folder, function):
    """The export, as a function of flat states. It must compile without a warning."""
    assert export_c(RunFolder(folder), Path("out")) < 1e-12
    flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-pedantic", "-shared", "-fPIC"]
    subprocess.run(["gcc", *flags, "out/surrogate.c", "-o", "out/s.so", "-lm"], check=True)
    subprocess.run(["gfortran", "-Wall", "-Werror", "-c", "surrogate.f90"], cwd="out", check=True)
    if shutil.which("g++"):
        subprocess.run(
            ["g++", "-std=c++11", *flags[2:6], "-fsyntax-only", "out/surrogate.c"], check=True
        )
    library = ctypes.CDLL(str(Path("out/s.so").resolve()))

    def call(u):
        u = np.array(u, float).ravel()
        state, between = ctypes.c_void_p(u.ctypes.data), (ctypes.c_double(0), None)
        library[f"surrogate_{function}"](state, *between * (function == "step"), state)
        return u

    return call


@pytest.fixture(scope="module")
def waves_run(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("waves") / "run", {"system.grid": ["periodic"]}
    keys |= {"system.max_calls": 500, "trainer.max_steps": 250, "data.batch_size": 8}
    keys |= {"evaluation": "quick", "evaluation.members": 4}
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("dynlearn.evaluation.report.run_report.png", lambda figure: b"")
        return fit(WAVES, complex_start(48), 0.2, keys, folder=folder), folder


@pytest.mark.slow
def test_a_complex_field_is_learned_within_its_cap(waves_run):
    model, folder = waves_run
    metrics, u = model.record.metrics, settled(WAVES, 1j * complex_start(48)[::-1])
    assert step_error(dynlearn.load(folder), WAVES, u) < 0.02
    assert metrics["closure/step_error"] < 0.02 and metrics["simulator/calls"] <= 500
    assert model.record.verdict["outcome"] == "consistent"
    assert metrics["lyapunov/reference"] and metrics["closure/spectrum_floor"] > 0


@pytest.mark.slow
def test_states_are_answered_in_kind(waves_run):
    model, u = dynlearn.load(waves_run[1]), complex_start(48)
    after, flat = model.step(u), np.concatenate([u.real, u.imag])
    assert after.dtype == complex and after.shape == (48,)
    assert (model.step(flat) == np.concatenate([after.real, after.imag])).all()
    assert model.step(torch.tensor(flat).view(1, 2, 48)).shape == (1, 2, 48)
    states = dynlearn.rollout(model, np.stack([u, 2 * u]), 3).states
    assert states.shape == (2, 4, 48) and states[0, 1].numpy() == pytest.approx(after)
    with pytest.raises(UserError, match=r"complex states of shape \[48\], or flat real ones of 96"):
        model.step(u[:40])


@pytest.mark.slow
def test_the_model_commutes_with_a_shift_and_has_derivatives(waves_run):
    model, u, w = dynlearn.load(waves_run[1]), 0.3 * noise(2, 48), noise(96, seed=1)
    assert model.step(np.roll(u, 5, 1)) == pytest.approx(np.roll(model.step(u), 5, 1), abs=1e-12)
    slope = (model.step(u.ravel() + 1e-6 * w) - model.step(u.ravel() - 1e-6 * w)) / 2e-6
    assert model.step_jacobian(u) @ w == pytest.approx(slope, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "candidate, outcome",
    [
        (ginzburg_landau(48, 24, substeps=8), "consistent"),
        (ginzburg_landau(48, 20), "differs"),
        (lambda a: 1.2 * a, "lost"),
    ],
)
def test_the_verdict_passes_the_equations_and_no_fault(candidate, outcome):
    keys = {"system": "stepper", "system.grid": ["periodic"], "system.max_calls": 1000}
    record = dynlearn.judge(candidate, WAVES, complex_start(48), 0.2, keys, progress=False)
    assert record.verdict["outcome"] == outcome


def test_a_grid_with_walls_is_worked_out_and_exported():
    step, u0 = predator_prey("periodic", "cell:-"), populations(9, 10)
    keys = {"system": "stepper", "system.max_calls": 160, "trainer.max_time": 0.05}
    model = dynlearn.fit(
        step, u0, 0.5, overrides=keys | {"evaluation": "none"}, folder="run", progress=False
    )
    config = model.record.config
    assert (
        config["system"]["grid"] == ["periodic", "bounded"] and len(config["system"]["scale"]) == 2
    )
    assert config["model"]["walls"] == ["cell:--"] * 2 and config["model"]["forcing"]
    assert compiled("run", "step")(u0) == pytest.approx(model.step(u0).ravel(), abs=1e-12)


@pytest.mark.slow
def test_three_axes_are_learned_and_exported():
    step, u0 = predator_prey("periodic", "periodic", "cell:+"), populations(5, 6, 7)
    model = fit(step, u0, 0.5, {"system.grid": ["periodic", "periodic", "bounded"]}, folder="run")
    assert model.record.config["model"]["walls"] == ["cell:++"] * 2
    shifted = model.step(np.roll(u0, (2, 1), (1, 2)))
    assert shifted == pytest.approx(np.roll(model.step(u0), (2, 1), (1, 2)), abs=1e-12)
    assert compiled("run", "step")(u0) == pytest.approx(model.step(u0).ravel(), abs=1e-12)


def test_what_the_samples_conserve_is_conserved():
    def exchange(s):  # keeps the sum of the two fields' means, and neither alone
        s, turn = (
            pdes.diffusion("periodic", dt=0.1, substeps=1)(s),
            0.2 * np.sin(4 * np.roll(s[0], 1) + s[1]),
        )
        return s + np.stack([turn, -turn]) + 0.2 * (s[::-1] - s)

    model, u = fit(exchange, noise(2, 16), 1, {"system.grid": ["periodic"]}), noise(2, 16, seed=3)
    drifts = (model.step(u) - u).mean(1)
    assert abs(drifts.sum()) < 1e-12 < 1e-5 < abs(drifts[0])
    assert not model.record.config["model"]["forcing"]


@pytest.mark.renders
@pytest.mark.slow
def test_a_correction_of_a_coarse_solver():
    coarse = dynlearn.make_system("kolmogorov", points=16, mode=2).step
    keys = {"system.points": 32, "system.mode": 2, "system.coarsen": 2, "data.calls": 400}
    keys |= {"trainer.max_steps": 150, "evaluation.duration": 15, "evaluation.members": 2}
    model = dynlearn.fit(
        "kolmogorov", baseline=coarse, overrides=keys, folder="run", progress=False
    )
    metrics, u = model.record.metrics, 2 * noise(16, 16)
    assert metrics["baseline/step_ratio"] < 0.9 and metrics["baseline/calls"] > 400
    assert "The correction" in model.record.verdict["text"]
    assert Path("run/figures/animation.gif").read_bytes()[:3] == b"GIF"
    assert {"snapshots", "climate", "skill"} <= {x.stem for x in Path("run/figures").iterdir()}
    assert dynlearn.load("run", baseline=coarse).step(u) == pytest.approx(model.correct(coarse(u)))


@pytest.mark.slow
def test_a_correction_stands_without_its_baseline():
    coarse, u = predator_prey("cell:+", "periodic"), populations(5, 7)
    keys = {"system.coarsen": 2, "model.depth": 2}
    model = fit(coarse, populations(10, 14), 0.5, keys, baseline=coarse, folder="run")
    alone = dynlearn.load("run")
    assert alone.correct(coarse(u)) == pytest.approx(model.step(u), abs=1e-12)
    assert compiled("run", "correct")(u) == pytest.approx(alone.correct(u).ravel(), abs=1e-12)
    with pytest.raises(UserError, match=r"load\(folder, baseline=coarse\)"):
        alone.step(u)
    with pytest.raises(UserError, match="no gradient passes"):
        model.step(torch.tensor(u, requires_grad=True))


@pytest.mark.slow
def test_a_baseline_needs_no_grid():
    lorenz = dynlearn.make_system("lorenz63", dt=0.02)

    def euler(u):
        assert isinstance(u, np.ndarray)
        return u + 0.02 * lorenz.rhs(0, u)

    keys = {"system.max_calls": 500, "trainer.max_steps": 25, "model.noise": "none"}
    model = fit(lambda u: lorenz.step(u), [1, 1, 20], 0.02, keys, baseline=euler, folder="run")
    u = settled(lorenz.step, np.array([2.0, 1, 20]))
    assert abs(model.step(u) - lorenz.step(u)).max() < 0.1 * abs(euler(u) - lorenz.step(u)).max()
    assert (
        model.record.metrics["simulator/calls"] <= 500 < 2 * model.record.metrics["baseline/calls"]
    )
    assert compiled("run", "correct")(euler(u)) == pytest.approx(model.step(u), abs=1e-11)
    assert "surrogate_step" not in Path("out/surrogate.h").read_text()


def test_a_users_network_gets_shaped_states():
    class Fourier(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.zeros(2, 8, 5, dtype=torch.complex64))

        def forward(self, x):
            assert x.shape[1:] == (2, 8, 8)
            return torch.fft.irfft2(self.weights * torch.fft.rfft2(x))

    keys, u0 = (
        {"system.grid": ["periodic"] * 2, "data.batch_size": 1, "trainer.max_steps": 12},
        populations(8, 8),
    )
    model = fit(predator_prey("periodic", "periodic"), u0, 0.5, keys, model=Fourier(), folder="run")
    assert model.learned.module.weights.abs().max() > 0
    assert (dynlearn.load("run", factory=Fourier()).step(u0) == model.step(u0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name, every", [("run.npy", 1), ("run.nc", 2), ("run.h5", 1)])
def test_a_stored_run_is_the_reference(name, every):
    import xarray

    step, rows = ginzburg_landau(48, 24), [settled(WAVES, complex_start(48)[::-1])]
    while len(rows) < 4000:
        rows.append(settled(step, rows[-1], every))
    keys = {"system": "stepper", "system.grid": ["periodic"], "system.max_calls": 400}
    keys |= {"system.reference": name, "evaluation.members": 4}
    if name.endswith(".npy"):
        np.save(name, rows)
    else:
        parts = {"re": (("time", "x"), np.real(rows)), "im": (("time", "x"), np.imag(rows))}
        xarray.Dataset(parts, {"time": 0.2 * every * np.arange(4000)}).to_netcdf(name)
        keys["system.variables"] = ["re", "im"]
    record = dynlearn.judge(step, WAVES, complex_start(48), 0.2, keys, progress=False)
    assert record.verdict["outcome"] == "kept" and record.metrics["simulator/calls"] <= 400


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"system.coarsen": 5}, "must divide each axis"),
        ({"system.coarsen": 2, "system.observe": [0]}, "Give only one"),
        ({"system.coarsen": 2, "model": "mlp"}, "cannot have model=mlp"),
        (
            {"system.coarsen": 2, "system.baseline": WAVES},
            r"must step the model's state, of shape \[24\]",
        ),
        ({"system.reference": "absent.nc"}, "no such file"),
        ({"system.reference": "short.npy"}, "holds only 10 states"),
        ({"system.reference": "other.npy"}, r"holds states of shape \[7\]"),
        ({"system.max_calls": 60}, "Raise system.max_calls"),
    ],
)
def test_mistakes_are_refused_with_their_remedy(keys, message):
    np.save("short.npy", np.ones((10, 48)))
    np.save("other.npy", np.ones((100, 7)))
    with pytest.raises(UserError, match=message):
        fit(WAVES, complex_start(48), 0.2, {"system.grid": ["periodic"]} | keys)


@pytest.mark.parametrize(
    "rate, transient, message",
    [
        (1, 0, "leaves system.u0 as it is"),
        (1, "auto", "leaves system.u0 as it is"),
        (0.01, "auto", "set system.transient=0"),
    ],
)
def test_fields_at_rest_are_refused_with_the_cause(rate, transient, message):
    keys = {"system.grid": ["periodic"], "system.transient": transient, "recipe": "closure"}
    with pytest.raises(UserError, match=message):
        fit(lambda u: 1 + rate * (u - 1), 2 + noise(16), 0.2, keys)


def test_a_start_far_beyond_the_learned_fields_is_flagged():
    step, u = predator_prey("periodic"), populations(12)
    fit(step, u, 0.5, {"system.grid": ["periodic"]}, folder="run")
    model, u = dynlearn.load("run"), settled(step, u)
    assert dynlearn.rollout(model, np.stack([u, 1000 * u]), 1).outside.tolist() == [False, True]
    assert np.shape(config("run")["system"]["region"]) == (2, 2)


def test_a_folder_of_format_4_gives_the_same_step():
    shutil.copytree(ROOT / "tests/fixtures/format4", "run")
    assert record("run")["format"] == 4
    found = dynlearn.load("run").step(populations(12))
    assert found == pytest.approx(np.loadtxt("run/expected.txt"), rel=1e-9)
