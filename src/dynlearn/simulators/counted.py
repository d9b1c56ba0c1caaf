"""What the user's NumPy and PyTorch functions share as fields: a ledger, and finite differences."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import notice
from dynlearn.numerics.fields import Field
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.numerics.space import Space
from dynlearn.simulators.call_count import CallCount
from dynlearn.simulators.time_dependence import require_autonomous, require_periodic, suspect_times

AGREEMENT = 1e-3  # between a given derivative and finite differences, in scaled coordinates
STEPS_A_PERIOD = 50  # of a typical oscillation
DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


class CountedField(Field):
    """A user's function of full states. It gives NaN at states where the user's code raises."""

    steps = False  # the value is the next state
    serial = False
    differentiable = True  # autograd sees into it

    def __init__(
        self,
        dim: int,
        max_calls: int | None = None,
        key: str = "system.field",
        space: Space | None = None,
        call_count: CallCount | None = None,
    ) -> None:
        super().__init__()
        space, call_count = space or Space.of(dim), call_count or CallCount(max_calls)
        self.key, self.space, self.call_count, self.dim = key, space, call_count, space.full
        self.scale = space.full_scale(torch.ones(space.dim, dtype=torch.float64))
        self.rounding = DOUBLE
        self.log, self.max_calls = call_count, call_count.max_calls  # release 0.1's names

    def tuned(self, scale: Tensor, serial: bool = False) -> Self:
        """A copy that shares this one's calls.

        Args:
            scale: Each coordinate's spread, `[full]`, which sets the finite differences' steps.
            serial: Its single calls wait on each other, as an implicit solver's do, and so are not
                sent to workers.
        """
        field = copy.copy(self)
        field.scale, field.serial = scale, serial
        return field

    @property
    def batched(self) -> bool:
        """Whether one call takes many states."""
        return True

    @property
    def called_elsewhere(self) -> bool:
        """Whether workers make the calls."""
        return False

    @property
    def store_folders(self) -> list[Path]:
        """The folder to which new samples go, then those whose samples are reused."""
        return []

    def unrecorded(self) -> AbstractContextManager[None]:
        """A block whose calls neither use the store nor add to it, as for a long run."""
        return nullcontext()

    def spend(self, calls: int) -> None:
        self.call_count.spend(calls)

    def differences(self, u: Tensor, w: Tensor, with_values: bool = False) -> Tensor:
        """J·w by central differences, with a step that suits each coordinate's size and offset.

        `with_values`, the rows are those of `jvp`. NumPy is the quicker on arrays this small.
        """
        states, directions = (np.asarray(x.detach().cpu(), float) for x in (u[:, None], w))
        scale, k, n = self.scale.numpy(), w.shape[1], self.space.perturbed
        if self.space.forced:
            directions = directions * (np.arange(self.space.full) < n)
        with np.errstate(all="ignore"):
            sizes = np.maximum(abs(states / scale)[..., :n].max(2, keepdims=True), 1)
            lengths = np.sqrt(np.square(directions / scale).sum(2, keepdims=True))
            h = np.where(lengths > 0, np.cbrt(self.rounding * sizes) / lengths, np.nan)
            points = [states + h * directions, states - h * directions, states][: 2 + with_values]
            found = self.forward(torch.from_numpy(np.concatenate(points, 1)).to(u.device))
            values = found.detach().cpu().numpy()
            ahead, behind = values[:, :k], values[:, k : 2 * k]
            change = self.space.difference(ahead, behind) if self.steps else ahead - behind
            actions = np.where(lengths == 0, 0, change / (2 * h))
        return torch.from_numpy(np.concatenate([values[:, 2 * k :], actions], 1)).to(u.device)

    def disagreement(self, u: Tensor, w: Tensor, claimed: Tensor) -> float:
        """The median relative difference from finite differences, which forgives a kink."""
        expected = self.differences(u, w) / self.scale
        error = (claimed / self.scale - expected).flatten(1).norm(dim=1)
        return float((error / expected.flatten(1).norm(dim=1).clamp(min=1e-300)).nanmedian())

    def check_time(self, state: np.ndarray, dt: float, again: bool = False) -> None:
        """Raise if t matters at this full state, other than with the declared period.

        When it is checked `again`, at a further state, fewer times are tried.
        """
        at_time = self._at_time(state)
        if at_time is None or (again and self.space.forced):
            times = np.empty(0)
        else:
            self.call_count.spend(1)
            times = suspect_times(at_time, dt)[:: 8 if again else 1]

        def timed(times: np.ndarray) -> np.ndarray:
            return self._at_times(state, times)

        period = self.space.period
        if period is None:
            require_autonomous(self.key, timed, times, self.rounding)
        elif not again and not (len(times) and require_periodic(self.key, timed, period, times)):
            notice(f"system.period={period:g} is given, but {self.key} does not seem to use t.")

    def _at_time(self, state: np.ndarray) -> Callable[[Any], object] | None:
        """The user's function at this state as one of t, if it takes t."""
        return None

    def _at_times(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Note how long a call takes, from the quickest such block: the first may compile."""
        began, before = time.perf_counter(), self.call_count.calls
        yield
        each = (time.perf_counter() - began) / max(self.call_count.calls - before, 1)
        self.call_count.seconds_a_call = min(self.call_count.seconds_a_call or each, each)

    def verify(self, u: Tensor, w: Tensor, period: float) -> None:
        """Raise if t matters at these states, where `period` is a typical oscillation's, or if
        the user's functions contradict each other in these directions."""
        self.check_derivatives(u, w)
        for state in spread_evenly(u, 3):
            self.check_time(state.numpy(), period / STEPS_A_PERIOD, again=True)

    def check_derivatives(self, u: Tensor, w: Tensor) -> None:
        """Raise if a derivative that the user gave differs from finite differences."""

    def calls_per_jvp(self, k: int) -> int:
        """What k Jacobian actions at one state cost."""
        return k


def generic_state(state: np.ndarray, space: Space) -> np.ndarray:
    """Near a full state, but with no zero or round number behind which a term could hide."""
    state, d = state.copy(), space.dim
    sizes = np.where(state[:d] != 0, abs(state[:d]), abs(state[:d][state[:d] != 0]).min(initial=1))
    state[:d] += 1e-3 * sizes * (1 + np.arange(1, d + 1) * 0.6180339887 % 1)
    return state
