"""Every call to a simulator: counted, capped, stored, and perhaps made by workers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.simulators import spot_check
from dynlearn.systems.simulators.base import DIRECTED, Mishap, Simulator, is_mishap
from dynlearn.systems.simulators.call_count import CallCount
from dynlearn.systems.simulators.code import NoRoom, describe
from dynlearn.systems.simulators.fingerprint import UNKNOWN
from dynlearn.systems.simulators.pool import Pool, Reply
from dynlearn.systems.simulators.store import SampleFile, Store, read_samples, rows_where

QUICK_CALL = 1e-3  # seconds. Such calls are sent to a worker many at a time
FUTILE = 4  # second tries in a row that fail too, after which mishaps are taken to be the rule


class Caller:
    """Wraps any simulator with a call count, a store of samples and workers.

    `pipeline.connection.connected` gives it its `store` and its `pool` for the length of a job.
    Until then it stores nothing, and calls the simulator in this process.
    """

    def __init__(self, simulator: Simulator, call_count: CallCount) -> None:
        self.simulator, self.call_count = simulator, call_count
        self.store = Store(None)
        self.pool: Pool | None = None
        self._futile = 0

    def ask(self, question: str, rows: np.ndarray) -> np.ndarray:
        """`Simulator.evaluate`, from the store where possible.

        A row that is not finite costs nothing, and gives NaN.

        Raises:
            BudgetSpent: Before any call, if the rows would pass the cap.
        """
        out = np.full((len(rows), self.simulator.width(question)), np.nan)
        wanted = np.isfinite(rows).all(1)
        self.call_count.require(int(wanted.sum()), stored=True)
        for i in np.flatnonzero(wanted & self.store.knows(question)):
            if (known := self.store.find(question, rows[i], self.simulator.stochastic)) is not None:
                out[i], wanted[i] = known, False
                self.call_count.reuse(1)
        if wanted.any():
            self.call_count.require(int(wanted.sum()))
            self._call(question, rows, self._pieces(np.flatnonzero(wanted)), out)
        return out

    def _pieces(self, index: np.ndarray) -> list[np.ndarray]:
        """Groups of rows that are small enough that a kill, a crash or a hang loses little."""
        call_count, pool = self.call_count, self.pool
        batched = self.simulator.batch_axis is not None
        quick = (call_count.seconds_a_call or 0) < QUICK_CALL
        if batched or (quick and pool is not None and call_count.max_calls is None):
            size = math.ceil(len(index) / (1 if pool is None else pool.size))
        else:
            size = 1 + call_count.calls // 100 if quick and pool is None else 1
        return [index[first : first + size] for first in range(0, len(index), size)]

    def _replies(
        self, question: str, pieces: list[np.ndarray], anew: bool = False
    ) -> Iterator[tuple[int, Reply]]:
        if self.pool is None:
            return enumerate(self.simulator.evaluate(question, rows) for rows in pieces)
        return self.pool.replies(question, pieces, anew)

    def _call(
        self,
        question: str,
        rows: np.ndarray,
        pieces: list[np.ndarray],
        out: np.ndarray,
        retry: bool = False,
    ) -> None:
        """Fill `out` at the pieces' indices. Only what the simulator itself gave is stored."""
        count, lost, errors, unlucky = self.call_count, {}, {}, []
        for i, (values, error) in self._replies(question, [rows[x] for x in pieces], retry):
            piece = pieces[i]
            if retry:
                count.retries += len(piece)
            else:
                count.spend(len(piece))
            if values is None:
                lost[i] = error
                continue
            out[piece], failed = values, np.isnan(values).all(1)
            if error is not None:
                errors[i] = error
                count.failed += int(failed.sum())
            if isinstance(error, Mishap):
                unlucky += piece[failed].tolist()
                piece = piece[~failed]
            self.store.add(question, rows[piece], out[piece])
        count.last_error = errors[max(errors)] if errors else count.last_error
        for index in [] if retry else sorted(unlucky):
            out[index] = self._once_more(question, rows[index])
        # One row may have cost the others of its piece their results, so each is asked alone.
        apart = [row[None] for i in sorted(lost) if len(pieces[i]) > 1 for row in pieces[i]]
        if apart and len(apart) <= count.left:
            self._call(question, rows, apart, out)
            lost = {i: error for i, error in lost.items() if len(pieces[i]) == 1}
        # A scheduler's signal or a slow node may have been to blame, so a new process tries too.
        again = [pieces[i] for i in sorted(lost)]
        calls = sum(map(len, again))
        if again and not retry and self.pool and self.pool.isolates and calls <= count.spare:
            self._call(question, rows, again, out, retry=True)
        elif again:
            count.failed, count.last_error = count.failed + calls, lost[max(lost)]

    def _once_more(self, question: str, row: np.ndarray) -> np.ndarray:
        """A second try after a mishap. It is no part of the plan, which so stays as it was."""
        out = np.full((1, self.simulator.width(question)), np.nan)
        if self._futile < FUTILE and self.call_count.spare >= 1:
            self.call_count.failed -= 1  # it is counted again if this fails too
            self._call(question, row[None], [np.zeros(1, int)], out, retry=True)
            self._futile = self._futile + 1 if np.isnan(out).all() else 0
        return out[0]

    def value(self, row: np.ndarray, serial: bool = False) -> np.ndarray:
        """`ask` for the value at one full state, with little overhead: solvers are made of these.

        A `serial` call is made in this process, even if there are workers.
        """
        if (known := self.store.find("value", row, self.simulator.stochastic)) is not None:
            self.call_count.reuse(1)
            return known.copy()
        if self.pool is not None and not serial:
            return self.ask("value", row[None])[0]
        self.call_count.spend(1)
        try:
            value: np.ndarray | None = self.simulator.one("value", row)
        except NoRoom:
            raise
        except Exception as error:
            self.call_count.last_error = describe(error)
            self.call_count.failed += 1
            value = None if is_mishap(error) else np.full(self.simulator.layout.dim, np.nan)
        if value is None:
            return self._once_more("value", row)
        self.store.add("value", row[None], value[None])
        return value

    def again(self, row: np.ndarray) -> np.ndarray:
        """`value` for a call that has failed. While retries are spare, it changes no plan."""
        out, spare = np.full((1, self.simulator.width("value")), np.nan), self.call_count.spare >= 1
        if not spare:
            self.call_count.require(1)
        self._call("value", row[None], [np.arange(1)], out, retry=spare)
        return out[0]

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """A block whose calls neither use the store nor add to it."""
        store, self.store = self.store, Store(None)
        try:
            yield
        finally:
            self.store = store

    def adopt(self, folder: Path, rounding: float, same_run: bool = False) -> None:
        """Reuse a folder's samples, once the simulator has repeated some of them.

        Files with the simulator's own fingerprint get a narrow check. Others may be from before a
        harmless edit, so a wide check decides. Their NaN rows are asked for again: these may be
        lost calls, or errors that the edit has mended. A stochastic simulator repeats nothing, so
        its samples count only if they have its fingerprint, or are of the `same_run`.

        Raises:
            UserError: If it gives other values, by more than its relative `rounding` explains.
        """
        files, simulator = read_samples(folder, self._length), self.simulator
        questions = ("value", "timed", *simulator.given)
        files = [x for x in files if x.question in questions and len(x.rows)]
        own = [x for x in files if x.fingerprint == self.store.fingerprint != UNKNOWN]
        others = [x for x in files if x not in own]
        count = spot_check.wide(sum(len(x.rows) for x in others))
        if simulator.stochastic:
            files = own = list(filter(self._fits, files if same_run else own))
        elif not (
            all(map(self._fits, files))
            and self._confirms(own, spot_check.NARROW, rounding)
            and self._confirms(others, count, rounding)
        ):
            raise UserError(
                f"The samples in {folder} are not this simulator's: it, its arguments or its step "
                "have changed. They are left as they are. Name another folder in system.answers."
                + self.call_count.explanation()
            )
        for file in files:
            rows = (
                file.rows if file in own else rows_where(file.rows, lambda x: ~np.isnan(x).any(1))
            )
            self.store.learn(file.question, rows, simulator.width(file.question))
        self.store.sources += [folder] * bool(files)

    def _length(self, question: str) -> int:
        """Of this simulator's stored rows."""
        further = self.simulator.layout.dim if question in DIRECTED else question == "timed"
        return self.simulator.full + further + self.simulator.width(question)

    def _fits(self, file: SampleFile) -> bool:
        return file.rows.shape[1] == self._length(file.question)

    def _confirms(self, files: list[SampleFile], count: int, rounding: float) -> bool:
        """Check up to `count` samples: a sixth for each given derivative, and the rest values."""
        count = int(min(count, max(self.call_count.spare, 0)))
        shares = dict.fromkeys(self.simulator.given, count // 6)
        for question, share in ({"value": count - sum(shares.values())} | shares).items():
            tables = [spot_check.candidates(x.rows) for x in files if x.question == question]
            if not any(map(len, tables)):
                continue
            if share < 1:
                raise UserError(
                    f"system.max_calls={self.call_count.max_calls} is too few to check the stored "
                    "samples. Raise it."
                )
            width, evaluate = self.simulator.width(question), partial(self.check, question)
            if not spot_check.agrees(np.concatenate(tables), width, share, rounding, evaluate):
                return False
        return True

    def check(self, question: str, rows: np.ndarray) -> np.ndarray:
        """`ask`, one row at a time and past the store, for calls that are no part of the plan."""
        out = np.full((len(rows), self.simulator.width(question)), np.nan)
        self.call_count.spend_on_checks(len(rows))
        unlucky = []
        for i, (values, error) in self._replies(question, list(rows[:, None])):
            out[i] = np.nan if values is None else values[0]
            if values is None or isinstance(error, Mishap):
                unlucky.append(i)
                self.call_count.failed += 1
                self.call_count.last_error = error
        with self.unrecorded():
            for i in sorted(unlucky):
                out[i] = self._once_more(question, rows[i])
        return out
