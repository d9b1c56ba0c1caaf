"""Every call to a simulator: counted, capped, stored, and perhaps made by workers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dynlearn.errors import UserError
from dynlearn.simulators.base import Simulator
from dynlearn.simulators.call_count import SPOT_CHECKS, CallCount
from dynlearn.simulators.code import describe
from dynlearn.simulators.pool import Pool, Reply
from dynlearn.simulators.store import Store, read_samples

QUICK_CALL = 1e-3  # seconds. Such calls are sent to a worker many at a time


class Caller:
    """Wraps any simulator with a call count, a store of samples and workers.

    `pipeline.connection.connected` gives it its `store` and its `pool` for the length of a job.
    Until then it stores nothing, and calls the simulator in this process.
    """

    def __init__(self, simulator: Simulator, call_count: CallCount) -> None:
        self.simulator, self.call_count = simulator, call_count
        self.store = Store(None)
        self.pool: Pool | None = None

    def ask(self, question: str, rows: np.ndarray) -> np.ndarray:
        """`Simulator.evaluate`, from the store where possible.

        A row that is not finite costs nothing, and gives NaN.

        Raises:
            BudgetSpent: Before any call, if the rows would pass the cap.
        """
        out = np.full((len(rows), self.simulator.width(question)), np.nan)
        wanted = np.isfinite(rows).all(1)
        self.call_count.require(int(wanted.sum()))
        for i in np.flatnonzero(wanted & self.store.knows(question)):
            if (known := self.store.find(question, rows[i])) is not None:
                out[i], wanted[i] = known, False
                self.call_count.reuse(1)
        if wanted.any():
            self._call(question, rows, self._pieces(np.flatnonzero(wanted)), out)
        return out

    def _pieces(self, index: np.ndarray) -> list[np.ndarray]:
        """Groups of rows that are small enough that a kill, a crash or a hang loses little."""
        call_count, pool, batched = (
            self.call_count,
            self.pool,
            self.simulator.batch_axis is not None,
        )
        quick = (call_count.seconds_a_call or 0) < QUICK_CALL
        if batched or (quick and pool is not None and call_count.max_calls is None):
            size = math.ceil(len(index) / (1 if pool is None else pool.size))
        else:
            size = 1 + call_count.calls // 100 if quick and pool is None else 1
        return [index[first : first + size] for first in range(0, len(index), size)]

    def _replies(self, question: str, pieces: list[np.ndarray]) -> Iterator[tuple[int, Reply]]:
        if self.pool is None:
            return enumerate(self.simulator.evaluate(question, rows) for rows in pieces)
        return self.pool.replies(question, pieces)

    def _call(
        self, question: str, rows: np.ndarray, pieces: list[np.ndarray], out: np.ndarray
    ) -> None:
        again, errors = [], {}
        for i, (values, error) in self._replies(question, [rows[piece] for piece in pieces]):
            piece = pieces[i]
            self.call_count.spend(len(piece))
            if values is None and len(piece) > 1:  # one row has cost the others their results
                again += np.array_split(piece, len(piece))
                continue
            out[piece] = np.nan if values is None else values
            if error is not None:
                errors[i] = error
                self.call_count.failed += int(np.isnan(out[piece]).all(1).sum())
            self.store.add(question, rows[piece], out[piece])
        self.call_count.last_error = errors[max(errors)] if errors else self.call_count.last_error
        if again and len(again) <= self.call_count.left:
            self._call(question, rows, again, out)

    def value(self, row: np.ndarray, serial: bool = False) -> np.ndarray:
        """`ask` for the value at one full state, with little overhead: solvers are made of these.

        A `serial` call is made in this process, even if there are workers.
        """
        if (known := self.store.find("value", row)) is not None:
            self.call_count.reuse(1)
            return known.copy()
        if self.pool is not None and not serial:
            return self.ask("value", row[None])[0]
        self.call_count.spend(1)
        try:
            value = self.simulator.one("value", row)
        except Exception as error:
            self.call_count.last_error = describe(error)
            self.call_count.failed += 1
            value = np.full(self.simulator.layout.dim, np.nan)
        self.store.add("value", row[None], value[None])
        return value

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """A block whose calls neither use the store nor add to it."""
        store, self.store = self.store, Store(None)
        try:
            yield
        finally:
            self.store = store

    def adopt(self, folder: Path, rounding: float) -> None:
        """Reuse a folder's samples, once the simulator has confirmed a few of them.

        Raises:
            UserError: If it gives other values, by more than its relative `rounding` explains.
        """
        stored, simulator = read_samples(folder), self.simulator
        changed = UserError(
            f"The samples in {folder} are not this simulator's: it, its arguments or its step have "
            "changed. They are left as they are. Name another folder in system.answers."
        )
        for question, arrays in stored.items():
            asked = simulator.full + {"tangent": simulator.layout.dim, "timed": 1}.get(question, 0)
            if any(x.shape[1] != asked + simulator.width(question) for x in arrays):
                raise changed
        tables = {question: np.concatenate(arrays) for question, arrays in stored.items()}
        for question, count in (("value", 3), ("jac", 1), ("tangent", 1), ("value", 3)):
            if question in tables and question in ("value", *simulator.given):
                count = min(count, SPOT_CHECKS - self.call_count.checks)
                if not self._agrees(question, tables[question], count, rounding):
                    raise changed
        for question, table in tables.items():
            self.store.learn(question, table, simulator.width(question))
        self.store.sources += [folder] * bool(tables)

    def _agrees(self, question: str, table: np.ndarray, count: int, rounding: float) -> bool:
        width, table = self.simulator.width(question), table[np.isfinite(table).all(1)]
        if not len(table) or count < 1:
            return True
        places = (self.call_count.checks + 1 + np.arange(count)) * 0.618034 % 1
        rows, stored = np.hsplit(table[(places * len(table)).astype(int)], [-width])
        self.call_count.calls += count
        self.call_count.checks += count
        found = next(self._replies(question, [rows]))[1][0]
        slack = max(1e-10, 100 * rounding) * (abs(table[:, -width:]).mean(0) + abs(stored))
        return found is not None and bool((abs(found - stored) <= slack).all())
