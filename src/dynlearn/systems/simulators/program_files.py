"""The user's files that a command names, as a call finds them in its working folder."""

import hashlib
import os
import shutil
from pathlib import Path

from dynlearn.errors import notice

LARGEST_COPY = 64_000_000  # bytes; a larger file would take too long to copy for each call
# Code finds its modules beside its real path, so a link serves it where a copy would not.
CODE = (".py", ".pyz", ".js", ".mjs", ".jl", ".r", ".rb", ".pl", ".lua", ".sh", ".jar", ".so")


class NamedFiles:
    """A call gets copies of data files, so that the program cannot change the user's own.

    Attributes:
        paths: Of every file, in the order in which they were named.
    """

    def __init__(self) -> None:
        self.paths: list[str] = []
        self._tops: set[Path] = set()  # what the working folder must hold, for relative names
        self._copied: set[Path] = set()
        self._stamps: dict[str, tuple[int, int] | None] = {}

    def add(self, name: str, relative: bool = False) -> None:
        """Note a file or a folder. A `relative` name must work in the working folder too."""
        path = Path(os.path.abspath(name))
        if relative:
            self._tops.add(Path(Path(name).parts[0]).absolute())
        if os.path.isfile(name):
            self.paths.append(str(path))
            self._stamps[str(path)] = _stamp(str(path))
            if relative and path.stat().st_size <= LARGEST_COPY and not _is_code(path):
                self._copied.add(path)

    def furnish(self, folder: Path) -> None:
        """Fill a call's empty working `folder`."""
        for top in self._tops:
            self._place(top, folder / top.name)

    def _place(self, source: Path, target: Path) -> None:
        if source in self._copied:
            shutil.copy(source, target)
        elif any(source in x.parents for x in self._copied):
            target.mkdir()
            for child in source.iterdir():
                self._place(child, target / child.name)
        else:
            target.symlink_to(source)

    def digests(self) -> list[bytes | None]:
        """Of each file's content; None if it cannot be read."""
        return [_digest(path) for path in self.paths]

    def notice_changes(self) -> None:
        """Say once of each file that it is no longer what the first call saw."""
        for path, stamp in list(self._stamps.items()):
            if _stamp(path) != stamp and self._stamps.pop(path, None):
                notice(
                    f"{path}, which system.command names, has changed during the run, so later "
                    "calls may differ from earlier ones. If the program writes to it, name it by "
                    f"a path below the present folder, and keep it under {LARGEST_COPY / 1e6:g} "
                    "MB: each call then gets a copy."
                )


def _is_code(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() in CODE or file.read(4).startswith((b"#!/", b"\x7fELF"))
    except OSError:
        return True  # it cannot be copied either


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _digest(path: str) -> bytes | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return None
