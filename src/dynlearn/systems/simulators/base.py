"""The abstract simulator. This module imports no PyTorch, so that workers start quickly."""

import subprocess
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynlearn.systems.simulators.code import NoRoom, describe
from dynlearn.systems.simulators.fingerprint import fingerprint_of
from dynlearn.systems.simulators.states import Layout, dense

# These may be the machine's fault, as when a disk is full or a child process was killed.
MISHAPS = (OSError, MemoryError, EOFError, subprocess.SubprocessError, BrokenExecutor)
# A call has hung if it takes a hundred times as long as usual, and at least half a minute.
LEAST_TIMEOUT, TIMEOUT_CALLS = 30, 100
DIRECTED = ("tangent", "adjoint")  # the derivatives that act on a direction


class Mishap(str):
    """The text of one of the `MISHAPS`. The NaN that it left is never stored."""


def is_mishap(error: BaseException | None) -> bool:
    """Whether this is one of the `MISHAPS`, or was raised from one."""
    for _ in range(10):  # the causes may form a loop
        if error is None or isinstance(error, MISHAPS):
            break
        error = error.__cause__ or error.__context__
    return isinstance(error, MISHAPS)


@dataclass(eq=False)
class Simulator(ABC):
    """The user's code: states in, values out.

    A subclass implements `value`, and overrides those traits below that do not fit it. Listed in
    `dynlearn.SYSTEMS`, it becomes a system, with the call count, the cap, the store, the
    workers and the checks of the first calls. If it is a dataclass, each of its own fields becomes
    a key `system.NAME`, and must have a default.

    The contract:

    - The same arguments give the same value, whatever was asked before.
    - Where there is no value, it raises or returns NaN. That sample is dropped. One of the
      `MISHAPS` says that the call itself went wrong, so it is tried again and never stored.
    - It can be pickled by cloudpickle, since workers get copies of it. So it opens a process or a
      connection at its first call, and leaves that out of its pickled state.

    Attributes:
        layout: The shape and the dtype of a state, which are those of `system.u0`.
        dt: `system.dt`. It is 1 for a map, and may be None for a field.
        varied: The names of the parameters in `system.vary`.
        period: `system.period`, if the simulator is forced.
        key: A trait: what messages call it.
        steps: A trait: its value is the state one `dt` later, and not du/dt.
        whole_times: A trait: it is a discrete map, whose time counts iterations.
        stochastic: A trait: it draws its own noise, and so breaks the first rule above. It is
            set by `system.stochastic`.
        takes_time: A trait: it may use t, so its first calls test whether it does.
        external: A trait: it runs outside Python. It then keeps to `system.timeout` by itself, and
            its first calls show how many digits it prints.
        batch_axis: A trait: `value` takes many states, stacked along this axis. None takes one.
        given: A trait: `"jac"` if it implements `jacobian`, `"tangent"` if `jvp`, and `"adjoint"`
            if `vjp`. Otherwise its derivatives are finite differences.
    """

    layout: Layout
    dt: float | None = None
    varied: tuple[str, ...] = ()
    period: float | None = None

    key = "The simulator"
    steps = whole_times = external = stochastic = False
    takes_time = True
    batch_axis: int | None = field(default=None, init=False)
    given: tuple[str, ...] = field(default=(), init=False)

    @classmethod
    def case(cls, keys: Mapping[str, Any]) -> "type[Simulator]":
        """The class whose traits fit these `system` keys, if a key decides any."""
        return cls

    @abstractmethod
    def value(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        """Return du/dt or, if it `steps`, the next state.

        Args:
            t: The time within the period, or 0 if there is none.
            u: A state as `layout` describes it, or a stack of states along `batch_axis`. It is a
                copy, which may be changed.
            parameters: A value for each name in `varied`.

        Returns:
            An array or a list, in the shape of `u`. A step that works in place may return None.
        """

    def jacobian(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        """The derivatives of `value` at one state, `[d, d]`, with component i in row i."""
        raise NotImplementedError

    def jvp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> Any:
        """The Jacobian at one state times the direction `w`, in the shape of `u`."""
        raise NotImplementedError

    def vjp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> Any:
        """The Jacobian's transpose at one state times `w`, in the shape of `u`."""
        raise NotImplementedError

    def as_function(self, parameters: list[float]) -> Callable[[Any, np.ndarray], Any]:
        """`value` as the `f(t, u)` that its user would run. A model is timed against this."""
        return lambda t, u: self.value(t, u, parameters)

    def fingerprint(self) -> str:
        """A digest of all that its values depend on. A store that has another is checked widely.

        This covers its attributes and its Python code. A simulator that runs a program or reads a
        file should add their bytes, as `fingerprint_of(self, path.read_bytes())`.
        """
        return fingerprint_of(self)

    def close(self) -> None:
        """End any process or connection, as a job ends. A later call must open it again."""
        return

    def hint(self) -> str:
        """Advice for the end of the message, if the first call fails."""
        return ""

    @property
    def full(self) -> int:
        """The length of a full state: the flat state, the parameters, and the time if forced."""
        return self.layout.dim + len(self.varied) + (self.period is not None)

    def width(self, question: str) -> int:
        """How many numbers `evaluate` gives for one row."""
        return self.layout.dim ** (2 if question == "jac" else 1)

    def arguments(self, question: str, rows: np.ndarray) -> tuple[float, np.ndarray, list[float]]:
        """`(t, u, parameters)` of one row, or of rows that share their time and parameters."""
        d, first = self.layout.dim, rows if rows.ndim == 1 else rows[0]
        t = 0.0 if self.period is None else float(first[self.full - 1]) % self.period
        t = float(first[-1]) if question == "timed" else t
        u, parameters = self.layout.shaped(rows[..., :d]), first[d : d + len(self.varied)].tolist()
        return round(t) if self.whole_times else t, u, parameters

    def raw(self, question: str, rows: np.ndarray, t: Any = None) -> Any:
        """What the user's code returns for one row, or for a batch. `t` replaces their time."""
        own_time, u, parameters = self.arguments(question, rows)
        t, axis = own_time if t is None else t, self.batch_axis
        if question == "jac":
            return self.jacobian(t, u, parameters)
        if question in DIRECTED:
            product = self.jvp if question == "tangent" else self.vjp
            return product(t, u, self.layout.shaped(rows[self.full :]), parameters)
        if axis is not None:
            u = np.moveaxis(u[None] if rows.ndim == 1 else u, 0, axis)
        value = self.value(t, u, parameters)
        value = u if value is None and self.steps else value
        return value if axis is None else np.moveaxis(value, axis, 0)[... if rows.ndim > 1 else 0]

    def one(self, question: str, row: np.ndarray) -> np.ndarray:
        """`evaluate` for one row, which lets the user's errors pass."""
        value = self.raw(question, row)
        if question != "jac":
            return self.layout.flat(value)
        matrix = dense(value).reshape(2 * [self.layout.dim // (1 + self.layout.is_complex)])
        if self.layout.is_complex:
            matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        return matrix.astype(float, casting="same_kind").ravel()

    def evaluate(self, question: str, rows: np.ndarray) -> tuple[np.ndarray, str | None]:
        """Call the simulator on flat rows, which is the form that workers and the store use.

        Args:
            question: `"value"`, one of `given`, or `"timed"` for a value at any time.
            rows: Full states, `[n, full]`. For one of `DIRECTED` a direction follows each, and for
                `"timed"` a time, which is not wrapped into the period.

        Returns:
            The results, `[n, width]`, with NaN where the code raised; and its last error.
        """
        out, failure = np.full((len(rows), self.width(question)), np.nan), None
        with np.errstate(all="ignore"), _strict_casts:
            alone = list(range(len(rows)))
            if self.batch_axis is not None and question == "value" and alone:
                alone = []
                for group in _batches(rows[:, self.layout.dim :]):
                    try:
                        value = self.raw(question, rows[group])
                        out[group] = self.layout.flat(value, (len(group),))
                    except Exception:
                        alone += group.tolist()
            for i in alone:
                try:
                    out[i] = self.one(question, rows[i])
                except NoRoom:
                    raise
                except Exception as error:
                    failure = failure if is_mishap(failure) else error
        if failure is not None and is_mishap(failure):
            return out, Mishap(describe(failure))
        return out, None if failure is None else describe(failure)


def _batches(extras: np.ndarray) -> list[np.ndarray]:
    """The indices of rows that share a time and parameters, which one call can take together."""
    if not extras.size:
        return [np.arange(len(extras))]
    labels = np.unique(extras, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


class _StrictCasts:
    """Makes a dropped imaginary part an error while any thread is inside.

    Warning filters belong to the whole process, so only the last thread to leave restores them.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._filters = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._filters.enter_context(warnings.catch_warnings())
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._filters.close()


_strict_casts = _StrictCasts()
