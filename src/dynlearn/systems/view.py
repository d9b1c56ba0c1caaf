"""What a model sees of a simulator's state, and how a state is made for what it sees."""

from typing import Any

import numpy as np

from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.modes import Modes
from dynlearn.errors import UserError
from dynlearn.systems.simulators.code import describe, load_function
from dynlearn.systems.simulators.states import Layout

LIFT_TOLERANCE = 0.05  # of the move that a lift is asked for


class View:
    """`system.observe` and `system.lift`, checked, as functions of flat states.

    Args:
        layout: Of the simulator's states.
        observe: Flat coordinates, a function of a state or its name, or None for all of it.
        lift: `lift(x, u)` gives a state like `u` whose observed part is `x`; a function or None.
        start: A flat state at which the functions are tried.
    """

    def __init__(
        self, layout: Layout, observe: Any = None, lift: Any = None, start: Any = None
    ) -> None:
        self.layout, self.coordinates, self.function = layout, [], None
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
            whole = Layout(layout.shape, np.dtype(complex if layout.is_complex else float))
            self.places = np.array(self.coordinates)  # a long list is slow as an index
            self.seen = whole if observe is None else Layout((distinct,), np.dtype(float))
        self._take_lift(lift, start)

    def _take_lift(self, lift: Any, start: np.ndarray) -> None:
        self.lift = None if lift is None else load_function("system.lift", lift)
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
            return states[:, self.places]
        size = int(np.prod(self.seen.shape))
        shaped = self.layout.shaped(states)
        values = [self._call("system.observe", self.function, u, size=size) for u in shaped]
        return self.seen.flat(np.array(values), (len(states),))

    def lifted(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        """States like these `[n, layout.dim]`, whose observed parts are `x`, `[n, seen.dim]`."""
        if self.lift is None:
            states = states.copy()
            states[:, self.places] = x
            return states
        pairs = zip(self.seen.shaped(x), self.layout.shaped(states), strict=True)
        size = int(np.prod(self.layout.shape))
        values = [self._call("system.lift", self.lift, *pair, size=size) for pair in pairs]
        return self.layout.flat(np.array(values), (len(states),))

    @property
    def transposes(self) -> bool:
        """Whether an adjoint can pass through it, as through the user's functions it cannot."""
        return self.function is None and self.lift is None

    def observed_transposed(self, w: np.ndarray) -> np.ndarray:
        """The transposed derivative of `observed`: `[n, layout.dim]` of `[n, seen.dim]` `w`."""
        return self.lifted(w, np.zeros((len(w), self.layout.dim)))

    def lifted_transposed(self, w: np.ndarray) -> np.ndarray:
        """The transposed derivative of `lifted` in x: `[n, seen.dim]` of `[n, layout.dim]` `w`."""
        return self.observed(w)

    def _check_lift(self, start: np.ndarray) -> None:
        here = self.observed(start)
        wanted = self.observed(start + 0.01 * (1 + abs(start)) * np.cos(np.arange(start.size)))
        miss = np.linalg.norm(self.observed(self.lifted(wanted, start)) - wanted)
        if not miss <= LIFT_TOLERANCE * np.linalg.norm(wanted - here) + 1e-6 * abs(here).max():
            raise UserError(
                "system.lift(x, u) gives a state whose observed part is not x. It takes the "
                "observed state first, and a state of the simulator second."
            )


class Coarsened(View):
    """`system.coarsen`: the fields on a coarser grid. Its lift keeps the finer scales as they are.

    Args:
        layout: Of the simulator's states.
        grid: The simulator's.
        factor: How many times coarser.
        lift: As for `View`.
        start: As for `View`.
    """

    def __init__(
        self, layout: Layout, grid: Grid, factor: int, lift: Any, start: np.ndarray
    ) -> None:
        self.fine, self.coarse = grid, grid.coarser(factor)
        super().__init__(layout)
        self.coordinates, self.seen = [], Layout(self.coarse.shape, self.seen.dtype)
        self._take_lift(lift, start)

    def observed(self, states: np.ndarray) -> np.ndarray:
        return self.fine.resampled(states, self.coarse)

    def lifted(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        if self.lift is not None:
            return super().lifted(x, states)
        return states + self.coarse.resampled(x - self.observed(states), self.fine)

    @property
    def transposes(self) -> bool:
        """Round periodic axes, `observed` and `lifted` are each other's transposes, to a factor."""
        return self.lift is None and all(self.fine.periodic)

    def observed_transposed(self, w: np.ndarray) -> np.ndarray:
        return super().observed_transposed(w) * (self.coarse.dim / self.fine.dim)

    def lifted_transposed(self, w: np.ndarray) -> np.ndarray:
        return super().lifted_transposed(w) * (self.fine.dim / self.coarse.dim)


class Reduced(View):
    """`system.reduce`: the coefficients of some modes. Its lift holds nothing but those modes.

    Args:
        layout: Of the simulator's states.
        modes: Of those.
    """

    def __init__(self, layout: Layout, modes: Modes) -> None:
        self.layout, self.modes, self.seen = layout, modes, Layout((modes.count,), np.dtype(float))
        self.coordinates, self.function, self.lift = [], None, None

    def observed(self, states: np.ndarray) -> np.ndarray:
        return self.modes.encode(states)

    def lifted(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        whole = self.modes.decode(x)
        whole[:, self.modes.mask] = 0  # as the flat states of a simulator have it
        return whole

    def observed_transposed(self, w: np.ndarray) -> np.ndarray:
        return w @ self.modes.basis * self.modes.weights

    def lifted_transposed(self, w: np.ndarray) -> np.ndarray:
        return np.where(self.modes.mask, 0, w) @ self.modes.basis.T
