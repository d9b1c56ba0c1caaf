"""Reference results that are computed once, and shared by runs and by jobs side by side."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.config.run_folder.arrays import Arrays, read_arrays, write_arrays
from dynlearn.config.run_folder.locks import holding
from dynlearn.errors import RunFailed


def cache_folder() -> Path:
    """`$DYNLEARN_CACHE`, or else `dynlearn` in the user's cache folder."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "dynlearn"
    return Path(os.environ.get("DYNLEARN_CACHE") or base)


def digest(*parts: Any) -> str:
    """A hash of arrays, bytes and plain data."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = f"{part.dtype}{part.shape}".encode() + part.tobytes()
        data = part if isinstance(part, bytes) else json.dumps(part, sort_keys=True).encode()
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()[:32]


class CacheEntry:
    """Arrays stored under a key. An entry that cannot be read or written counts as absent."""

    def __init__(self, key: str, folder: Path | None = None) -> None:
        self.path = (folder or cache_folder()) / f"{key}.npz"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the entry, so that a second job waits for the first and then reads its result."""
        with ExitStack() as stack:
            with suppress(OSError):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(holding(self.path.with_suffix(".lock"), wait=True))
            yield

    def read(self) -> Arrays | None:
        try:
            return read_arrays(self.path)
        except Exception:
            return None

    def write(self, arrays: Arrays) -> None:
        with suppress(RunFailed):
            write_arrays(self.path, arrays)
