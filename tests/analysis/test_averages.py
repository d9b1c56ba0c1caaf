import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import Notice, average, calibrate, make_system, response

pytestmark = pytest.mark.filterwarnings("error::dynlearn.Notice")
START = [-5.8, -8.2, 19.5]


def first(u):
    return u[:, 0]


def a_map(step, u0, **keys):
    return make_system("map", step=step, u0=u0, vectorized=True, **keys)


def relaxing(target, **vary):
    """A map whose fixed point is `target` of its parameters."""
    return a_map(lambda u, **p: 0.3 * u + 0.7 * target(**p), [1.0], vary=vary)


@pytest.mark.parametrize("members", [1, 40])
def test_the_logistic_maps_moments_are_the_arcsine_laws(members):
    system = a_map(lambda u: 3.999999999 * u * (1 - u), [0.3])
    found = average(system, lambda u: torch.cat([u, u * u], 1), [[0.3]] * members, 4000 // members)
    assert (abs(found.value - torch.tensor([1 / 2, 3 / 8])) < 5 * found.error).all()
    # Its iterates are uncorrelated, with variance 1/8.
    assert 0.5 < found.error[0] / (1 / 8 / 4000) ** 0.5 < 1.8


@pytest.mark.slow
def test_the_error_allows_for_correlation():
    def step(u):  # the second coordinate is the first, filtered: its sum is the first's
        return np.c_[3.999999999 * u[:, 0] * (1 - u[:, 0]), 0.9 * u[:, 1] + 0.1 * u[:, 0]]

    found = average(a_map(step, [0.3, 0.5]), lambda u: u, [[0.3, 0.5]] * 2, 6000, transient=200)
    assert found.error[1] == pytest.approx(found.error[0], rel=0.25)


@pytest.mark.slow
def test_a_forced_system_keeps_its_phase_from_stretch_to_stretch():
    system = make_system(
        "scipy", field=lambda t, u: np.cos(t) - u, u0=[0.0], period=2 * np.pi, vectorized=True
    )
    found = average(system, lambda u: u[:, 0] ** 2, [0.0], 500, dt=0.2, transient=20)
    assert found.value == pytest.approx(1 / 4, abs=1e-4)


def test_failed_members_are_reported_and_left_out():
    system = a_map(lambda u: 0.25 + u * u / 2, [0.0])
    with pytest.warns(Notice, match="1 of 3 members failed"):
        found = average(system, first, [[0.0], [5.0], [0.5]], 50)
    assert found.failed.tolist() == [False, True, False]
    assert found.value == pytest.approx(1 - 0.5**0.5)
    with pytest.warns(Notice, match="there is no average"):
        assert np.isnan(average(system, lambda u: (u - 1).log()[:, 0], [0.0], 50).value)


def test_two_attractors_and_a_short_transient_are_noticed():
    with pytest.warns(Notice, match="different attractors"):
        average(a_map(lambda u: np.tanh(2 * u), [1.0]), first, [[-1.0], [1.0]] * 16, 50)
    with pytest.warns(Notice, match="still drifting"):
        average(a_map(lambda u: 0.98 * u, [1.0]), first, [[1.0]] * 32, 300, transient=0)


def test_the_slope_of_lorenz_63_is_one(tmp_path):
    system = make_system("lorenz63", vary={"rho": [20, 45]})
    found = response(system, lambda u: u[:, 2], "rho", START, 28, time=100)
    assert found.smooth and found.error < 0.03 and abs(found.value - 1) < 5 * found.error
    found.plot(tmp_path / "response.png")
    assert (tmp_path / "response.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.parametrize("at", [1.0, 1.5])
def test_the_slope_of_a_fixed_point_inside_a_range_and_at_its_end(at):
    found = response(relaxing(lambda a: a**3, a=[1, 2]), first, "a", [1.0], at, time=4, members=32)
    assert found.value == pytest.approx(3 * at**2)


def test_a_periodic_window_has_no_slope():
    system = a_map(lambda u, r: r * u * (1 - u), [0.3], vary={"r": [3.7, 3.95]})
    with pytest.warns(Notice, match=r"jumps.*near r=3\.8[23]"):
        assert not response(system, first, "r", [0.3], 3.83, members=64, time=300).smooth


def hopf(u, mu):
    """The exact step over 1 of z' = (mu + i - |z|²) z. With z real, and no turn, a pitchfork's."""
    mu = np.reshape(mu, (-1, 1)) + 1e-300
    grown = u * np.exp(mu) / np.sqrt(1 + np.square(u).sum(1)[:, None] * np.expm1(2 * mu) / mu)
    return grown @ [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]] if u.shape[1] > 1 else grown


@pytest.mark.slow
@pytest.mark.parametrize("at", [-0.16, -0.07, 0, 0.1, 0.17])
@pytest.mark.parametrize(("u0", "power"), [([0.5, 0.0], 2), ([0.5], 1)])
def test_the_kink_of_a_hopf_point_or_a_pitchfork_is_placed_at_zero(u0, power, at):
    system, keys = a_map(hopf, u0, vary={"mu": [-1, 1]}), {"time": 40, "transient": 300}
    with pytest.warns(Notice, match="turns sharply near mu="):
        found = response(system, lambda u: u.norm(dim=1) ** power, "mu", u0, at, members=32, **keys)
    assert not found.smooth and abs(found.place) < 0.4 / 31  # the values' spacing


SHORT = {"time": 20, "transient": 20, "members": 64}


def test_calibration_finds_a_parameter_and_names_the_one_that_is_not_fixed():
    system = relaxing(lambda a, b: a**2 + 0 * b, a=[1, 3], b=[0, 1])
    with pytest.warns(Notice, match="does not fix b"):
        found = calibrate(system, first, 4.0, [1.0], target_error=0.04, **SHORT)
    assert found.reached and found.unfixed == ("b",)
    assert found.parameters["a"] == pytest.approx(2, abs=1e-3)
    assert found.errors["a"] == pytest.approx(0.01, rel=0.1)


def test_a_target_out_of_reach_ends_at_the_edge_of_the_range():
    with pytest.warns(Notice, match="out of reach.*wider system.vary for a"):
        found = calibrate(relaxing(lambda a: a, a=[1, 3]), first, 4.0, [1.0], **SHORT)
    assert not found.reached and found.parameters["a"] == pytest.approx(3)
    assert found.tried.min() >= 1 and found.tried.max() <= 3


def test_two_values_that_match_alike_do_not_fix_a_parameter():
    with pytest.warns(Notice, match="does not fix a"):
        system = relaxing(lambda a: a**2, a=[-2, 2])
        calibrate(system, first, 1.0, [1.0], **SHORT | {"members": 256})


def test_a_gradient_through_chaos_names_response():
    system = make_system("lorenz63", vary={"rho": [20, 45]})

    def gradient(value, steps):
        rho = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        run = dynlearn.rollout(system, START, steps, parameters={"rho": rho})
        run.states[..., 2].mean().backward()

    gradient(28.0, 50)
    gradient(20.0, 3000)  # towards a fixed point
    with pytest.warns(Notice, match="dynlearn.response"):
        gradient(28.0, 3000)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda x: average(first, first, START), "model is a function"),
        (lambda x: average(x, first, [1, 2]), r"u0 has shape \[2\]"),
        (lambda x: average(x, lambda u: u[0], START), r"observable gave \[3\] for 2 states"),
        (lambda x: average(x, first, START, 0.01), "time=0.01"),
        (lambda x: average(x, first, START, seed=-1), "seed=-1"),
        (lambda x: response(x, first, "beta", START), "not varied here.*rho"),
        (lambda x: response(x, first, "rho", START, np.nan), "at=nan"),
        (lambda x: calibrate(x, first, [1, 2], START), "give 1 finite number"),
        (lambda x: calibrate(x, first, 1, START, parameters={"rho": 28}), "no parameter to"),
        (lambda x: dynlearn.periodic_orbits(x, START, -1), "max_period=-1"),
    ],
)
def test_mistakes(ask, words):
    with pytest.raises(ValueError, match=words):
        ask(make_system("lorenz63", vary={"rho": [20, 45]}))
