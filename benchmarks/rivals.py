"""dynlearn beside pysindy and reservoirpy, from equally many calls: `python -m benchmarks.rivals`.

It needs those two, which dynlearn does not depend on. Each tool gives a step of the same length,
and one piece of NumPy then measures forecasts and exponents for all three.
"""

import time
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp

import dynlearn
from benchmarks.rows import Row, run_rows

CALLS, FORECASTS, WARM_UP = 5000, 24, 100
Step = Callable[[np.ndarray], np.ndarray]  # on rows of a tool's own state
# Each takes `[..., 3]` states, and comes with a start and a step of about a fortieth of a period.
SYSTEMS = {
    "lorenz63": (
        lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z),
        [-5, -8, 20],
        0.02,
    ),
    "rossler": (lambda x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)), [4, -5, 0.05], 0.1),
    "thomas": (
        lambda x, y, z: (np.sin(y) - 0.18 * x, np.sin(z) - 0.18 * y, np.sin(x) - 0.18 * z),
        [2, 1, -1],
        0.3,
    ),
    "smooth_chua": (
        lambda x, y, z: (9 * (y - 0.29 * x + 0.5 * np.tanh(x)), x - y + z, -14.3 * y),
        [0.5, 0.1, 0.1],
        0.05,
    ),
}


def rates(name: str) -> Step:
    return lambda u: np.stack(SYSTEMS[name][0](*np.moveaxis(u, -1, 0)), -1)


def rk4(field: Step, h: float) -> Step:
    def step(u: np.ndarray) -> np.ndarray:
        a = field(u)
        b = field(u + h / 2 * a)
        c = field(u + h / 2 * b)
        return u + h / 6 * (a + 2 * b + 2 * c + field(u + h * c))

    return step


def orbit(step: Step, u: np.ndarray, count: int) -> np.ndarray:
    return np.array([u := step(u) for _ in range(count)])


def exponents(step: Step, u: np.ndarray, dt: float, steps: int = 2500) -> np.ndarray:
    """`[members, 3]`, by finite differences and QR."""
    w, growth = np.linalg.qr(np.random.default_rng(0).normal(size=(*u.shape, 3)))[0], 0
    for done in range(-200, steps):
        moved = step(np.concatenate([u, *(u + 1e-6 * w[..., i] for i in range(3))]))
        u, *others = np.split(np.nan_to_num(moved), 4)
        w, r = np.linalg.qr(np.stack(others, -1) - u[..., None])
        growth += np.log(abs(r.diagonal(0, 1, 2)) / 1e-6) * (done >= 0)
    return growth / (steps * dt)


@cache
def truth(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Paths `[time, members, 3]` to forecast, and the spectrum of each member."""
    _, start, dt = SYSTEMS[name]
    step = rk4(rates(name), dt)
    starts = start + 0.01 * np.random.default_rng(32).normal(size=(FORECASTS, 3))
    paths = orbit(step, starts, 7000)[3000:]
    return paths, exponents(step, paths[WARM_UP], dt)


def by_dynlearn(name: str, history: np.ndarray) -> tuple[Step, np.ndarray, Step]:
    _, start, dt = SYSTEMS[name]
    keys = {"system.max_calls": CALLS}
    model = dynlearn.fit(lambda t, u: rates(name)(u), start, dt, overrides=keys, progress=False)
    return rk4(lambda u: model.rhs(0, u), dt), history[-1], lambda u: u


def by_pysindy(name: str, history: np.ndarray) -> tuple[Step, np.ndarray, Step]:
    """With exact derivatives at every call of a solver, and cubic and Fourier terms."""
    import pysindy

    (_, start, dt), asked = SYSTEMS[name], []
    solve_ivp(lambda t, u: asked.append(u) or rates(name)(u), (0, CALLS * dt / 2), start, rtol=1e-5)
    states = np.array(asked[:CALLS])
    library = pysindy.PolynomialLibrary(3) + pysindy.FourierLibrary(1)
    model = pysindy.SINDy(pysindy.STLSQ(threshold=0.01, alpha=1e-8), library)
    model.fit(states, t=dt, x_dot=rates(name)(states))
    powers = library.libraries[0].powers_
    (polynomial, fourier) = np.split(model.coefficients().T, [20])

    def field(u: np.ndarray) -> np.ndarray:  # `predict` gives the same, a hundred times slower
        waves = np.stack([np.sin(u), np.cos(u)], -1).reshape(len(u), -1)
        return (u[:, None] ** powers).prod(2) @ polynomial + waves @ fourier

    np.testing.assert_allclose(field(states[:9]), np.asarray(model.predict(states[:9])), atol=1e-7)
    return rk4(field, dt), history[-1], lambda u: u


def _echo_state_network(series: np.ndarray, settings: tuple[float, ...]) -> tuple[Callable, Step]:
    """How its state follows an input, and what is read from that state."""
    from reservoirpy.nodes import Reservoir, Ridge

    leak, radius, gain, ridge = settings
    reservoir = Reservoir(300, lr=leak, sr=radius, input_scaling=gain, bias=0.3, seed=32)
    readout = Ridge(ridge=ridge).fit(reservoir.run(series[:-1]), series[1:], warmup=WARM_UP)

    def driven(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        drive = (reservoir.W @ x.T + reservoir.Win @ u.T).T + reservoir.bias
        return (1 - leak) * x + leak * np.tanh(drive)

    return driven, lambda x: x @ readout.Wout + readout.bias


def _heldout_error(series: np.ndarray, settings: tuple[float, ...], ahead: int = 100) -> float:
    """Of forecasts from four places in the last quarter, which the network has not seen."""
    cut = 3 * len(series) // 4
    driven, read = _echo_state_network(series[:cut], settings)
    firsts = np.linspace(cut, len(series) - ahead, 4).astype(int)
    state, errors = np.zeros((len(firsts), 300)), []
    for k in range(-WARM_UP, ahead):
        errors += [read(state) - series[firsts + k]] * (k >= 0)
        state = driven(state, series[firsts + k] if k < 0 else read(state))
    return float(np.square(errors).mean())


def by_reservoirpy(name: str, history: np.ndarray) -> tuple[Step, np.ndarray, Step]:
    """The best of a grid of networks on a standardised series, which costs four calls a step."""
    _, start, dt = SYSTEMS[name]
    series = orbit(rk4(rates(name), dt), np.array(start, float), CALLS // 4)
    middle, spread = series.mean(0), series.std(0)
    scaled = (series - middle) / spread
    grid = product((0.3, 1.0), (0.4, 0.9), (0.1, 0.3, 1.0), (1e-10, 1e-7, 1e-4))
    driven, read = _echo_state_network(scaled, min(grid, key=lambda x: _heldout_error(scaled, x)))
    state = np.zeros((history.shape[1], 300))
    for u in (history[:-1] - middle) / spread:
        state = driven(state, u)
    return lambda x: driven(x, read(x)), state, lambda x: read(x) * spread + middle


TOOLS = {"dynlearn": by_dynlearn, "pysindy": by_pysindy, "reservoirpy": by_reservoirpy}


def contest(case: str) -> Row:
    name, tool = case.split(",")
    (paths, true), dt, began = truth(name), SYSTEMS[name][2], time.process_time()
    step, state, read = TOOLS[tool](name, paths[: WARM_UP + 1])
    seconds, future, first = time.process_time() - began, paths[WARM_UP + 1 :], state
    with np.errstate(all="ignore"):
        forecast = np.array([read(state := step(state)) for _ in future])
        errors = np.sqrt((((forecast - future) / paths.std((0, 1))) ** 2).mean(2))
        spectra = exponents(step, first[:8], dt)
    lost = ~(errors <= 0.4)
    valid = np.where(lost.any(0), lost.argmax(0), len(lost)) * dt * true[:, 0].mean()
    gaps = spectra.mean(0) - true.mean(0)
    return {"system": name, "tool": tool, "fit_seconds": seconds} | {
        "lyapunov_times": valid.mean(),
        "lyapunov_times_se": valid.std(ddof=1) / FORECASTS**0.5,
        "outlasted": int((~lost.any(0)).sum()),
        "spectrum_error": float(np.sqrt((gaps**2).mean())),
        "spectrum_floor": float(np.sqrt((true.var(0, ddof=1) * (1 / 8 + 1 / FORECASTS)).mean())),
    }


if __name__ == "__main__":
    cases = [f"{name},{tool}" for name in SYSTEMS for tool in TOOLS]
    run_rows("rivals", "python -m benchmarks.rivals", cases, contest)
