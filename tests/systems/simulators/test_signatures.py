import math
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import make_system
from tests import zoo

U = np.array([1.0, 2.0, 20.0])
RATE = zoo.lorenz(0, U)


def needs_arguments(t, u, sigma, rho):
    return zoo.lorenz(t, u, sigma, rho)


class Batched(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rho = torch.nn.Parameter(torch.tensor(28.0))

    def forward(self, t, u):
        x, y, z = u.unbind(-1)
        return torch.stack([10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z], -1)


class Unbatched(torch.nn.Module):
    def forward(self, t, u):
        x, y, z = u
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


@pytest.mark.parametrize(
    ("kind", "field", "keys"),
    [
        ("scipy", needs_arguments, {"args": [10, 28]}),
        ("scipy", needs_arguments, {"args": {"rho": 28, "sigma": 10}}),
        ("scipy", lambda u, t: zoo.lorenz(t, u), {}),
        ("scipy", lambda u, time=0: zoo.lorenz(time, u), {}),
        ("scipy", lambda u, s, rho: zoo.lorenz(s, u, 10, rho), {"tfirst": False, "args": 28}),
        ("scipy", zoo.lorenz, {"vectorized": True}),
        ("scipy", Batched(), {}),
        ("custom", Batched(), {}),
        ("custom", Unbatched, {}),
    ],
)
def test_each_form_of_a_field_is_lorenz(kind, field, keys):
    system = make_system(kind, field=field, u0=[1, 1, 1], **keys)
    np.testing.assert_allclose(system.rhs(0, U), RATE, rtol=1e-6)
    assert float(system.jacobian(U[None])[0].trace()) == pytest.approx(-41 / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("step", "keys"),
    [
        (lambda u: u + 0.5, {}),
        (lambda u, dt: u + dt, {}),
        (lambda u, h: u + h, {}),
        (lambda u, t, dt: u + dt, {}),
        (lambda x0, t0, dt: x0 + dt, {}),
        (lambda x, a, b: x + b, {}),
        (lambda t, u, dt: u + dt, {}),
        (lambda u, *, dt: u + dt, {}),
        (lambda u, gain=1, dt=9: u + gain * dt, {}),
        (lambda u, dt, gain: u + gain * dt / 3, {"args": [3]}),
        (lambda u, h, gain: u + gain * h / 3, {"args": {"gain": 3}}),
        (lambda u, dt: u.__iadd__(dt) is None or None, {}),
        (lambda rows, dt: rows[:, :] + dt, {"vectorized": True}),
    ],
)
def test_each_form_of_a_stepper_gets_its_step(step, keys):
    system = make_system("stepper", step=step, u0=[1, 2], dt=0.5, **keys)
    np.testing.assert_allclose(system.step([[0, 1], [2, 3]], dt=1.0), [[1, 2], [3, 4]])


def test_a_shaped_complex_state_from_a_file():
    start = np.arange(6).reshape(2, 3) * (1 + 10j)
    np.save("start.npy", start)

    def field(t, a):
        assert a.shape == (2, 3) and a.dtype == complex
        return 1j * a

    system = make_system("scipy", field=field, u0="start.npy")
    flat = np.r_[start.real.ravel(), start.imag.ravel()]
    np.testing.assert_array_equal(system.u0, flat)
    stored = type(system).for_stored_model({"u0": system.start_as_plain()}, 12, None)
    assert system.space.shape == stored.space.shape == (2, 2, 3)
    np.testing.assert_allclose(system.rhs(0, flat), np.r_[-flat[6:], flat[:6]])


@pytest.mark.parametrize("text", ["1 2 20", "1,2,20\r\n", "\ufeff1\n2\n20\n", "# x y z\n1;2;20"])
def test_a_start_from_text(text):
    Path("start.txt").write_text(text, "utf-8")
    assert make_system("scipy", field=zoo.lorenz, u0="start.txt").u0.tolist() == [1, 2, 20]


@pytest.mark.parametrize(
    "field",
    [
        lambda t, u: zoo.lorenz(t, u.astype(np.float32)).astype(np.float32),
        lambda t, u: zoo.lorenz(t, u).astype(np.float32).tolist(),
        lambda t, u: zoo.lorenz(t, u.astype(np.float32).astype(float)),
    ],
)
def test_single_precision_gets_differences_that_suit_it(field):
    states = U + np.random.default_rng(0).normal(size=(20, 3))
    norms = make_system("scipy", field=field, u0=[1, 1, 1]).hessian(states).flatten(1).norm(dim=1)
    np.testing.assert_allclose(norms, 2, rtol=0.01)


@pytest.mark.parametrize(
    "strength",
    [
        lambda t: 1 + 0.1 * math.sin(t),
        lambda t: 2 if 700 < t < 700.5 else 1,
        lambda t: np.where((t > 30) & (t < 60), 2, 1),
        lambda t: 1 + 1e-7 * t,
        lambda t: 1 + (t % 10 > 5),
    ],
)
def test_an_undeclared_dependence_on_time_is_refused_everywhere(strength):
    def field(t, u):  # at the start, the term that holds t is zero
        return [1 + strength(t) * u[1], -u[0]]

    def step(u, t, dt):
        return u + dt * np.array(field(t, u))

    def in_torch(t, u):
        return float(strength(t if isinstance(t, torch.Tensor) else t)) * u

    for attempt in (
        lambda: make_system("scipy", field=field, u0=[0, 0]),
        lambda: make_system("stepper", step=step, u0=[0, 0], dt=0.1),
        lambda: dynlearn.fit(field, [0, 0], 0.1),
        lambda: dynlearn.lyapunov_spectrum(in_torch, [[0.0, 1.0]]),
    ):
        with pytest.raises(ValueError, match="depends on t.*system.period"):
            attempt()


def test_a_forced_system_never_runs_at_a_frozen_time():
    system = make_system("scipy", field=zoo.forced, u0=[0, 0], period=5)
    np.testing.assert_allclose(system.rhs(1001.3, [1.0, 2.0]), zoo.forced(1001.3, [1, 2]))
    for attempt in (lambda: system([[1.0, 2.0]]), lambda: system.jacobian([[1.0, 2.0]])):
        with pytest.raises(ValueError, match="needs the time"):
            attempt()


def test_a_rounded_period_and_a_square_wave_pass():
    for drive in (np.cos, lambda t: np.sign(np.sin(t))):
        field = make_system("scipy", field=lambda t, u, f=drive: f(t) - u, u0=[1], period=6.2832)
        assert field.rhs(1.0, [0.0]) == pytest.approx(drive(1.0))


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("scipy", {"field": needs_arguments}, "no value for sigma, rho.*system.args"),
        ("scipy", {"field": needs_arguments, "args": {"r": 1}}, "system.args names r"),
        ("scipy", {"field": needs_arguments, "args": [1, 2, 3]}, "does not fit"),
        ("scipy", {"field": lambda u, s: zoo.lorenz(s, u)}, "system.tfirst=false"),
        ("scipy", {"field": zoo.complex_cycle}, "complex.*system.u0"),
        ("scipy", {"field": lambda t, u: u + np.random.rand()}, "deterministic"),
        ("scipy", {"field": zoo.forced, "u0": [1, 1], "period": 4}, "does not repeat"),
        (
            "scipy",
            {"field": lambda t, u: u * np.cos(t) + (50 < t < 99), "period": 2 * np.pi},
            "beyond its period",
        ),
        ("scipy", {"field": zoo.lorenz, "period": -1}, "system.period=-1"),
        ("scipy", {"field": zoo.lorenz, "angles": [3]}, "from 0 to 2"),
        ("scipy", {"field": zoo.lorenz, "angles": [0]}, "not the same after coordinate 0"),
        ("scipy", {"field": zoo.lorenz, "u0": "none.npy"}, "no such file"),
        ("scipy", {"field": zoo.lorenz, "u0": [[1, 2], [3]]}, "rectangular"),
        ("stepper", {"step": zoo.henon}, "system.dt is missing"),
        ("stepper", {"step": lambda u: u / u.sum(), "dt": 1, "vectorized": True}, "on its own"),
        ("map", {"step": zoo.henon, "dt": 0.1}, "system=stepper"),
        ("map", {"step": lambda u: "next"}, "not numbers"),
    ],
)
def test_mistakes_name_their_cause(kind, keys, words):
    with pytest.raises(ValueError, match=words):
        make_system(kind, **{"u0": [1, 2, 3]} | keys)


def test_a_result_in_integers_is_named_and_a_constant_or_a_relay_is_not():
    def in_integers(t, u):
        rate = np.array([0, 0, 0])
        rate[:] = zoo.lorenz(t, u)
        return rate

    for field in (in_integers, lambda t, u: 1.0 * in_integers(t, u)):
        for u0 in ([1, 1, 1], [0.01, 0, 0]):
            with pytest.raises(ValueError, match="whole numbers.*array of integers"):
                make_system("scipy", field=field, u0=u0)
    for field in (lambda t, u: [1], lambda t, u: np.sign(u)):
        assert make_system("scipy", field=field, u0=[1]).rhs(0, [0.5]) == 1


def adams_bashforth(restarts):
    last = {"u": None}

    def step(u, dt):
        rate = np.array(zoo.lorenz(0, u))
        before = rate if restarts or not np.array_equal(u, last["u"]) else last["rate"]
        last.update(u=u + dt * (1.5 * rate - 0.5 * before), rate=rate)
        return last["u"]

    return step


def test_a_stepper_with_memory_is_named_and_one_with_noise_is_not_taken_for_it():
    keys = {"u0": [1, 1, 1], "dt": 0.001}
    with pytest.raises(ValueError, match="has memory.*multistep"):
        make_system("stepper", step=adams_bashforth(restarts=False), **keys)
    system = make_system("stepper", step=adams_bashforth(restarts=True), **keys)
    np.testing.assert_allclose(system.step(U), U + 0.001 * RATE)
    noise = np.random.default_rng(0)
    with pytest.raises(ValueError, match="Switch off its noise"):
        make_system("stepper", step=lambda u: u + noise.normal(size=3), **keys)


def test_a_function_stays_on_the_device_where_it_works(monkeypatch):
    system, seen = make_system("custom", field=lambda u: -u, u0=[1, 2]), []

    def only_on_the_cpu(rows):
        seen.append(rows.device.type)
        if not rows.is_cpu:
            raise RuntimeError("Expected all tensors to be on the same device")

    elsewhere = torch.ones(1, 2, device="meta")
    # A meta tensor has no values to bring back.
    monkeypatch.setattr(
        elsewhere, "to", lambda copy, device="meta": torch.ones(1, 2, device=device)
    )
    for _ in range(2):
        system.simulator.code.attempt(only_on_the_cpu, elsewhere)
    assert seen == ["meta", "cpu", "cpu"]
