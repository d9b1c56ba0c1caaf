"""A NumPy right-hand side or step, as a field."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.errors import UserError
from dynlearn.numerics.fields import hessian_by_differences
from dynlearn.numerics.space import Space
from dynlearn.simulators.calling import dense
from dynlearn.simulators.code import describe
from dynlearn.simulators.counted import AGREEMENT, DOUBLE, SINGLE, CountedField, generic_state
from dynlearn.simulators.signature import Given
from dynlearn.simulators.simulator import Simulator


class BlackBox(CountedField):
    """Derivatives come from `jac` or `tangent` where given, else from central differences.

    With a `dt`, its value is the state that much later.
    """

    differentiable = False

    def __init__(
        self, key: str, simulator: Simulator, space: Space, dt: float | None = None
    ) -> None:
        super().__init__(space.dim, key=key, space=space, call_count=simulator.call_count)
        self.simulator, self.steps = simulator, dt is not None
        self.extra_change = (dt or 1) * np.array(self.space.known_rates)
        self.function = simulator.code.calls["value"].function
        self.given = [name for name in ("jac", "tangent") if name in simulator.code.calls]

    @property
    def batched(self) -> bool:
        return self.simulator.code.vectorized

    @property
    def called_elsewhere(self) -> bool:
        return self.simulator.pool is not None

    @property
    def store_folders(self) -> list[Path]:
        store = self.simulator.store
        return [] if store.folder is None else [store.folder, *store.sources]

    def unrecorded(self) -> AbstractContextManager[None]:
        return self.simulator.unrecorded()

    def _ask(self, question: str, rows: Tensor) -> Tensor:
        answers = self.simulator.ask(question, np.asarray(rows.detach().cpu(), float))
        return torch.from_numpy(answers).to(rows)

    def _completed(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """With the known motion of the time and the parameters."""
        if not len(self.extra_change):
            return values
        extras = self.steps * states[..., self.space.dim :] + self.extra_change
        return np.concatenate([values, extras], -1)

    def at(self, u: np.ndarray) -> np.ndarray:
        return self._completed(u, self.simulator.value(u, self.serial))

    def forward(self, u: Tensor) -> Tensor:
        rows = np.asarray(u.detach().cpu(), float).reshape(-1, u.shape[-1])
        values = self._completed(rows, self.simulator.ask("value", rows))
        return torch.from_numpy(values).to(u).reshape(u.shape)

    def jvp(self, z: Tensor) -> Tensor:
        if z.shape[1] > 1 and not self.given:
            return self.differences(z[:, 0], z[:, 1:], with_values=True).to(z)
        values = self.forward(z[:, :1])
        return (
            values if z.shape[1] == 1 else torch.cat([values, self.actions(z[:, 0], z[:, 1:])], 1)
        )

    def _by(self, given: str, u: Tensor, w: Tensor) -> Tensor:
        d = self.space.dim
        if given == "jac":
            actions = w[..., :d] @ self._ask("jac", u).unflatten(1, (d, d)).mT
        else:
            rows = torch.cat([u[:, None].expand_as(w), w[..., :d]], 2)
            actions = self._ask("tangent", rows.flatten(0, 1)).unflatten(0, w.shape[:2])
        actions = pad(actions, (0, w.shape[2] - d))
        if self.space.parameters:  # the user's derivatives are in the state alone
            actions = actions + self.differences(u, pad(w[..., d:], (d, 0))).to(u)
        return actions

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        return self._by(self.given[0], u, w) if self.given else self.differences(u, w).to(u)

    def calls_per_jvp(self, k: int) -> int:
        in_parameters = 2 * k * bool(self.space.parameters)
        return (1 if "jac" in self.given else k) + in_parameters if self.given else 2 * k

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        found = super().derivatives(u, 1)
        if order == 2:
            share = 1e-3 if self.rounding == DOUBLE else 0.05
            found.append(hessian_by_differences(self, u, share * self.scale.to(u.device)))
        return found

    def check_derivatives(self, u: Tensor, w: Tensor) -> None:
        for given in self.given:
            error = self.disagreement(u, w, self._by(given, u, w))
            if not error <= AGREEMENT * (1 if self.rounding == DOUBLE else 20):
                raise UserError(
                    f"system.{given} differs from finite differences of {self.key} by {error:.2g} "
                    f"(relative). Row i must hold the derivatives of component i. Mend it, or "
                    f"leave system.{given} out."
                )

    def _at_time(self, state: np.ndarray) -> Callable[[Any], object] | None:
        code = self.simulator.code
        return (lambda t: code.raw("value", state, t)) if code.calls["value"].takes_time else None

    def _at_times(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.simulator.ask("timed", np.c_[np.tile(state, (len(times), 1)), times])

    def inspect(self, start: np.ndarray, dt: float) -> None:
        """The first few calls: whether they work, how they round, and whether t matters."""
        first = self._first_value(start)
        for given in self.given:
            row = np.append(start, np.ones(self.space.dim)) if given == "tangent" else start
            self._require_shape(f"system.{given}", given, self._try(f"system.{given}", given, row))
        state = generic_state(start, self.space)
        state[: self.space.dim] = state[: self.space.dim].astype(np.float32)
        beside = state * (1 + 1e-10 * (np.arange(len(state)) < self.space.dim))
        with self.timing():
            here, there = self.simulator.ask("value", np.stack([state, beside]))
        if not np.isfinite(here + there).all():
            state = start
        elif first.dtype.itemsize < 8 << (first.dtype.kind == "c") and first.dtype.kind in "fc":
            self.rounding = SINGLE
        else:
            self._inspect_rounding(state, (beside - state)[: self.space.dim], here, there)
        if self.simulator.code.vectorized:
            self._require_rows_apart(
                np.stack([start, state]), self.simulator.code.layout.flat(first)
            )
        self.check_time(state, dt)

    def _inspect_rounding(
        self, state: np.ndarray, move: np.ndarray, here: np.ndarray, there: np.ndarray
    ) -> None:
        """A function that rounds to float32 somewhere does not feel a move of 1e-10."""
        change = abs(there - here - self.steps * move)
        if (change <= 4 * DOUBLE * abs(here)).all() or (here == here.astype(np.float32)).all():
            self.rounding = SINGLE
        elif (change > 1e-7 * abs(here)).any():
            self.call_count.spend(1)
            again = self.simulator.code.answer("value", state[None])[0][0]
            if (abs(again - here) > 1e-9 * abs(here)).any():
                raise UserError(
                    f"{self.key} gives different values for one state, and a surrogate needs a "
                    "deterministic simulator. Switch off its noise, and any memory of past calls."
                )

    def _require_rows_apart(self, states: np.ndarray, first: np.ndarray) -> None:
        code = self.simulator.code
        self.call_count.spend(2)
        try:
            together = code.layout.flat(code.raw("value", states), (2,))[0]
        except Exception as error:
            cause = f"\n{describe(error)}"
        else:
            cause = ""
            if np.allclose(together, first, rtol=1e-4, atol=1e-6 * abs(first).max()):
                return
        form = "one state a row, [n, ...]" if self.steps else "one state a column, [..., n]"
        raise UserError(
            f"With system.vectorized=true, {self.key} must take {form}, and treat each on its "
            f"own. It does not: use system.vectorized=false.{cause}"
        )

    def _try(self, key: str, question: str, row: np.ndarray) -> np.ndarray:
        self.call_count.spend(1)
        try:
            with np.errstate(all="ignore"):
                value = self.simulator.code.raw(question, row)
                return dense(value)
        except Exception as error:
            raise UserError(
                f"{key} failed at system.u0.{self._hint()}\n{describe(error)}"
            ) from None

    def _hint(self) -> str:
        code = self.simulator.code
        if code.vectorized:
            return " If it takes one state at a time, use system.vectorized=false."
        if code.calls["value"].positional[:1] == (Given.TIME,) and not self.steps:
            return " It was called as f(t, u), with NumPy. For f(u, t), add system.tfirst=false."
        return ""

    def _first_value(self, start: np.ndarray) -> np.ndarray:
        code = self.simulator.code
        try:
            value = self._try(self.key, "value", start)
        except UserError as failure:
            # Compiled code may take nothing but float32.
            self.simulator.code = replace(code, layout=code.layout.in_single_precision())
            try:
                value = self._try(self.key, "value", start)
            except UserError:
                raise failure from None
        self._require_shape(self.key, "value", value)
        if value.dtype.kind == "c" and np.isnan(code.layout.flat(value)).any():
            raise UserError(
                f"{self.key} returned complex values for a real system.u0. If the state is "
                'complex, start it so, as system.u0=["0.5+0j"].'
            )
        return value

    def _require_shape(self, key: str, question: str, value: np.ndarray) -> None:
        shape = self.simulator.code.layout.shape
        size = int(np.prod(shape))
        wanted = (size, size) if question == "jac" else shape
        if value.dtype.kind not in "biufc":
            raise UserError(f"{key} returned {value!s:.60}, not numbers. Return an array.")
        flat = value.ndim <= 1 and value.size == np.prod(wanted) and question != "jac"
        if value.shape not in (wanted, shape + shape) and not flat and not value.size == 1 == size:
            raise UserError(
                f"{key} returned shape {list(value.shape)}, and system.u0 calls for "
                f"{list(wanted)}. Check system.u0 and what the function returns.{self._hint()}"
            )
