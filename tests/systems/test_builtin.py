import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import make_system
from dynlearn.dynamics.integrator import Integrator
from tests.helpers import command, train


def settled(system, dt, steps, members=4):
    starts = system.initial_states(members, torch.Generator().manual_seed(0))
    with torch.no_grad():
        return Integrator(system.solver, dt).rollout(system, starts, steps)[:, -1]


@pytest.mark.parametrize("ring", ["site", "global"])
def test_two_scale_lorenz96_against_its_equations(ring):
    K, J, F = 6, 4, 13
    u = np.random.default_rng(0).normal(size=K * (1 + J))
    X, Y = u[:K], u[K:].reshape(K, J)

    def y(k, j):
        return Y[k, j % J] if ring == "site" else Y.flat[(k * J + j) % (K * J)]

    slow = [X[k - 1] * (X[(k + 1) % K] - X[k - 2]) - X[k] + F - Y[k].mean() for k in range(K)]
    fast = [
        10 * (-J * y(k, j + 1) * (y(k, j + 2) - y(k, j - 1)) - y(k, j) + X[k] / J)
        for k in range(K)
        for j in range(J)
    ]
    system = make_system("lorenz96", K=K, J=J, F=F, ring=ring)
    np.testing.assert_allclose(system(u), slow + fast, atol=1e-11)


def test_hessian_norms_are_the_published_ones():
    u = torch.ones(1, 36, dtype=torch.float64)
    assert make_system("lorenz63").hessian(u[:, :3]).norm() == pytest.approx(2)
    assert make_system("lorenz96").target.hessian(u).norm() == pytest.approx(12)
    # The fast block's square grows with the sites, so five of them stand for the 36.
    fast = make_system("lorenz96", K=5).hessian(torch.ones(1, 55).double())[:, 5:]
    assert fast.norm() * (36 / 5) ** 0.5 == pytest.approx(3794.73, abs=0.01)


def test_ks_against_a_trigonometric_solution():
    system, q = make_system("ks"), 2 * np.pi / 22 * 3
    x = torch.arange(64, dtype=torch.float64) * 22 / 64
    u = torch.sin(q * x)
    expected = -u * q * torch.cos(q * x) + (q**2 - q**4) * u
    assert system.dim == 64
    np.testing.assert_allclose(system(u), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
@pytest.mark.parametrize(
    ("kind", "dt", "steps", "members", "published", "tolerance"),
    [
        ("lorenz63", 0.01, 10_000, 32, [0.9056, 0, -14.5723], 0.015),
        ("rossler", 0.05, 20_000, 16, [0.0714, 0, -5.394], 0.008),
        ("lorenz96", 0.0025, 8_000, 8, [6], 0.8),  # the paper's; a single fast ring has 11.5
        ("lorenz96_single", 0.02, 5_000, 8, [1.685], 0.12),
        ("ks", 0.25, 2_500, 16, [0.048, 0, 0, -0.003, -0.189, -0.257, -0.291, -0.310], 0.02),
    ],
)
def test_published_exponents(kind, dt, steps, members, published, tolerance):
    system = make_system(kind)
    starts = settled(system, dt, steps // 10, members)
    result = dynlearn.lyapunov_spectrum(system, starts, dt, steps, steps // 10, len(published))
    np.testing.assert_allclose(result.mean, published, atol=tolerance)


def test_ks_surrogate_keeps_a_zero_mean():
    field = dynlearn.load(train("system=ks", "system.transient=5"))
    u = torch.randn(3, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert field(u).mean(1).abs().max() < 1e-10


def test_a_reference_that_diverges_names_the_setting():
    arguments = ("system=lorenz96", "system.F=20", "system.dt=0.02", "system.substeps=1")
    command("train", *arguments).is_refused("reference system itself diverged", "system.substeps")


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [("lorenz64", {}), ("lorenz96", {"G": 1}), ("lorenz96", {"F": np.nan}), ("ks", {"L": 500})],
)
def test_bad_parameters(kind, parameters):
    with pytest.raises(ValueError, match=next(iter(parameters), kind)):
        make_system(kind, **parameters)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_subclass_that_sets_partial_is_learned_along_its_path(monkeypatch):
    class Partial(dynlearn.SYSTEMS["lorenz63"]):
        partial = True

    monkeypatch.setitem(dynlearn.SYSTEMS, "lorenz63", Partial)
    assert Partial().along_path and not dynlearn.make_system("rossler").partial
    keys = {"recipe": "closure", "data.calls": 400, "model.noise": "none"}
    model = dynlearn.fit("lorenz63", steps=2, overrides=keys, progress=False)
    assert model.record.config["system"]["delays"] is None
    assert model.record.config["method"]["alpha_mcjac"] == 0
