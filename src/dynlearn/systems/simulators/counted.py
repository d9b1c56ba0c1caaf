"""A simulator as a PyTorch field of full states, whose calls are counted."""

import copy
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.space import Space
from dynlearn.errors import notice
from dynlearn.systems.simulators.caller import Caller
from dynlearn.systems.simulators.printing import Printing
from dynlearn.systems.simulators.time_dependence import (
    require_autonomous,
    require_periodic,
    suspect_times,
)

AGREEMENT = 1e-3  # between a given derivative and finite differences, in scaled coordinates
STEPS_A_PERIOD = 50  # of a typical oscillation
DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


class CountedField(Field):
    """What a system holds as its `simulator`. It gives NaN where the user's code raises.

    There are two cases: a `BlackBox`, which is only called, and a `TorchField`, which autograd
    differentiates.

    Attributes:
        code: The `Simulator`, whose traits `key` and `steps` are repeated here.
        call_count: What it has cost so far.
        scale: Each coordinate's spread, `[full]`, which sets the finite differences' steps.
        rounding: The relative rounding error of its values: `DOUBLE`, `SINGLE`, or more if it
            prints few digits.
        printing: Its digits, if it prints too few.
        differentiable: Whether autograd sees into it.
        counts: The coordinates that a stochastic step moves by whole numbers.
        trusted: Whether any derivatives that it gives are used.
    """

    serial = False
    differentiable = trusted = True
    counts: tuple[int, ...] = ()
    printing: Printing | None = None

    def __init__(self, caller: Caller, space: Space) -> None:
        super().__init__()
        self.caller, self.code, self.call_count = caller, caller.simulator, caller.call_count
        self.key, self.steps = self.code.key, self.code.steps
        self.space, self.dim = space, space.full
        self.scale = space.full_scale(torch.ones(space.dim, dtype=torch.float64))
        self.rounding = DOUBLE

    def tuned(self, scale: Tensor, serial: bool = False) -> Self:
        """A copy that shares this one's calls.

        Args:
            scale: Each coordinate's spread, `[full]`, which sets the finite differences' steps.
            serial: Its single calls wait on each other, as an implicit solver's do, and so are not
                sent to workers.
        """
        field = copy.copy(self)
        field.scale, field.serial = scale, serial
        if self.printing is not None and self.steps:
            usual = float(scale[: self.space.dim].median())
            field.rounding = max(self.printing.rounding(usual), SINGLE)
        return field

    @property
    def arithmetic(self) -> float:
        """`rounding` without that of printing, which is the same whenever a value is repeated."""
        return min(self.rounding, SINGLE)

    @property
    def called_elsewhere(self) -> bool:
        """Whether workers make the calls."""
        return self.caller.pool is not None

    @property
    def store_folders(self) -> list[Path]:
        """The folder to which new samples go, then those whose samples are reused."""
        store = self.caller.store
        return [] if store.folder is None else [store.folder, *store.sources]

    def unrecorded(self) -> AbstractContextManager[None]:
        """A block whose calls neither use the store nor add to it, as for a long run."""
        return self.caller.unrecorded()

    def fresh(self) -> AbstractContextManager[None]:
        """A block for the verdict, whose samples never come from the store.

        Plan its calls inside it: `call_count.left` has then paid for the checks of the store.
        """
        self.call_count.settle()
        return self.unrecorded()

    def differences(self, u: Tensor, w: Tensor, with_values: bool = False) -> Tensor:
        """J·w by central differences, with a step that suits each coordinate's size and offset.

        Args:
            u: Full states, `[n, full]`.
            w: Directions at each, `[n, k, full]`.
            with_values: Put each state's value before its k products, as `jvp` does.
        """
        # NumPy is quicker than PyTorch on arrays this small.
        states, directions = (np.asarray(x.detach().cpu(), float) for x in (u[:, None], w))
        scale, k, n = self.scale.numpy(), w.shape[1], self.space.perturbed
        if self.space.forced:
            directions = directions * (np.arange(self.space.full) < n)
        with np.errstate(all="ignore"):
            sizes = np.maximum(abs(states / scale)[..., :n].max(2, keepdims=True), 1)
            lengths = np.sqrt(np.square(directions / scale).sum(2, keepdims=True))
            h = np.where(lengths > 0, np.cbrt(self.rounding * sizes) / lengths, np.nan)
            moved = [states + h * directions, states - h * directions]
            points = [*moved, states] if with_values else moved
            found = self.forward(torch.from_numpy(np.concatenate(points, 1)).to(u.device))
            values = found.detach().cpu().numpy()
            ahead, behind = values[:, :k], values[:, k : 2 * k]
            change = self.space.difference(ahead, behind) if self.steps else ahead - behind
            actions = np.where(lengths == 0, 0, change / (2 * h))
        return torch.from_numpy(np.concatenate([values[:, 2 * k :], actions], 1)).to(u.device)

    def disagreement(self, u: Tensor, w: Tensor, claimed: Tensor) -> float:
        """The median relative difference from finite differences, which forgives a kink."""
        expected = self.differences(u, w) / self.scale
        return median_ratio(claimed / self.scale - expected, expected)

    def check_time(self, state: np.ndarray, dt: float, again: bool = False) -> None:
        """Raise if t matters at this full state, other than with the declared period.

        When it is checked `again`, at a further state, fewer times are tried.
        """
        times = np.empty(0)
        if self.code.takes_time and not (again and self.space.forced):
            self.call_count.spend(1)
            times = suspect_times(partial(self.code.raw, "value", state), dt)[:: 8 if again else 1]

        def timed(times: np.ndarray) -> np.ndarray:
            return self.caller.ask("timed", np.c_[np.tile(state, (len(times), 1)), times])

        period = self.space.period
        if period is None:
            require_autonomous(self.key, timed, times, self.arithmetic)
        elif not again and not (len(times) and require_periodic(self.key, timed, period, times)):
            notice(f"system.period={period:g} is given, but {self.key} does not seem to use t.")

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Note how long a call takes, from the quickest such block: the first may compile."""
        began, before = time.perf_counter(), self.call_count.calls
        yield
        each = (time.perf_counter() - began) / max(self.call_count.calls - before, 1)
        self.call_count.seconds_a_call = min(self.call_count.seconds_a_call or each, each)

    def verify(self, u: Tensor, w: Tensor, period: float) -> bool:
        """Check the user's code on the attractor: its derivatives, and that t does not matter.

        Args:
            u: Full states, `[n, full]`.
            w: Directions in which to check the derivatives, `[n, k, full]`.
            period: The length of a typical oscillation.

        Returns:
            Whether any derivatives that it gives are exact.
        """
        exact = self.check_derivatives(u, w)
        for state in spread_evenly(u, 3):
            self.check_time(state.numpy(), period / STEPS_A_PERIOD, again=True)
        return exact

    def check_derivatives(self, u: Tensor, w: Tensor) -> bool:
        """Raise if a derivative is plainly wrong. False says that one is only approximate."""
        return True

    @property
    def by_adjoint(self) -> bool:
        """Whether it gives products with the Jacobian's transpose, and no other derivative."""
        return False

    def reactions(self, u: Tensor, w: Tensor) -> Tensor:
        """Jᵀw `[n, k, full]` at `[n, full]` states, for `[n, k, dim]` w, if `by_adjoint`."""
        raise NotImplementedError

    def calls_per_jvp(self, k: int) -> int:
        """The calls that k Jacobian-vector products at one state cost."""
        return k


def calls_per_reaction(space: Space, k: int) -> int:
    """What k products Jᵀw cost at one state. The parameters' part is found by differences."""
    return k + 2 * len(space.parameters)


def median_ratio(errors: Tensor, sizes: Tensor) -> float:
    """The median over states of the norm of their `errors` over that of their `sizes`."""
    lengths = sizes.flatten(1).norm(dim=1).clamp(min=1e-300)
    return float((errors.flatten(1).norm(dim=1) / lengths).nanmedian())


def generic_state(state: np.ndarray, space: Space) -> np.ndarray:
    """A full state near this one, with no zero or round number behind which a term could hide."""
    state, d = state.copy(), space.dim
    sizes = np.where(state[:d] != 0, abs(state[:d]), abs(state[:d][state[:d] != 0]).min(initial=1))
    state[:d] += 1e-3 * sizes * (1 + np.arange(1, d + 1) * 0.6180339887 % 1)
    return state
