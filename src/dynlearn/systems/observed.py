"""A system of which a model sees only a part of the state, or whose steps are random."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.integrate import LSODA, RK45
from torch import Tensor

from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.errors import UserError
from dynlearn.systems.base import Absent, System
from dynlearn.systems.family import ranges_of
from dynlearn.systems.retries import with_retries
from dynlearn.systems.simulators.numpy_code import NumPyStep
from dynlearn.systems.simulators.signature import Arguments, Call, signature_of
from dynlearn.systems.user_defined import Stepper
from dynlearn.systems.view import Coarsened, Reduced, View

RTOL, ATOL = 1e-6, 1e-8  # of a user's field: far below what the hidden variables leave open
LARGEST_IMPLICIT = 1000  # coordinates; LSODA's matrix grows with their square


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
        parameters=ranges_of(keys.get("vary")),
    )


def coefficient_space(keys: Mapping[str, Any], count: int, delays: int | None) -> Space:
    """As `observed_space`, for the coefficients of `count` modes."""
    names = [f"z{i + 1}" for i in range(count)]
    return observed_space({**keys, "names": names}, None, count, delays)


class BaselineStep(NumPyStep):
    """The user's cheap step. It is given those of the varied parameters that it takes."""

    key = "system.baseline"

    def _bind(self, arguments: Arguments, key: str, function: Any, directed: bool = False) -> Call:
        signature = signature_of(function)
        named = signature.parameters if signature else {}
        takes_any = any(x.kind is x.VAR_KEYWORD for x in named.values())
        self.taken = [i for i, name in enumerate(self.varied) if takes_any or name in named]
        names = tuple(self.varied[i] for i in self.taken)
        return super()._bind(replace(arguments, varied=names), key, function)

    def value(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        return super().value(t, u, [parameters[i] for i in self.taken])


class Baseline(Stepper):
    """A baseline as a black box."""

    simulator_class = BaselineStep


def baseline_system(step: Any, state: np.ndarray, space: Space, dt: float) -> System:
    """The user's cheap `step`, as a black box in a model's `space`. It is tried at this `state`."""
    try:
        return Baseline(step=step, u0=state, dt=dt, period=space.period, vary=space.parameters)
    except UserError as error:
        cause = str(error).replace("system.u0", "the state")
        raise UserError(
            f"system.baseline must step the model's state, of shape {list(state.shape)}. {cause}"
        ) from None


def piece_values(space: Space) -> np.ndarray:
    """The values `[pieces, p]` of the parameters along a path in `space`.

    They are those at which a model is judged, and a Latin hypercube that fills the gaps.
    """
    ranges = np.reshape(list(space.parameters.values()), (-1, 2))
    count = max(8 * len(ranges) - 4, 0)
    shares = np.tile((np.arange(count) + 0.5) / count, (len(ranges), 1))
    between = ranges[:, :1] + np.diff(ranges) * np.random.default_rng(0).permuted(shares, axis=1)
    return np.vstack([space.trial_values().numpy(), between.T])


def solved(
    field: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, dt: float
) -> Iterator[np.ndarray]:
    """Yield the states of a `field` after each `dt` from `[n, width]` `starts`; NaN once it fails.

    The solver finds its own steps, since hidden variables are often fast.
    """
    count, width = starts.shape

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        values = field(y.reshape(count, width))
        if not np.isfinite(values).all():
            raise FloatingPointError
        return values.ravel()

    band = {"lband": width - 1, "uband": width - 1} if count > 1 else {}
    kind, options = (LSODA, band) if width <= LARGEST_IMPLICIT else (RK45, {})
    atol, steps = ATOL * (abs(starts).max() or 1), 1
    with suppress(FloatingPointError):
        solver = kind(rates, 0, starts.ravel(), 1e9 * dt, rtol=RTOL, atol=atol, **options)
        while solver.step() is None and solver.step_size > 1e-12 * dt:
            while steps * dt <= solver.t:
                yield solver.dense_output()(steps * dt).reshape(count, width)
                steps += 1
    while True:
        yield np.full_like(starts, np.nan)


class Observed(System):
    """What is seen of a `full` system. It has paths, but no function from a state to the next.

    A *hidden* state is a full state of the simulator.

    Args:
        full: The simulator's own system.
        observe: Flat coordinates, a function of a state or its name, or None for all of it.
        lift: `lift(x, u)` gives a state like `u` whose observed part is `x`; a function or None.
        keys: The `system` keys, for the names, the angles, the period and the parameters.
        grid: Of the simulator's state, if it is fields on one.
        coarsen: How many times coarser the model's grid is, or None.
        baseline: The user's cheap step of the observed state, or None.
        mesh: Its weights and its nodes, if its state is to be reduced once the path is known.
    """

    along_path, reproducible = True, False
    start: Tensor  # [1, full]: the hidden state from which its path begins

    def __init__(
        self,
        full: System,
        observe: Any,
        lift: Any,
        keys: Mapping[str, Any],
        grid: Grid | None = None,
        coarsen: int | None = None,
        baseline: Any = None,
        mesh: tuple[Any, Any] | None = None,
    ) -> None:
        if full.dt is None:
            raise UserError("system.dt is missing. Give the model's step, as system.dt=0.05.")
        start = full.initial_states(1, torch.Generator().manual_seed(0))
        layout, first = full.view.layout, start[0, : full.dim].numpy()
        if grid is not None and coarsen is not None:
            view: View = Coarsened(layout, grid, coarsen, lift, first)
        else:
            view = View(layout, observe, lift, first)
        super().__init__(Absent(), view.seen.dim)
        self.full, self.view, self.start, self.columns = full, view, start, view.seen.dim
        self.simulator, self.user_defined = full.simulator, full.user_defined
        self.whole_times, self.stochastic = full.whole_times, full.stochastic
        self.stepping, self.integrator = MapStepping(), Integrator("iterate", full.dt)
        self.keys = {**keys, "period": full.space.period, "vary": full.space.parameters}
        self.fine, self.reduces, self.mesh = grid, mesh is not None, mesh or (None, None)
        self.space = self.plain = self._space(None)
        self.first_seen = view.seen.shaped(view.observed(first[None])[0])
        if baseline is not None:
            self.baseline = baseline_system(baseline, self.first_seen, self.space, full.dt)

    def _space(self, delays: int | None) -> Space:
        if self.fine is not None:
            seen = self.view.seen
            grid = Grid.of(seen.shape, self.fine.kinds, seen.is_complex)
            return Space.on(grid, parameters=self.full.space.parameters)
        if self.modes is not None:
            return coefficient_space(self.keys, self.columns, delays)
        observe = self.view.coordinates or self.view.function
        return observed_space(self.keys, observe, self.columns, delays)

    @property
    def hides(self) -> bool:  # type: ignore[override]
        """Whether the simulator has variables that are not observed."""
        return self.columns < self.full.dim

    def with_delays(self, delays: int | None) -> "Observed":
        """A copy whose state is the last `delays` observed ones, oldest first."""
        obstacles = {
            "system.angles": self.plain.angles,
            "system.baseline": self.baseline,
            "fields on a grid": self.fine,
        }
        if delays and (obstacle := next(filter(obstacles.get, obstacles), None)):
            raise UserError(f"system.delays cannot be used with {obstacle}. Leave it out.")
        system = copy.copy(self)
        system.space = replace(self._space(delays), lattice=self.space.lattice)
        system.dim = system.space.dim
        return system

    def reduced_to(self, modes: Modes) -> "Observed":
        """A copy whose state is the coefficients of these `modes`."""
        if modes.dim != self.full.dim:
            raise UserError(f"The run has {modes.dim} unknowns, and this system {self.full.dim}.")
        system = copy.copy(self)
        system.modes, system.view = modes, Reduced(self.view.layout, modes)
        system.dim = system.columns = modes.count
        system.space = system.plain = system._space(None)
        return system

    def decoded(self, rows: np.ndarray) -> np.ndarray:
        """The hidden states `[n, full]` that `[n, row]` coefficients stand for."""
        x, extras = np.hsplit(rows, [self.columns])
        return np.hstack([self.view.lifted(x, x), extras])

    def starts(self) -> np.ndarray:
        """The hidden states `[pieces, full]` from which the pieces of its path begin."""
        values = piece_values(self.full.space)
        starts = self.start.numpy().repeat(len(values), 0)
        starts[:, self.full.space.varied] = values
        return starts

    def start_as_plain(self) -> Any:
        return self.full.start_as_plain()

    def forward(self, u: Tensor) -> Tensor:
        raise UserError("An observed state does not determine the simulator's next one.")

    def observed(self, hidden: np.ndarray) -> np.ndarray:
        """The rows of `[n, full]` hidden states: the columns, any parameters, and any time."""
        d = self.full.dim
        return self.plain.wrap_(np.hstack([self.view.observed(hidden[:, :d]), hidden[:, d:]]))

    def lifted(self, x: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """Hidden states like these `[n, full]`, whose observed parts are `x`, `[n, columns]`."""
        d = self.full.dim
        return np.hstack([self.view.lifted(x, hidden[:, :d]), hidden[:, d:]])

    def paths(self, hidden: np.ndarray, retries: bool = True) -> Iterator[np.ndarray]:
        """Yield the `[n, full]` hidden states after each `dt`, from these, without end.

        A call that fails is tried again, and in the end raises `CallFailed`. Without `retries`, it
        gives NaN.
        """
        full = self.full
        assert full.integrator is not None
        if full.simulator is not None and not full.is_map:

            @torch.no_grad()
            def rates(states: np.ndarray) -> np.ndarray:
                values = full.forward(torch.tensor(states)).numpy()
                return with_retries(full, states, values) if retries else values

            yield from solved(rates, hidden, full.integrator.dt)
            return
        z = torch.tensor(hidden)[:, None]
        advance = full.flow(full.integrator).stepper(z)
        while True:
            with torch.no_grad():
                advance()
            if retries:
                with_retries(full, hidden, z[:, 0].numpy())
            yield (hidden := z[:, 0].numpy().copy())

    def stepped(self, hidden: np.ndarray, retries: bool = True) -> np.ndarray:
        """These `[n, full]` hidden states one step later, with `retries` as in `paths`."""
        return next(self.paths(hidden, retries))
