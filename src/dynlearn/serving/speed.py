"""Whether a model pays: its time beside that of the user's simulator, run as its user would."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.jit import limit_threads
from dynlearn.serving.rollout import rollout
from dynlearn.simulators.black_box import BlackBox
from dynlearn.simulators.signature import Call, Given
from dynlearn.simulators.torch_code import TorchSimulator
from dynlearn.systems.base import System
from dynlearn.systems.brought import Map

MEMBERS, RTOL = 100, 1e-6
STEPS = 1000  # of the model's dt: the longest stretch of time that is compared
MOST_CALLS, FREE_CALLS = 3000, 600  # of the simulator, and of a model in its place
REPEATS = 3  # of a vectorized call
FEWEST_STEPS = 8  # of the solver, below which its start would decide the calls per unit of time
CALLS_A_STEP = 6  # of RK45. Also what a step of dt is taken to cost, where nothing better is known
ENOUGH_SECONDS = 0.02  # for one timing of the model

Function = Callable[[Any, Any], Any]


class _Spent(Exception):
    """Ends a solver's run at its last allowed call."""


@dataclass(frozen=True)
class _Original:
    """The user's function as `f(t, u)`, with the start as the user's code takes it."""

    function: Function
    start: np.ndarray
    t0: float
    batched: bool  # it takes many states at once

    def many(self, members: int, steps: bool) -> np.ndarray:
        """Copies of the start: one a row or, as `solve_ivp` has it, one a column."""
        return np.stack([self.start] * members, 0 if steps else -1)


def _bound(call: Call, parameters: list[Any]) -> Function:
    """With the arguments laid out once, where their order allows."""
    probe = Call(lambda *given, **named: (given, named), call.positional, call.keywords)
    given, named = probe(Given.TIME, Given.STATE, None, parameters)
    function, first = call.function, [x for x in given[:2] if type(x) is Given]
    rest = given[len(first) :]
    if any(type(x) is Given for x in (*rest, *named.values())) or type(given[0]) is not Given:
        return lambda t, u: call(t, u, None, parameters)
    if first == [Given.TIME, Given.STATE]:
        return (lambda t, u: function(t, u, *rest, **named)) if rest or named else function
    if first == [Given.STATE]:
        return lambda t, u: function(u, *rest, **named)
    return lambda t, u: function(u, t, *rest, **named)


def _original(system: System, state: np.ndarray) -> _Original:
    box, space = system.simulator, system.space
    values = state[space.dim : space.dim + len(space.parameters)].tolist()
    t0 = float(state[-1]) if space.forced else 0.0
    if isinstance(box, BlackBox):
        code = box.simulator.code
        start = code.layout.shaped(state[: space.dim])
        t0 = round(t0) if code.whole_times else t0
        return _Original(_bound(code.calls["value"], values), start, t0, code.vectorized)
    assert isinstance(box, TorchSimulator)
    own, only = box.function, box.function.only
    like = torch.zeros((), dtype=torch.float64).to(**only)
    function = _bound(own._call_for(like), [like + x for x in values])
    takes_time, batched = own.versions[None].takes_time, not own.one_by_one
    kind = like.dtype.to_complex() if own.layout.is_complex else like.dtype

    def in_numpy(t: Any, u: np.ndarray) -> np.ndarray:
        states = torch.from_numpy(u).to(kind)
        if not batched:
            return function(like + t if takes_time else t, states).numpy()
        return function(like + t if takes_time else t, states.movedim(-1, 0)).movedim(0, -1).numpy()

    return _Original(in_numpy, own.layout.shaped(state[: space.dim]), t0, batched)


class _Trial:
    """Runs of a function, which count their own calls, and end when those allowed are spent."""

    def __init__(self, original: _Original, allowed: int) -> None:
        self.original, self.allowed, self.calls = original, allowed, 0
        self.seconds_a_call = self.calls_a_unit = math.nan  # of time. NaN until they are known

    def stepping(self, dt: float) -> None:
        own, steps = self.original, min(self.allowed - self.calls, STEPS)
        u = own.many(1, True) if own.batched else own.start.copy()
        function, t, shape, kind = own.function, own.t0, u.shape, u.dtype
        began = time.perf_counter()
        for _ in range(steps):
            self.calls += 1
            after = function(t, u)
            u, t = u if after is None else np.asarray(after, kind).reshape(shape), t + dt
        self.seconds_a_call, self.calls_a_unit = (time.perf_counter() - began) / steps, 1 / dt

    def solving(self, dt: float, method: str, atol: float) -> None:
        own, moments, left = self.original, list[float](), self.allowed - self.calls
        start = own.many(1, False) if own.batched else own.start.copy()
        function, shape, kind = own.function, start.shape, start.dtype
        split = method == "LSODA" and kind.kind == "c"  # which takes real states alone
        plain = start.ndim == 1 and kind in (np.float64, np.complex128) and not split

        def slope(t: float, u: np.ndarray) -> Any:
            if len(moments) == left:
                raise _Spent
            moments.append(t)
            if plain:
                return function(t, u)
            state = (u.view(complex) if split else u).astype(kind, copy=False).reshape(shape)
            value = np.ravel(function(t, state))
            return value.astype(complex).view(float) if split else value

        y0 = start.ravel().astype(complex).view(float) if split else start.ravel()
        began = time.perf_counter()
        try:
            with suppress(_Spent):
                solve_ivp(slope, (own.t0, own.t0 + STEPS * dt), y0, method, rtol=RTOL, atol=atol)
        finally:
            self.calls += len(moments)
        self.seconds_a_call = (time.perf_counter() - began) / len(moments)
        # The solver's first steps are timid, so the later half of its calls shows its pace.
        later = moments[len(moments) // 2 :]
        gone = min(later[-CALLS_A_STEP:]) - min(later[:CALLS_A_STEP])
        if len(moments) >= FEWEST_STEPS * CALLS_A_STEP and gone > 0:
            self.calls_a_unit = (len(later) - CALLS_A_STEP) / gone

    def seconds_a_member(self, members: int, steps: bool) -> float:
        """What each further state adds to a vectorized call."""
        own, best = self.original, {1: math.inf, members: math.inf}
        for count in [1, members] * REPEATS:
            u, began = own.many(count, steps), time.perf_counter()
            self.calls += count
            own.function(own.t0, u)
            best[count] = min(best[count], time.perf_counter() - began)
        return max(best[members] - best[1], 0) / (members - 1)


def _simulator_seconds(
    model: Dynamics, system: System, state: np.ndarray, allowed: int, dt: float
) -> tuple[float, float]:
    """Per unit of time, for one trajectory and for the ensemble."""
    box, trial = system.simulator, _Trial(_original(system, state), allowed)
    assert box is not None
    stiff = system.integrator is not None and system.integrator.solver == "lsoda"
    atol = RTOL * min(1.0, float(box.scale[: system.dim].min()))  # SciPy's, but for small states
    members, each = min(MEMBERS, allowed // (2 * REPEATS) - 1), math.inf
    own_dt = 1 if isinstance(system, Map) else system.dt or dt
    try:
        if trial.original.batched and not stiff and members > 1:
            each = trial.seconds_a_member(members, box.steps)
        if allowed and box.steps:
            trial.stepping(own_dt)
        elif allowed:
            trial.solving(dt, "LSODA" if stiff else "RK45", atol)
    except Exception:  # the user's code may raise anywhere
        box.call_count.failed += 1
    box.call_count.spend(trial.calls)
    call, pace = trial.seconds_a_call, trial.calls_a_unit
    call = (box.call_count.seconds_a_call or math.nan) if math.isnan(call) else call
    if math.isnan(pace) and not box.steps and not model.is_map:
        # The solver takes much the same steps on the learned field, whose calls are free.
        free = _Trial(_Original(lambda t, u: model.at(u), state, 0, False), FREE_CALLS)
        free.solving(dt, "RK45", atol)
        pace = free.calls_a_unit
    if math.isnan(pace):
        pace = (1 if box.steps else CALLS_A_STEP) / own_dt
    return call * pace, (call + (MEMBERS - 1) * min(each, call)) * pace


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
    model: Dynamics, system: System, states: Tensor, calls_allowed: float
) -> dict[str, float | None]:
    """Time a model and the simulator that it stands for, each on one thread.

    A field is run by `solve_ivp` at rtol 1e-6, with LSODA if it is stiff and else RK45; a stepper
    or a map is repeated. A vectorized one takes the ensemble at once.

    Args:
        model: The learned model, with its `dt`.
        system: The user's system. Its ledger counts the calls, whose number no timing affects.
        states: Full states on the attractor, `[n, full]`.
        calls_allowed: The most calls to make. With too few to show the solver's pace, that
            is taken from the learned field, or for a learned map as six calls in each `dt`. With
            none, or if the code raises, a call's time is the ledger's.

    Returns:
        `single` and `ensemble`, the simulator's time over the model's for one trajectory and for
        100; and `seconds_saved_per_time_unit`, for one, which is negative if the model is slower.
        All are None for a system with no code of the user's, or if that code could not be timed.
    """
    names = ("single", "ensemble", "seconds_saved_per_time_unit")
    box, dt = system.simulator, model.dt
    if box is None or dt is None:
        return dict.fromkeys(names)
    allowed = int(max(min(calls_allowed, box.call_count.left, MOST_CALLS), 0))
    states = states.detach().cpu()[torch.linspace(0, len(states) - 1, MEMBERS).long()]
    with limit_threads(1), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        one, many = _simulator_seconds(model, system, states[0].double().numpy(), allowed, dt)
        weight = next(model.parameters(), states)
        own = [_model_seconds(model, x.to(weight)) for x in (states[:1], states)]
    found = (one / own[0], many / own[1], one - own[0])
    return {name: x if math.isfinite(x) else None for name, x in zip(names, found, strict=True)}
