"""The user's NumPy functions on flat rows. Imports no PyTorch, so that workers start quickly."""

import threading
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynlearn.simulators.code import describe
from dynlearn.simulators.signature import Call
from dynlearn.simulators.states import Layout


def dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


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


@dataclass(frozen=True)
class Code:
    """The user's functions on flat rows. Each question has a row of its own form:

    `value` and `jac` take a full state, `tangent` a full state and a direction, and `timed` a
    full state and a time that is passed as it is.
    """

    calls: dict[str, Call]  # `value`, and perhaps `jac` and `tangent`
    layout: Layout
    parameters: int = 0  # that are varied
    period: float | None = None
    steps: bool = False  # the value is the next state
    whole_times: bool = False  # t counts a map's iterations
    vectorized: bool = False

    @property
    def full(self) -> int:
        return self.layout.dim + self.parameters + (self.period is not None)

    def width(self, question: str) -> int:
        return self.layout.dim ** (2 if question == "jac" else 1)

    def _time(self, question: str, row: np.ndarray) -> float:
        if question == "timed":
            t = float(row[-1])
        else:
            t = 0.0 if self.period is None else float(row[self.full - 1]) % self.period
        return round(t) if self.whole_times else t

    def raw(self, question: str, rows: np.ndarray, t: Any = None) -> Any:
        """What the function returns for one row or, if vectorized, for rows of one time."""
        d, first = self.layout.dim, rows if rows.ndim == 1 else rows[0]
        call = self.calls["value" if question == "timed" else question]
        t = self._time(question, first) if t is None else t
        u = self.layout.shaped(rows[..., :d])
        w = self.layout.shaped(rows[self.full :]) if question == "tangent" else None
        parameters = first[d : d + self.parameters].tolist()
        if self.vectorized and call is self.calls["value"]:
            u = u[None] if rows.ndim == 1 else u
            if not self.steps:  # `solve_ivp` puts the states side by side
                value = np.moveaxis(call(t, np.moveaxis(u, 0, -1), w, parameters), -1, 0)
                return value[0] if rows.ndim == 1 else value
        value = call(t, u, w, parameters)
        value = u if value is None and self.steps else value  # it worked in place
        return value[0] if u.ndim > len(self.layout.shape) and rows.ndim == 1 else value

    def one(self, question: str, row: np.ndarray) -> np.ndarray:
        value = self.raw(question, row)
        if question != "jac":
            return self.layout.flat(value)
        matrix = dense(value)
        matrix = matrix.reshape(2 * [self.layout.dim // (1 + self.layout.is_complex)])
        if self.layout.is_complex:
            matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        return matrix.astype(float, casting="same_kind").ravel()

    def answer(self, question: str, rows: np.ndarray) -> tuple[np.ndarray, str | None]:
        """One row for each, NaN where the function raises; and its last error."""
        out, failure = np.full((len(rows), self.width(question)), np.nan), None
        with np.errstate(all="ignore"), _strict_casts:
            alone = list(range(len(rows)))
            if self.vectorized and question == "value":
                alone = []
                for group in _alike(rows[:, self.layout.dim :]):
                    try:
                        value = self.raw(question, rows[group])
                        out[group] = self.layout.flat(value, (len(group),))
                    except Exception:
                        alone += group.tolist()
            for i in alone:
                try:
                    out[i] = self.one(question, rows[i])
                except Exception as error:
                    failure = error
        return out, None if failure is None else describe(failure)


def _alike(extras: np.ndarray) -> list[np.ndarray]:
    """The rows that share a time and parameters, which one vectorized call can take."""
    if not extras.size:
        return [np.arange(len(extras))] if len(extras) else []
    labels = np.unique(extras, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
