"""Kinks are found where the formula puts them, and nothing else is taken for one."""

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.dynamics.space import Space
from dynlearn.models import make_model
from dynlearn.progress import silent
from dynlearn.sampling import proxy
from dynlearn.sampling.auto.kinks import KinkSearch
from dynlearn.sampling.auto.scales import Scales
from dynlearn.systems.problem import Problem

STATES = torch.randn(500, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
KNOWN = Scales(STATES, torch.ones(2, dtype=torch.float64), 1.0, 6.0)


def searched(term, calls=1000, rounded=float):
    def field(t, u):
        return [rounded(u[1] + np.sin(u[0])), rounded(term(*u) - u[0] * u[1])]

    problem = Problem.of(dynlearn.make_system("scipy", field=field, u0=[0.5, 0.5], dt=0.1))
    search, before = KinkSearch(problem, KNOWN), problem.calls_asked
    with np.errstate(all="ignore"):
        search.look(KNOWN, calls)
    return search, problem.calls_asked - before


@pytest.mark.parametrize(
    ("term", "kinks"),
    [
        (lambda x, y: abs(x), [[0, 0]]),
        (lambda x, y: np.clip(y, -0.7, 1.1) * np.cos(x / 3), [[1, -0.7], [1, 1.1]]),
        (lambda x, y: max(np.exp(x), 2) + 0.1 * abs(y - 0.3), [[0, np.log(2)], [1, 0.3]]),
        (lambda x, y: abs(x - 0.5) - abs(x - 0.6), [[0, 0.5], [0, 0.6]]),
        (lambda x, y: abs(x) + np.log(x + 2.5), [[0, 0]]),  # the domain ends within reach
    ],
)
def test_kinks_are_found_at_their_places(term, kinks):
    np.testing.assert_allclose(searched(term)[0].kinks, kinks, atol=2e-6)


def test_single_precision_hides_no_kink_and_makes_none():
    search = searched(lambda x, y: abs(y + 0.4), rounded=np.float32)[0]
    np.testing.assert_allclose(search.kinks, [[1, -0.4]], atol=1e-4)
    assert not search.sharp


@pytest.mark.parametrize("term", [lambda x, y: x**3, lambda x, y: np.tanh(5 * y), lambda x, y: 0])
def test_a_smooth_field_has_nothing_sharp_and_takes_few_calls(term):
    search, calls = searched(term)
    assert not search.kinks and not search.sharp and calls < 120


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: np.sign(y - 0.2),
        lambda x, y: np.tanh(3000 * (y - 0.2)),
        lambda x, y: 1 / (y - 0.2),
    ],
)
def test_a_jump_or_a_pole_is_named_and_is_no_kink(term):
    search = searched(term)[0]
    assert not search.kinks
    with pytest.warns(dynlearn.Notice, match=r"changes abruptly near u2 = 0\.2,"):
        search.report(silent)


def test_a_slanted_kink_is_not_taken_for_one_of_a_single_coordinate():
    search = searched(lambda x, y: abs(x - y))[0]
    assert not search.kinks and len(search.sharp) == 2


def test_the_search_keeps_to_its_calls_and_goes_on_later():
    search, calls = searched(lambda x, y: abs(x - 1) + abs(y), calls=45)
    assert calls <= 45 and not search.kinks and not search.sharp
    search.look(KNOWN, 1000)
    np.testing.assert_allclose(search.kinks, [[0, 1], [1, 0]], atol=2e-6)


@pytest.mark.parametrize(
    ("name", "kinks", "message"),
    [
        ("stencil", [[0, 0]], "needs model=mlp"),
        ("mlp", [[3, 0]], "from 0 to 2"),
        ("mlp", [[0.5, 0]], "coordinate 0.5"),
        ("mlp", [[1, 0]], "no angle"),
    ],
)
def test_kinks_that_a_model_cannot_take_are_refused(name, kinks, message):
    with pytest.raises(dynlearn.UserError, match=message):
        make_model(Space.of(3, angles=(1,)), name, width=4, depth=1, radius=1, kinks=kinks)


@pytest.mark.slow
def test_the_lozi_map_is_learned_with_its_kink_and_loads_with_it(tmp_path):
    def lozi(u):
        return [1 - 1.7 * abs(u[0]) + u[1], 0.5 * u[0]]

    keys = {"system": "map", "system.u0": [0.1, 0.1], "system.max_calls": 1200}
    keys |= {"evaluation": "none", "model": "mlp", "logger": "none"}
    fitted = dynlearn.fit(lozi, overrides=keys, folder=tmp_path / "run", progress=False)
    model = dynlearn.load(tmp_path / "run")
    np.testing.assert_allclose(fitted.record.config["model"]["kinks"], [[0, 0]], atol=1e-9)
    beside = torch.tensor([[-1e-4, 0.2], [1e-4, 0.2]], dtype=torch.float64)
    exact = [[[1.7, 1], [0.5, 0]], [[-1.7, 1], [0.5, 0]]]
    np.testing.assert_allclose(model.step_jacobian(beside), exact, atol=1e-3)


@pytest.mark.slow
def test_a_step_that_biases_the_exponent_is_halved():
    system = dynlearn.make_system("lorenz63")
    states = dynlearn.rollout(system, torch.tensor([[1.0, 1.0, 20.0]]).double(), 6000).states[0]
    known = Scales(states[1000:], states.std(0), 0.2, 1.5)
    with pytest.MonkeyPatch.context() as patched, torch.no_grad():
        patched.setattr(proxy.steps, "safe_step", lambda *_: 0.12)
        assert proxy.step_for_exponent(system, known) <= 0.06
        patched.setattr(proxy.steps, "safe_step", lambda *_: 0.02)
        assert proxy.step_for_exponent(system, known) == 0.02
