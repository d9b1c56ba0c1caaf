"""Named arrays in one file, with no pickles."""

import os
import struct
import tempfile
import weakref
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import damaged
from dynlearn.errors import RunFailed

Arrays = dict[str, np.ndarray]
MAPPED_BYTES = 32_000_000  # a larger array stays on the disk, and is read as it is used


def write_arrays(path: Path, arrays: Arrays) -> None:
    """Write an `.npz` file atomically. An array of objects is refused."""

    def write(file: BinaryIO) -> None:
        # Before NumPy 2.2, `savez` has no `allow_pickle`, and would store it as one more array.
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)

    write_atomically(path, write)


def _mapped(file: BinaryIO, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as content:
        np.lib.format.read_magic(content)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(content)
        header = content.tell()
        while content.read(2**24):  # which checks the sum
            pass
    if dtype.kind != "f":
        raise ValueError(f"{member.filename} holds no numbers")
    file.seek(member.header_offset + 26)  # the lengths of the name and the extras, which come next
    start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))) + header
    return np.asarray(np.memmap(file, dtype, "c", start, shape, "F" if by_column else "C"))


def read_arrays(path: Path) -> Arrays:
    """Read an `.npz` file, and unpickle nothing. One that fails its checksums is refused."""
    with path.open("rb") as file:
        try:
            return _read(file)
        except MemoryError:
            raise
        except Exception as error:
            raise damaged(path, error) from None


def _read(file: BinaryIO) -> Arrays:
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
        assert stored.zip is not None
        large = {
            x.filename.removesuffix(".npy"): _mapped(file, stored.zip, x)
            for x in stored.zip.infolist()
            if x.file_size > MAPPED_BYTES and x.compress_type == zipfile.ZIP_STORED
        }
        # Files that `savez` wrote under NumPy 2.0 or 2.1 hold that stray array.
        return {x: large[x] if x in large else stored[x] for x in stored if x != "allow_pickle"}


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # it tries a failed write again
        file.close()


class Rows:
    """An array that grows by rows. Once it is large, it moves to a temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MAPPED_BYTES)  # noqa: SIM115
        self._count, self._shape = 0, (0,)
        weakref.finalize(self, _discard, self._file)

    def __len__(self) -> int:
        return self._count

    def append(self, rows: np.ndarray) -> None:
        """Add `[n, ...]` rows."""
        try:
            self._file.seek(0, os.SEEK_END)
            self._file.write(np.asarray(rows, float).tobytes())
            self._file.flush()  # so that a full disk shows here
        except OSError as error:
            raise RunFailed(
                f"Cannot keep the samples in {tempfile.gettempdir()}: {error.strerror}. Free some "
                "space, or name another folder in TMPDIR."
            ) from None
        self._count, self._shape = self._count + len(rows), rows.shape[1:]

    def array(self) -> np.ndarray:
        """All the rows so far, in float64."""
        shape = (self._count, *self._shape)
        if self._file.seek(0, os.SEEK_END) > MAPPED_BYTES:
            return np.asarray(np.memmap(self._file, float, "c", 0, shape))
        self._file.seek(0)
        return np.frombuffer(bytearray(self._file.read())).reshape(shape)
