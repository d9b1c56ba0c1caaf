"""Samples on disk. Each process appends to `.npy` files of its own, one for each question.

A row is an input of `Simulator.evaluate`, followed by its result. A file's header is rewritten
after its rows, so the file is a whole array whenever the process is killed. Its name is
`QUESTION-FINGERPRINT-TOKEN.npy`, with the fingerprint of the simulator that wrote it. Files of
earlier releases have no fingerprint.
"""

import hashlib
import io
import os
import secrets
import shutil
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.systems.simulators.fingerprint import UNKNOWN

QUESTIONS = ("value", "jac", "tangent", "timed")
# One run adds samples until it has passed both. Only a cheap simulator gives more.
MOST_BYTES, MOST_SAMPLES = 32_000_000, 20_000
SPARE_DISK = 1_000_000_000  # bytes that a store beyond MOST_BYTES leaves free
LONGEST_KEY = 256  # bytes of a row; a longer one is looked up by its hash
AT_RISK_SHARE, AT_RISK_SECONDS = 0.01, 0.2  # the most samples that wait in memory
SYNC_SECONDS = 1  # between syncs to the disk, each of which may take longer than a thousand calls


def _header(rows: int, width: int) -> bytes:
    buffer = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (rows, width)}
    np.lib.format.write_array_header_1_0(buffer, layout)  # NumPy leaves room for `rows` to grow
    return buffer.getvalue()


@dataclass(frozen=True, eq=False)
class SampleFile:
    """What one file of a store holds."""

    question: str
    fingerprint: str
    rows: np.ndarray


def _whole_rows(path: Path) -> np.ndarray:
    """The rows of a file, or of as much of it as a full disk or a power cut has left."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
        if len(shape) != 2 or min(shape[0], shape[1] - 1) < 0 or dtype != np.float64:
            raise ValueError("it holds no rows of numbers")
        start, size = file.tell(), path.stat().st_size
        count = min(shape[0], (size - start) // (8 * shape[1]))
        if 8 * count * shape[1] > MOST_BYTES:  # it stays on the disk, and is read as it is used
            numbers = np.asarray(np.memmap(file, dtype, "r", start, count * shape[1]))
        else:
            numbers = np.frombuffer(file.read(), dtype, count * shape[1])
    if count < shape[0]:
        if by_column:
            raise ValueError("no row of it is whole")
        notice(f"{path} is damaged: it was cut short. Its first {count:,} samples are kept.")
    rows = numbers.reshape((count, shape[1]), order="F" if by_column else "C")
    return rows_where(rows, lambda x: x.any(1))  # a part that never reached the disk reads as zeros


def rows_where(rows: np.ndarray, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The `rows` that pass a `test`, which is put to a few at a time. If all do, none is copied."""
    passed = np.concatenate([test(x) for x in np.array_split(rows, 1 + rows.nbytes // MOST_BYTES)])
    return rows if passed.all() else rows[passed]


def _key(row: np.ndarray) -> bytes:
    content = row.tobytes()
    return content if len(content) <= LONGEST_KEY else hashlib.blake2b(content).digest()


def read_samples(folder: Path) -> list[SampleFile]:
    """The files of a store. One that cannot be read is skipped, and left alone."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"system.answers={folder} is a file. Name a folder.")
    found = []
    for question in QUESTIONS:
        for path in sorted(folder.glob(f"{question}-*.npy")):
            words = path.stem.split("-")
            fingerprint = words[1] if len(words) == 3 else UNKNOWN
            try:
                found.append(SampleFile(question, fingerprint, _whole_rows(path)))
            except (OSError, ValueError, EOFError):
                notice(f"{path} is damaged, so its samples will be asked for again.")
    return found


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
        self._waiting: dict[str, list[np.ndarray]] = defaultdict(list)
        self._files: dict[str, tuple[BinaryIO, int]] = {}
        self._bytes = self._waiting_bytes = self._count = 0
        self._written_at = self._synced_at = 0.0

    def learn(self, question: str, rows: np.ndarray, width: int) -> None:
        """Take in stored rows, whose last `width` columns are the result."""
        known = self._known.setdefault(question, {})
        known.update((_key(row[:-width]), row[-width:]) for row in rows)

    def knows(self, question: str) -> bool:
        return question in self._known

    def find(self, question: str, row: np.ndarray, once: bool = False) -> np.ndarray | None:
        """The stored result for exactly this row, if any. A random one is given only `once`."""
        known = self._known.get(question, {})
        return (known.pop if once else known.get)(_key(row), None) if known else None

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
                for file, _ in self._files.values():
                    os.fsync(file.fileno())
                self._synced_at = time.monotonic()
        except OSError as error:
            raise RunFailed(
                f"Cannot store samples in {self.folder}: {error.strerror}. Those stored so far are "
                "intact. Free some space or choose another system.answers, then resume."
            ) from None
        self._written_at = time.monotonic()

    def _append(self, question: str, pairs: np.ndarray) -> None:
        assert self.folder is not None
        if question not in self._files:
            self.folder.mkdir(parents=True, exist_ok=True)
            path = self.folder / f"{question}-{self.fingerprint}-{secrets.token_hex(6)}.npy"
            draft = path.with_suffix(".new")  # others must never see a file without its header
            draft.write_bytes(_header(0, pairs.shape[1]))
            self._files[question] = draft.replace(path).open("r+b"), 0
            _sync_folder(self.folder)
        file, count = self._files[question]
        # Not the file's end, where a write that failed may have left part of a row.
        file.seek(len(_header(0, pairs.shape[1])) + count * pairs[0].nbytes)
        file.write(pairs.astype("<f8").tobytes())
        file.seek(0)  # which writes the rows out first
        file.write(_header(count + len(pairs), pairs.shape[1]))
        file.flush()
        self._files[question] = file, count + len(pairs)

    def close(self) -> None:
        try:
            self.flush(sync=True)
        finally:
            for file, _ in self._files.values():
                file.close()
            self._files.clear()
