"""Numba's cache of compiled kernels, made to notice edits and to survive a bad disk.

Numba looks only at a kernel's own file, though the kernels and constants that it takes from other
files are compiled into it.
"""

import ast
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from dynlearn.dynamics._kernels.lanes import LINE_BYTES


@cache
def _read(file: Path, root: Path) -> tuple[bytes, list[Path]]:
    """A file's hash, and the files below `root` that it imports."""
    source, stems = file.read_bytes(), []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            stems += [root.joinpath(*x.name.split(".")) for x in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[node.level - 1] if node.level else root
            module = base.joinpath(*(node.module or "").split("."))
            stems += [module, *(module / x.name for x in node.names)]
    files = [x for stem in stems for x in (stem.with_suffix(".py"), stem / "__init__.py")]
    return hashlib.sha256(source).digest(), [x for x in files if x.is_file()]


@cache
def _fingerprint(file: Path, module: str) -> str:
    """Of a module, and of all that it imports from its own package, however indirectly."""
    root = file.parents[module.count(".") + (file.stem == "__init__")]
    hashes, waiting = {}, [file]
    while waiting:
        if (path := waiting.pop()) not in hashes:
            hashes[path], imported = _read(path, root)
            waiting += imported
    parts = [numba.__version__.encode(), *sorted(hashes.values())]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


class KernelCache(FunctionCache):
    """The cache is only a saving: a kernel that cannot be read or written is compiled again.

    Args:
        function: The kernel, as plain Python.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        file = Path(function.__code__.co_filename).absolute()
        self._stamp = _fingerprint(file, function.__module__)
        # The stamp is in the files' names, since Numba writes the index before the code: after a
        # failed write, a fresh index would otherwise lead to the old code. So is the vector width,
        # which is compiled in: machines of both widths may share the folder.
        name = f"{self._impl.filename_base}.{self._stamp}.{LINE_BYTES}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
            for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                if self._stamp not in file.name:
                    file.unlink()
