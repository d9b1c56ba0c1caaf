"""A system of which a model sees only a part of the state, or whose steps are random."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.integrate import LSODA, RK45
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.space import Space
from dynlearn.numerics.stepping import MapStepping
from dynlearn.simulators.code import describe, load_function
from dynlearn.simulators.states import Layout
from dynlearn.systems.base import Absent, System

RTOL, ATOL = 1e-6, 1e-8  # of a user's field: far below what the hidden variables leave open
LARGEST_IMPLICIT = 1000  # coordinates; LSODA's matrix grows with their square
LIFT_TOLERANCE = 0.05  # of the move that a lift is asked for


def observed_space(keys: Mapping[str, Any], observe: Any, dim: int, delays: int | None) -> Space:
    """The space of a model of `dim` observed coordinates, from settings alone.

    Args:
        keys: The simulator's `system` keys. Its `names` and `angles` may be those of a full state.
        observe: `system.observe`: coordinates, a function or None.
        dim: How many numbers are observed.
        delays: How many steps of them the model's state holds.
    """
    listed = list(range(dim)) if observe is None else observe if isinstance(observe, list) else []
    names, angles = keys.get("names"), np.ravel(keys.get("angles") or [])
    if names is not None and len(names) != dim:
        names = [names[i] for i in listed] or None
    names = names or [f"u{i + 1}" for i in listed] or [f"x{i + 1}" for i in range(dim)]
    lags = [f"[−{lag}]" if lag else "" for lag in reversed(range(delays or 1))]
    return Space.of(
        dim * len(lags),
        names=[f"{name}{lag}" for lag in lags for name in names],
        angles=tuple(place for place, i in enumerate(listed) if i in angles),
        period=keys.get("period") and float(keys["period"]),
    )


def stored_part(keys: Mapping[str, Any], observe: Any, dim: int, delays: int | None) -> System:
    """As much of an `Observed` system as a stored model needs. `dim` counts all its delays."""
    return System(Absent(), dim, space=observed_space(keys, observe, dim // (delays or 1), delays))


class Observed(System):
    """What is seen of a `full` system. It has paths, but no function from a state to the next.

    A *hidden* state is a full state of the simulator.

    Args:
        full: The simulator's own system.
        observe: Flat coordinates, a function of a state or its name, or None for all of it.
        lift: `lift(x, u)` gives a state like `u` whose observed part is `x`; a function or None.
        keys: The `system` keys, for the names, the angles and the period.
    """

    partial, reproducible = True, False
    start: Tensor  # [1, full]: the hidden state from which its path begins

    def __init__(self, full: System, observe: Any, lift: Any, keys: Mapping[str, Any]) -> None:
        if full.space.parameters or (full.user_defined and full.known is not None):
            key = "vary" if full.space.parameters else "known"
            raise UserError(
                f"system.{key} cannot be used with system.observe or system.stochastic. Leave it "
                "out."
            )
        if full.recorded:
            raise UserError("system.observe is for a simulator. With data, use system.columns.")
        if full.dt is None:
            raise UserError("system.dt is missing. Give the model's step, as system.dt=0.05.")
        start = full.initial_states(1, torch.Generator().manual_seed(0))
        layout = getattr(full, "layout", Layout((full.dim,), np.dtype(float)))
        view = View(layout, observe, lift, start[0, : full.dim].numpy())
        super().__init__(Absent(), view.seen.dim)
        self.full, self.view, self.start, self.columns = full, view, start, view.seen.dim
        self.simulator, self.user_defined = full.simulator, full.user_defined
        self.whole_times, self.stochastic = full.whole_times, full.stochastic
        self.stepping, self.integrator = MapStepping(), Integrator("iterate", full.dt)
        self.keys = {**keys, "period": full.space.period}
        self.space = self.plain = self._space(None)

    def _space(self, delays: int | None) -> Space:
        observe = self.view.coordinates or self.view.function
        return observed_space(self.keys, observe, self.columns, delays)

    @property
    def hides(self) -> bool:
        """Whether the simulator has variables that are not observed."""
        return self.columns < self.full.dim

    def with_delays(self, delays: int | None) -> "Observed":
        """A copy whose state is the last `delays` observed ones, oldest first."""
        if delays and self.plain.circles:
            raise UserError("system.delays cannot be used with a period or angles. Leave it out.")
        system = copy.copy(self)
        system.space = replace(self._space(delays), lattice=self.space.lattice)
        system.dim = system.space.dim
        return system

    def start_as_plain(self) -> Any:
        return self.full.start_as_plain()

    def forward(self, u: Tensor) -> Tensor:
        raise UserError("An observed state does not determine the simulator's next one.")

    def observed(self, hidden: np.ndarray) -> np.ndarray:
        """`[n, columns]`, followed by the time if it is forced, of `[n, full]` hidden states."""
        d = self.full.dim
        return self.plain.wrap_(np.hstack([self.view.observed(hidden[:, :d]), hidden[:, d:]]))

    def lifted(self, x: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """Hidden states like these `[n, full]`, whose observed parts are `x`, `[n, columns]`."""
        d = self.full.dim
        return np.hstack([self.view.lifted(x, hidden[:, :d]), hidden[:, d:]])

    def paths(self, hidden: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the `[n, full]` hidden states after each `dt`, from these, without end."""
        full = self.full
        assert full.integrator is not None
        if full.simulator is not None and not full.is_map:
            yield from self._solved(hidden, full.integrator.dt)
            return
        z = torch.tensor(hidden)[:, None]
        advance = full.flow(full.integrator).stepper(z)
        while True:
            with torch.no_grad():
                advance()
            yield z[:, 0].numpy().copy()

    def _solved(self, hidden: np.ndarray, dt: float) -> Iterator[np.ndarray]:
        """A user's field, by a solver that finds its own steps: hidden variables are often fast."""
        count, width = hidden.shape

        @torch.no_grad()
        def rates(t: float, y: np.ndarray) -> np.ndarray:
            values = self.full.forward(torch.tensor(y).view(count, width)).numpy()
            if not np.isfinite(values).all():
                raise FloatingPointError
            return values.ravel()

        band = {"lband": width - 1, "uband": width - 1} if count > 1 else {}
        kind, options = (LSODA, band) if width <= LARGEST_IMPLICIT else (RK45, {})
        atol, steps = ATOL * (abs(hidden).max() or 1), 1
        with suppress(FloatingPointError):
            solver = kind(rates, 0, hidden.ravel(), 1e9 * dt, rtol=RTOL, atol=atol, **options)
            while solver.step() is None and solver.step_size > 1e-12 * dt:
                while steps * dt <= solver.t:
                    yield solver.dense_output()(steps * dt).reshape(count, width)
                    steps += 1
        while True:
            yield np.full_like(hidden, np.nan)


class View:
    """`system.observe` and `system.lift`, checked, as functions of flat states.

    Args:
        layout: Of the simulator's states.
        observe: As for `Observed`.
        lift: As for `Observed`.
        start: A flat state at which the functions are tried.
    """

    def __init__(self, layout: Layout, observe: Any, lift: Any, start: np.ndarray) -> None:
        self.layout, self.coordinates, self.function = layout, [], None
        self.lift = None if lift is None else load_function("system.lift", lift)
        if isinstance(observe, str) or callable(observe):
            self.function = load_function("system.observe", observe)
            first = self._call("system.observe", self.function, layout.shaped(start))
            self.seen = Layout(first.shape, np.dtype(complex if first.dtype.kind == "c" else float))
        else:
            self.coordinates = list(range(layout.dim)) if observe is None else list(observe)
            distinct = len({i for i in self.coordinates if 0 <= i < layout.dim})
            if not 0 < distinct == len(self.coordinates):
                raise UserError(
                    f"system.observe={observe}: list different coordinates from 0 to "
                    f"{layout.dim - 1}, or name a function, as sim.py:slow."
                )
            self.seen = Layout((distinct,), np.dtype(float))
        if self.lift is not None:
            self._check_lift(start[None])

    @property
    def lifts(self) -> bool:
        """Whether a simulator state can be made for any observed one."""
        return self.lift is not None or self.function is None

    def _call(self, key: str, function: Any, *states: np.ndarray, size: int = 0) -> np.ndarray:
        try:
            value = np.asarray(function(*states))
        except Exception as error:
            raise UserError(f"{key} failed on NumPy arrays.\n{describe(error)}") from None
        if value.dtype.kind not in "biufc" or not value.size or size not in (0, value.size):
            raise UserError(
                f"{key} returned {value!s:.60}. Return an array of {size or 'one or more'} numbers."
            )
        return value

    def observed(self, states: np.ndarray) -> np.ndarray:
        """`[n, seen.dim]` of `[n, layout.dim]`."""
        if self.function is None:
            return states[:, self.coordinates]
        size = int(np.prod(self.seen.shape))
        shaped = self.layout.shaped(states)
        values = [self._call("system.observe", self.function, u, size=size) for u in shaped]
        return self.seen.flat(np.array(values), (len(states),))

    def lifted(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        """States like these `[n, layout.dim]`, whose observed parts are `x`, `[n, seen.dim]`."""
        if self.lift is None:
            states = states.copy()
            states[:, self.coordinates] = x
            return states
        pairs = zip(self.seen.shaped(x), self.layout.shaped(states), strict=True)
        size = int(np.prod(self.layout.shape))
        values = [self._call("system.lift", self.lift, *pair, size=size) for pair in pairs]
        return self.layout.flat(np.array(values), (len(states),))

    def _check_lift(self, start: np.ndarray) -> None:
        here = self.observed(start)
        wanted = self.observed(start + 0.01 * (1 + abs(start)) * np.cos(np.arange(start.size)))
        miss = np.linalg.norm(self.observed(self.lifted(wanted, start)) - wanted)
        if not miss <= LIFT_TOLERANCE * np.linalg.norm(wanted - here) + 1e-6 * abs(here).max():
            raise UserError(
                "system.lift(x, u) gives a state whose observed part is not x. It takes the "
                "observed state first, and a state of the simulator second."
            )
