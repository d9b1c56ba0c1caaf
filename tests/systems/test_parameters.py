from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from torch.func import jacfwd, vmap

import dynlearn
from dynlearn.models import make_model
from tests import zoo
from tests.helpers import SMALL_EVALUATION, command, metrics, record, train

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
U = np.array([1.0, 2.0, 20.0])


def test_a_built_in_family_is_the_system_at_each_value():
    family = dynlearn.make_system("lorenz63", vary={"rho": [20, 45], "sigma": [8, 14]})
    full = torch.tensor([[*U, 33, 9]])
    np.testing.assert_allclose(family.forward(full)[0], [*zoo.lorenz(0, U, 9, 33), 0, 0])
    with torch.no_grad():
        compiled = family.derivatives(full, 1)[0]
    torch.testing.assert_close(compiled, vmap(jacfwd(family.forward))(full))


@pytest.mark.parametrize(
    ("kind", "keys", "vary", "tolerance"),
    [
        ("lorenz96", {"K": 8, "J": 4, "F": 9, "h": 0.7, "c": 11}, ("F", "h", "c"), 1e-10),
        ("lorenz96_single", {"F": 7}, ("F",), 1e-10),
        ("rossler", {"a": 0.15, "b": 0.3, "c": 5}, ("a", "b", "c"), 1e-10),
        ("ks", {"L": 23}, ("L",), 5e-3),  # its solver is exact in another linear part
    ],
)
def test_every_built_in_system_can_be_varied(kind, keys, vary, tolerance):
    ranges = {name: [0.95 * keys[name], 1.1 * keys[name]] for name in vary}
    system, family = (dynlearn.make_system(kind, **keys, vary=x) for x in (None, ranges))
    starts = system.initial_states(3, torch.Generator().manual_seed(0))
    u = dynlearn.rollout(system, starts, 100).states[:, -1]
    torch.testing.assert_close(family(u), system(u))
    ours, true = (dynlearn.rollout(x, u, 2).states for x in (family, system))
    assert (ours - true).abs().max() < tolerance
    full = family.full_states(u, 0)
    with torch.no_grad():
        by_tangents = family.derivatives(full, 1)[0]
    torch.testing.assert_close(by_tangents, vmap(jacfwd(family.forward))(full))


@pytest.mark.slow
def test_a_stencil_that_reads_a_parameter_has_the_derivatives_of_autograd():
    space = dynlearn.Space.of(6, lattice=True, parameters={"F": (6, 10)})
    model = make_model(space, "stencil", radius=1, width=4, depth=2).double()
    model.initialise("he", generator := torch.Generator().manual_seed(0))
    u = torch.randn(2, 7, generator=generator, dtype=torch.float64)
    expected = [vmap(x)(u) for x in (jacfwd(model.forward), jacfwd(jacfwd(model.forward)))]
    torch.testing.assert_close(model.derivatives(u, 2), expected)


def test_the_known_part_of_lorenz_96_takes_the_varied_forcing():
    sizes = ("system=lorenz96", "system.K=8", "system.J=4", "evaluation=none")
    train(*sizes, "system.vary={F:[8,12]}")
    weak, strong = (dynlearn.load("run", F=x).rhs(0, np.linspace(0, 1, 40)) for x in (9, 11))
    np.testing.assert_allclose(strong - weak, [2] * 8 + [0] * 32, atol=1e-5)


@pytest.mark.renders
@pytest.mark.slow
def test_one_model_of_a_black_box_over_a_range():
    code = (
        "system=scipy",
        "system.field=tests.zoo:lorenz",
        "system.u0=[-5,-8,20]",
        "system.dt=0.01",
    )
    sizes = (
        "system.max_calls=6000",
        "evaluation.members=4",
        "evaluation.heldout=16",
        "logger=none",
    )
    command("train", *code, *sizes, "system.vary={rho:[10,42]}", "hydra.run.dir=run").succeeds()
    found = metrics("run")
    assert found["vary/values"] == [f"rho={x}" for x in (10, 18, 26, 34, 42)]
    assert found["vary/regimes"][0].startswith("a fixed point") and found["simulator/calls"] <= 6000
    assert (
        found["vary/regimes"][3] == "a chaotic attractor"
        and max(found["vary/jacobian_error"]) < 1e-6
    )
    assert (
        record("run")["verdict"]["outcome"] == "consistent"
        and Path("run/figures/bifurcation.png").exists()
    )
    np.testing.assert_allclose(
        dynlearn.load("run", rho=35).rhs(0, U), zoo.lorenz(0, U, 10, 35), atol=1e-6
    )
    with pytest.warns(dynlearn.Notice, match="rho=50 is outside"):
        dynlearn.load("run", rho=50)
    with pytest.raises(ValueError, match="rho is varied"):
        dynlearn.load("run").step(U)


@pytest.mark.slow
def test_a_family_under_fast_evaluates_and_exports():
    train(
        "system.vary={rho:[25,30]}",
        *SMALL_EVALUATION,
        "evaluation.diagnostics=[rollouts]",
        "evaluation.duration=0.2",
    )
    assert len(metrics("run")["vary/reference"]) == 5
    command("export", "run=run").succeeds()
    session = onnxruntime.InferenceSession("run/field.onnx", providers=["CPUExecutionProvider"])
    (found,) = session.run(None, {"u": np.float32([U]), "rho": np.float32([27])})
    np.testing.assert_allclose(found[0], dynlearn.load("run", rho=27).rhs(0, U), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("lorenz63", {"vary": {"r": [1, 2]}}, "names r.*sigma, rho, beta"),
        ("lorenz63", {"vary": {"rho": [2, 1]}}, "least and its greatest"),
        ("ks", {"vary": {"L": [22, 24]}, "learn": "all"}, "system.learn=nonlinear"),
        ("scipy", {"field": zoo.lorenz, "u0": U, "vary": {"r": [1, 2]}}, "system.vary names r"),
    ],
)
def test_mistakes(kind, keys, words):
    with pytest.raises(ValueError, match=words):
        dynlearn.make_system(kind, **keys)
