"""Every call to a NumPy simulator: counted, capped, stored, and perhaps made by workers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dynlearn.errors import UserError
from dynlearn.simulators.call_count import SPOT_CHECKS, CallCount
from dynlearn.simulators.calling import Code
from dynlearn.simulators.code import describe
from dynlearn.simulators.pool import Pool, Reply
from dynlearn.simulators.store import Store, read_answers

QUICK_CALL = 1e-3  # seconds. Such calls are sent to a worker many at a time


class Simulator:
    def __init__(self, code: Code, call_count: CallCount) -> None:
        self.code, self.call_count = code, call_count
        self.store = Store(None)
        self.pool: Pool | None = None
        self.solves_here = False  # an implicit solver's calls wait on each other, and stay at home
        self._recording = True

    def ask(self, question: str, rows: np.ndarray) -> np.ndarray:
        """`Code.answer`. A row that is not finite costs nothing, and gives NaN."""
        out = np.full((len(rows), self.code.width(question)), np.nan)
        open_rows = np.flatnonzero(np.isfinite(rows).all(1))
        self.call_count.require(len(open_rows))
        if self._recording and self.store.knows(question):
            found = [self.store.find(question, rows[i]) for i in open_rows]
            known = np.array([x is not None for x in found], bool)
            if known.any():
                out[open_rows[known]] = [x for x in found if x is not None]
                self.call_count.reuse(int(known.sum()))
            open_rows = open_rows[~known]
        if len(open_rows):
            self._call(question, rows, self._pieces(open_rows), out)
        return out

    def _pieces(self, index: np.ndarray) -> list[np.ndarray]:
        """Small enough that a kill, a crash or a hang loses little."""
        call_count, pool = self.call_count, self.pool
        quick = (call_count.seconds_a_call or 0) < QUICK_CALL
        if self.code.vectorized or (quick and pool is not None and call_count.max_calls is None):
            size = math.ceil(len(index) / (1 if pool is None else pool.size))
        else:
            size = 1 + call_count.calls // 100 if quick and pool is None else 1
        return [index[first : first + size] for first in range(0, len(index), size)]

    def _call(
        self, question: str, rows: np.ndarray, pieces: list[np.ndarray], out: np.ndarray
    ) -> None:
        replies: Iterator[tuple[int, Reply]]
        if self.pool is None:
            replies = enumerate(self.code.answer(question, rows[piece]) for piece in pieces)
        else:
            replies = self.pool.replies(question, [rows[piece] for piece in pieces])
        again, errors = [], {}
        for i, (answers, error) in replies:
            piece = pieces[i]
            self.call_count.spend(len(piece))
            if answers is None and len(piece) > 1:  # one row has cost the others their answers
                again += np.array_split(piece, len(piece))
                continue
            out[piece] = np.nan if answers is None else answers
            if error is not None:
                errors[i] = error
                self.call_count.failed += int(np.isnan(out[piece]).all(1).sum())
            if self._recording and self.store.has_room:
                self.store.add(question, rows[piece], out[piece])
        self.call_count.last_error = errors[max(errors)] if errors else self.call_count.last_error
        if again and len(again) <= self.call_count.left:
            self._call(question, rows, again, out)

    def value(self, row: np.ndarray, serial: bool = False) -> np.ndarray:
        """At one full state, with as few operations as possible: solvers are made of these."""
        store = self.store if self._recording else None
        if store and store.knows("value") and (known := store.find("value", row)) is not None:
            self.call_count.reuse(1)
            return known.copy()
        if self.pool is not None and not (serial or self.solves_here):
            return self.ask("value", row[None])[0]
        self.call_count.spend(1)
        try:
            value = self.code.one("value", row)
        except Exception as error:
            self.call_count.last_error, self.call_count.failed = (
                describe(error),
                self.call_count.failed + 1,
            )
            value = np.full(self.code.layout.dim, np.nan)
        if store and store.has_room:
            store.add("value", row[None], value[None])
        return value

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """For work whose result is stored in the place of its millions of calls."""
        before, self._recording = self._recording, False
        try:
            yield
        finally:
            self._recording = before

    def adopt(self, folder: Path, rounding: float) -> None:
        """Reuse a folder's answers, once a few of them have been asked for again."""
        stored, d = read_answers(folder), self.code.layout.dim
        asked = {"tangent": d, "timed": 1}
        changed = UserError(
            f"The answers in {folder} are not this simulator's: it, its arguments or its step have "
            "changed. They are left as they are. Name another folder in system.answers."
        )
        for question, arrays in stored.items():
            columns = self.code.full + asked.get(question, 0) + self.code.width(question)
            if any(x.shape[1] != columns for x in arrays):
                raise changed
        tables = {question: np.concatenate(arrays) for question, arrays in stored.items()}
        for question, count in (("value", 3), ("jac", 1), ("tangent", 1), ("value", 3)):
            if question in tables and question in self.code.calls:
                count = min(count, SPOT_CHECKS - self.call_count.checks)
                if not self._agrees(question, tables[question], count, rounding):
                    raise changed
        for question, table in tables.items():
            self.store.learn(question, table, self.code.width(question))
        self.store.sources += [folder] * bool(tables)

    def _agrees(self, question: str, table: np.ndarray, count: int, rounding: float) -> bool:
        width, table = self.code.width(question), table[np.isfinite(table).all(1)]
        if not len(table) or count < 1:
            return True
        places = (self.call_count.checks + 1 + np.arange(count)) * 0.618034 % 1
        chosen = table[(places * len(table)).astype(int)]
        self.call_count.calls += count
        self.call_count.checks += count
        found: np.ndarray | None
        if self.pool is None:
            found = self.code.answer(question, chosen[:, :-width])[0]
        else:
            found = next(self.pool.replies(question, [chosen[:, :-width]]))[1][0]
        sizes = abs(table[:, -width:]).mean(0) + abs(chosen[:, -width:])
        return found is not None and bool(
            (abs(found - chosen[:, -width:]) <= max(1e-10, 100 * rounding) * sizes).all()
        )
