"""Samples on disk. Each process appends to `.npy` files of its own, one for each question.

A row is an input of `Simulator.evaluate`, followed by its result. A file's name is
`QUESTION-FINGERPRINT-TOKEN.npy`, with the fingerprint of the simulator that wrote it. Files of
earlier releases have no fingerprint.
"""

import hashlib
import secrets
import shutil
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.systems.simulators.fingerprint import UNKNOWN
from dynlearn.systems.simulators.store_files import GrowingFile, passing, sound_rows

QUESTIONS = ("value", "jac", "tangent", "adjoint", "timed")
# One run adds samples until it has passed both. Only a cheap simulator gives more.
MOST_BYTES, MOST_SAMPLES = 32_000_000, 20_000
SPARE_DISK = 1_000_000_000  # bytes that a store beyond MOST_BYTES leaves free
LONGEST_KEY = 256  # bytes of a row; a longer one is looked up by its hash
AT_RISK_SHARE, AT_RISK_SECONDS = 0.01, 0.2  # the most samples that wait in memory
SYNC_SECONDS = 1  # between syncs to the disk, each of which may take longer than a thousand calls


@dataclass(frozen=True, eq=False)
class SampleFile:
    """What one file of a store holds."""

    question: str
    fingerprint: str
    rows: np.ndarray


def rows_where(rows: np.ndarray, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The `rows` that pass a `test`, which is put to a few at a time. If all do, none is copied."""
    passed = passing(rows, test)
    return rows if passed.all() else rows[passed]


def _key(row: np.ndarray) -> bytes:
    content = row.tobytes()
    return content if len(content) <= LONGEST_KEY else hashlib.blake2b(content).digest()


def read_samples(folder: Path, length: Callable[[str], int] | None = None) -> list[SampleFile]:
    """The files of a store, without their damaged rows. No file is changed.

    Args:
        folder: The store.
        length: Gives the length of a question's rows, for a file that has lost its header.
    """
    if folder.exists() and not folder.is_dir():
        raise UserError(f"system.answers={folder} is a file. Name a folder.")
    found = []
    for question in QUESTIONS:
        for path in sorted(folder.glob(f"{question}-*.npy")):
            words = path.stem.split("-")
            fingerprint = words[1] if len(words) == 3 else UNKNOWN
            try:
                rows = sound_rows(path, length(question) if length else None, MOST_BYTES)
                found.append(SampleFile(question, fingerprint, rows))
            except (OSError, ValueError, EOFError):
                notice(f"{path} is damaged, so its samples will be asked for again.")
    return found


class Store:
    """Looks up earlier runs' samples, and writes new ones.

    Args:
        folder: Where new samples go. None keeps none.
        fingerprint: The simulator's, which the new files carry in their names.
    """

    def __init__(self, folder: Path | None, fingerprint: str = UNKNOWN) -> None:
        self.folder, self.fingerprint = folder, fingerprint
        self.sources: list[Path] = []  # the folders whose samples are known
        self._known: dict[str, dict[bytes, np.ndarray]] = {}
        self._not_finite: dict[str, dict[bytes, np.ndarray]] = defaultdict(dict)
        self._waiting: dict[str, list[np.ndarray]] = defaultdict(list)
        self._files: dict[str, GrowingFile] = {}
        self._bytes = self._waiting_bytes = self._count = 0
        self._written_at = self._synced_at = 0.0

    def learn(self, question: str, rows: np.ndarray, width: int) -> None:
        """Take in stored rows, whose last `width` columns are the result."""
        tables = self._not_finite[question], self._known.setdefault(question, {})
        finite = passing(rows, lambda x: np.isfinite(x[:, -width:]).all(1))
        for row, is_finite in zip(rows, finite.tolist(), strict=True):
            tables[is_finite][_key(row[:-width])] = row[-width:]

    def knows(self, question: str) -> bool:
        return question in self._known

    def find(self, question: str, row: np.ndarray, once: bool = False) -> np.ndarray | None:
        """The stored result for exactly this row, if any. A random one is given only `once`.

        So is a failure: whoever asks again doubts it, and must reach the simulator.
        """
        if (known := self._known.get(question)) is None:
            return None
        key = _key(row)
        found = known.pop(key, None) if once else known.get(key)
        return self._not_finite[question].pop(key, None) if found is None else found

    @property
    def has_room(self) -> bool:
        if self.folder is None or self._bytes < MOST_BYTES:
            return self.folder is not None
        if (
            self._count < MOST_SAMPLES
            and self._files
            and shutil.disk_usage(self.folder).free < SPARE_DISK
        ):
            self._count = MOST_SAMPLES
            notice(f"The disk is nearly full, so no more samples are stored in {self.folder}.")
        return self._count < MOST_SAMPLES

    def add(self, question: str, rows: np.ndarray, values: np.ndarray) -> None:
        """Store the `[n, width]` results for `n` rows, if there is room."""
        if not self.has_room or not len(rows):
            return
        pairs = np.concatenate([rows, values], 1)
        self._waiting[question].append(pairs)
        self._bytes, self._count = self._bytes + pairs.nbytes, self._count + len(pairs)
        self._waiting_bytes += pairs.nbytes
        overdue = time.monotonic() - self._written_at > AT_RISK_SECONDS
        if overdue or self._waiting_bytes > AT_RISK_SHARE * self._bytes:
            self.flush()

    def flush(self, sync: bool = False) -> None:
        """Write the samples that wait. Sync them to the disk if asked to, or if that is due."""
        waiting, self._waiting, self._waiting_bytes = self._waiting, defaultdict(list), 0
        try:
            for question, pieces in waiting.items():
                self._append(question, np.concatenate(pieces))
            if sync or time.monotonic() - self._synced_at > SYNC_SECONDS:
                for file in self._files.values():
                    file.sync()
                self._synced_at = time.monotonic()
        except OSError as error:
            raise RunFailed(
                f"Cannot store samples in {self.folder}: {error.strerror}. Free some space or "
                "choose another system.answers, then run the command again or resume."
            ) from None
        self._written_at = time.monotonic()

    def _append(self, question: str, pairs: np.ndarray) -> None:
        assert self.folder is not None
        if question not in self._files:
            path = self.folder / f"{question}-{self.fingerprint}-{secrets.token_hex(6)}.npy"
            self._files[question] = GrowingFile(path, pairs.shape[1])
        self._files[question].append(pairs)

    def close(self) -> None:
        try:
            self.flush(sync=True)
        finally:
            while self._files:
                self._files.popitem()[1].close()
