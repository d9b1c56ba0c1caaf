"""Times a model against the user's simulator, which is run as its user would run it."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from dynlearn.analysis.frame import Frame
from dynlearn.analysis.rollout import rollout
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.systems.base import System

MEMBERS, RTOL = 100, 1e-6
MOST_NUMBERS = 50_000  # of the states that are timed together; the time of more is in proportion
STEPS = 1000  # of the model's dt: the longest stretch of time that is compared
MOST_CALLS, FREE_CALLS = 3000, 600  # of the simulator, and of a model in its place
REPEATS = 3  # of a vectorized call
FEWEST_STEPS = 8  # of the solver, below which its start would decide the calls per unit of time
CALLS_A_STEP = 6  # of RK45. Also what a step of dt is taken to cost, where nothing better is known
ENOUGH_SECONDS = 0.02  # for one timing of the model
STEPPED = "the simulator's step, called in a Python loop"  # follows the words "measured against"

Function = Callable[[Any, np.ndarray], Any]


class _Spent(Exception):
    """Ends a solver's run at its last allowed call."""


class _Trial:
    """Runs `function(t, u)` from the time `t0`, and notes the time of each of `allowed` calls."""

    def __init__(self, function: Function, t0: float, allowed: int) -> None:
        self.function, self.t0, self.allowed, self.times = function, t0, allowed, list[float]()

    def iterate(self, u: np.ndarray, dt: float) -> None:
        function, times, t, shape, dtype = self.function, self.times, self.t0, u.shape, u.dtype
        for _ in range(min(self.allowed, STEPS)):
            times.append(t)
            after = function(t, u)
            u, t = u if after is None else np.asarray(after, dtype).reshape(shape), t + dt

    def solve(self, u: np.ndarray, dt: float, method: str, atol: float) -> None:
        double = np.promote_types(u.dtype, float)  # a complex state is solved for as real pairs

        def slope(t: float, y: np.ndarray) -> np.ndarray:
            if len(self.times) == self.allowed:
                raise _Spent
            self.times.append(t)
            value = self.function(t, y.view(double).astype(u.dtype, copy=False).reshape(u.shape))
            return np.asarray(value, double).ravel().view(float)

        span, y0 = (self.t0, self.t0 + STEPS * dt), u.astype(double).ravel().view(float)
        with suppress(_Spent):
            solve_ivp(slope, span, y0, method, rtol=RTOL, atol=atol)

    def solvers_pace(self) -> float | None:
        """Calls per unit of time, from the later half of the run: the first steps are timid."""
        if len(self.times) < FEWEST_STEPS * CALLS_A_STEP:
            return None
        later = self.times[len(self.times) // 2 :]
        gone = min(later[-CALLS_A_STEP:]) - min(later[:CALLS_A_STEP])
        return (len(later) - CALLS_A_STEP) / gone if gone > 0 else None


def _simulator_seconds(
    model: Dynamics, system: System, state: np.ndarray, allowed: int, dt: float, method: str
) -> tuple[float, float]:
    """Per unit of time, for one trajectory and for the ensemble."""
    assert system.simulator is not None
    code, call_count = system.simulator.code, system.simulator.call_count
    t0, u, parameters = code.arguments("value", state)
    atol = RTOL * min(1.0, float(system.simulator.scale[: system.dim].min()))
    own_dt, axis = 1 if code.whole_times else system.dt or dt, code.batch_axis
    trial = _Trial(code.as_function(parameters), t0, allowed)
    members = min(MEMBERS, allowed // (2 * REPEATS) - 1)
    call, further = call_count.seconds_a_call or math.nan, math.inf

    def seconds_for(count: int) -> float:
        call_count.spend(count)
        trial.allowed -= count
        batch, began = np.stack([u] * count, axis or 0), time.perf_counter()
        trial.function(t0, batch)
        return time.perf_counter() - began

    try:
        if axis is not None and method == "RK45" and members > 1:
            one, many = (min(map(seconds_for, [count] * REPEATS)) for count in (1, members))
            further = max(many - one, 0) / (members - 1)  # what each further state adds to a call
        start, began = u if axis is None else np.expand_dims(u, axis), time.perf_counter()
        if code.steps:
            trial.iterate(start, own_dt)
        else:
            trial.solve(start, dt, method, atol)
        call = (time.perf_counter() - began) / len(trial.times) if trial.times else call
    except Exception:  # the user's code may raise anywhere
        call_count.failed += 1
    call_count.spend(len(trial.times))
    pace = 1 / own_dt if code.steps else trial.solvers_pace()
    if pace is None and not model.is_map and len(state) == model.space.full:
        # The solver takes much the same steps on the learned field, whose calls are free.
        free = _Trial(lambda t, u: model.at(u), 0, FREE_CALLS)
        free.solve(state, dt, "RK45", atol)
        pace = free.solvers_pace()
    pace = pace or CALLS_A_STEP / own_dt
    return call * pace, (call + (MEMBERS - 1) * min(further, call)) * pace


def _decoding_seconds(modes: Modes, z: np.ndarray) -> float:
    """For the coefficients `z` of one state: the best of a few."""
    best = math.inf
    for _ in range(2 * REPEATS):
        began = time.perf_counter()
        modes.decode(z)
        best = min(best, time.perf_counter() - began)
    return best


def _by_coefficients(model: ReducedModel, states: Tensor) -> tuple[Dynamics, Tensor, Tensor]:
    """The model that is timed, its full states, and the simulator's start."""
    frame = Frame.of(model, states[:, : model.dim])
    full = torch.cat([frame.starts, states[:, model.dim :]], 1)
    return frame.model, full, states[0].nan_to_num()  # a simulator's flat state has no mask


def _model_seconds(model: Dynamics, states: Tensor) -> float:
    """Per unit of time: the best of a few rollouts, the first of which may compile."""
    space, dt = model.space, model.dt
    assert dt is not None
    given = dict(zip(space.parameters, states[:, space.dim :].T, strict=False))
    starts, steps, best = states[:, : space.dim], 1, math.inf
    for attempt in range(6):
        began = time.perf_counter()
        rollout(model, starts, steps, parameters=given)
        seconds = time.perf_counter() - began
        best = min(best, seconds / (steps * dt))
        if attempt and seconds > 10 * ENOUGH_SECONDS:
            break
        steps = min(math.ceil(ENOUGH_SECONDS / (best * dt)), STEPS)
    return best


@torch.no_grad()
def measure_speed(
    model: Dynamics,
    system: System,
    states: Tensor,
    calls_allowed: float,
    start: Tensor | None = None,
) -> dict[str, Any]:
    """Time a model and the simulator that it stands for, each on one thread.

    A field is run by `solve_ivp` at rtol 1e-6, with LSODA if it is stiff and else RK45; a stepper
    or a map is repeated. A vectorized one takes the ensemble at once.

    Args:
        model: The learned model, with its `dt`. A reduced one is timed on its coefficients.
        system: The user's system, or its problem. The calls are counted, and no timing affects
            their number.
        states: Full states on the attractor, `[n, full]`.
        calls_allowed: The most calls to make. With too few to show the solver's pace, that
            is taken from the learned field, or for a learned map as six calls in each `dt`. With
            none, or if the code raises, a call's time is that of the simulator's first calls.
        start: The simulator's, if the model sees only a part of its state.

    Returns:
        `single` and `ensemble`, the simulator's time over the model's for one trajectory and for
        100; and `seconds_saved_per_time_unit`, for one, which is negative if the model is slower.
        These are None for a system with no code of the user's, or if that could not be timed.
        `against` says in words how the simulator was run: the same formula in compiled code may
        be a thousand times quicker. A reduced model also has `decoded`, which is `single` if each
        step's whole state is made.
    """
    names = ("single", "ensemble", "seconds_saved_per_time_unit")
    box, dt = system.simulator, model.dt
    if box is None or dt is None:
        return dict.fromkeys((*names, "against"))
    modes = model.modes
    if isinstance(model, ReducedModel):
        model, states, own_start = _by_coefficients(model, states.detach().cpu())
        start = own_start if start is None else start
    elif modes is not None and start is None:
        z, extras = states[0].detach().cpu().tensor_split([model.dim])
        start = torch.cat([modes.decode(z[-modes.count :]).nan_to_num(), extras])
    allowed = int(max(min(calls_allowed, box.call_count.left, MOST_CALLS), 0))
    members = min(max(MOST_NUMBERS // model.dim, 1), MEMBERS)
    states = states.detach().cpu()[torch.linspace(0, len(states) - 1, members).long()]
    stiff = system.integrator is not None and system.integrator.implicit
    method = "LSODA" if stiff else "RK45"
    with limit_threads(1), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        start = states[0] if start is None else start
        one, many = _simulator_seconds(model, system, start.double().numpy(), allowed, dt, method)
        weight = next(model.parameters(), states)
        own = [_model_seconds(model, x.to(weight)) for x in (states[:1], states)]
    found = (one / own[0], many / own[1] * members / MEMBERS, one - own[0])
    figures = dict(zip(names, found, strict=True))
    if modes is not None:
        with limit_threads(1):
            decoding = _decoding_seconds(modes, states[0, : modes.count].double().numpy())
        figures["decoded"] = one / (own[0] + decoding / dt)
    finite = {name: x if math.isfinite(x) else None for name, x in figures.items()}
    solved = f"the simulator's field under SciPy's solve_ivp ({method}, rtol {RTOL:g})"
    return finite | {"against": STEPPED if box.steps else solved}
