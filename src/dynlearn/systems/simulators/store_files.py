"""One file of a store, which is written and read so that damage costs only the rows that it hits.

The rows are a plain `.npy` array. The `.crc` file beside it has a checksum of four bytes for each,
where 0 stands for none. Stores of earlier releases have no such file.
"""

import io
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dynlearn.errors import notice

SUMS, SUM = ".crc", np.dtype("<u4")
SECTOR, PAGE = 512, 4096  # bytes; what never reached the disk reads as zeros, in such blocks
AT_A_TIME = 32_000_000  # bytes of rows that are tested together


def _header(rows: int, width: int) -> bytes:
    buffer = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (rows, width)}
    np.lib.format.write_array_header_1_0(buffer, layout)  # NumPy leaves room for `rows` to grow
    return buffer.getvalue()


def _checksums(rows: np.ndarray) -> np.ndarray:
    return np.fromiter((zlib.crc32(row) or 1 for row in rows), SUM, len(rows))


class GrowingFile:
    """Takes rows of this `width`. Its header is rewritten last, so a kill leaves a whole array."""

    def __init__(self, path: Path, width: int) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".new")  # others must never see a file without its header
        try:
            self._start, self._count = draft.write_bytes(_header(0, width)), 0
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._rows, self._sums = path.open("r+b"), path.with_suffix(SUMS).open("wb")
        with suppress(OSError):  # not every system can sync a folder
            descriptor = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def append(self, rows: np.ndarray) -> None:
        """Add `[n, width]` rows."""
        rows, count = np.ascontiguousarray(rows, "<f8"), self._count
        # Not at the files' ends, where a write that failed may have left part of a row.
        for file, place, content in (
            (self._sums, count * SUM.itemsize, _checksums(rows).tobytes()),
            (self._rows, self._start + count * rows[0].nbytes, rows.tobytes()),
            (self._rows, 0, _header(count + len(rows), rows.shape[1])),
        ):
            file.seek(place)
            file.write(content)
            file.flush()
        self._count += len(rows)

    def sync(self) -> None:
        for file in (self._sums, self._rows):
            os.fsync(file.fileno())

    def close(self) -> None:
        for file in (self._sums, self._rows):
            with suppress(OSError):  # it tries a failed write again, which `append` has raised
                file.close()


def passing(rows: np.ndarray, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """Which `rows` pass a `test`. It is put to a few at a time, since they may be on the disk."""
    return np.concatenate([test(x) for x in np.array_split(rows, 1 + rows.nbytes // AT_A_TIME)])


def _layout(file: BinaryIO, width: int | None, has_sums: bool) -> tuple[int | None, int, bool]:
    """Read past the header: how many rows there are if that is known, their width, their order."""
    try:
        np.lib.format.read_magic(file)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    except Exception:  # a damaged header may raise anything
        file.seek(0)
        lost = file.read(len(_header(0, width or 1)))
        if width is None or not file.read(1) or not (has_sums or lost.endswith(bytes(8))):
            raise ValueError("it has no header") from None
        file.seek(len(lost))
        return None, width, False
    if len(shape) != 2 or min(shape[0], shape[1] - 1) < 0 or dtype != np.float64:
        raise ValueError("it holds no rows of numbers")
    return shape[0], shape[1], by_column


def sound_rows(path: Path, width: int | None, most_bytes: int) -> np.ndarray:
    """The rows of a file that are as they were written. A notice counts the others.

    Args:
        path: The `.npy` file, which is left as it is.
        width: That of its rows, by which they are found if the header is lost; or None.
        most_bytes: A larger file stays on the disk, and is read as it is used.
    """
    with path.open("rb") as file:
        promised, width, by_column = _layout(file, width, path.with_suffix(SUMS).exists())
        start = file.tell()
        count = (path.stat().st_size - start) // (8 * width)
        count = count if promised is None else min(count, promised)
        if 8 * count * width > most_bytes:
            numbers = np.asarray(np.memmap(file, float, "r", start, count * width))
        else:
            numbers = np.frombuffer(file.read(), float, count * width)
    missing = (promised or count) - count
    if missing and by_column:
        raise ValueError("no row of it is whole")
    rows = np.ascontiguousarray(numbers.reshape((count, width), order="F" if by_column else "C"))
    sums = np.zeros(count, SUM)
    with suppress(OSError), path.with_suffix(SUMS).open("rb") as file:
        file.readinto(sums.view(np.uint8).data)
    unsummed = sums == 0
    damaged = ~unsummed & (sums != _checksums(rows))
    if unsummed.any():
        damaged |= unsummed & _zeroed(rows, start)
    if lost := missing + int(damaged.sum()):
        notice(
            f"{path} is damaged{': it was cut short' if missing else ''}. {lost:,} of its "
            f"{count + missing:,} samples are dropped, and will be asked for again."
        )
    # With no checksum, a row of nothing but zeros may be true, and is not worth the risk.
    kept = ~damaged & (~unsummed | passing(rows, lambda x: x.any(1)))
    return rows if kept.all() else rows[kept]


def _zeroed(rows: np.ndarray, offset: int) -> np.ndarray:
    """Which rows a lost block has touched, as far as their zeros show. They begin at `offset`."""
    zero, width = rows.view(np.uint64) == 0, rows.shape[1]
    content, touched = rows.reshape(-1).view(np.uint8), np.zeros(len(rows), bool)
    runs = np.flatnonzero(np.diff(zero.ravel(), prepend=False, append=False)).reshape(-1, 2)
    long = runs[:, 1] - runs[:, 0] >= SECTOR // 8 - 1
    for first, end in runs[long | (runs[:, 1] == zero.size)].tolist():
        begins, ends = offset + 8 * first, offset + 8 * end
        has_a_row = -(-first // width) < end // width
        is_the_tail = end == zero.size and begins % PAGE == 0
        # A simulator's own zeros seldom fit the disk's pages, and recur in the rows beside.
        fits = 0 in (begins % PAGE, ends % PAGE) or (ends - begins + 8) % PAGE <= 8
        has_a_page = fits and ends - (begins if first else 0) >= PAGE - 8
        beside = [zero.ravel()[max(first + x, 0) : max(end + x, 0)] for x in (-width, width)]
        recurs = any(len(x) == end - first and x.all() for x in beside)
        if (has_a_row and end - first > width) or ((is_the_tail or has_a_page) and not recurs):
            # The block may begin or end inside a number.
            first -= first > 0 and content[8 * first - 1] == 0
            end += end < zero.size and content[8 * end] == 0
            touched[first // width : -(-end // width)] = True
    return touched
