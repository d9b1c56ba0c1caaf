"""Files that are either whole or absent, whenever the process is killed."""

import contextlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from dynlearn.errors import RunFailed

TEMPORARY = ".tmp"


def write_atomically(path: Path, content: bytes | str | Callable[[BinaryIO], object]) -> None:
    """Write to a temporary file, sync it and rename it. Raises `RunFailed` if that fails.

    `content` may be a function that writes to the open file.
    """
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}{TEMPORARY}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            if callable(content):
                content(file)
            else:
                file.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise RunFailed(
            f"Cannot write {path}: {error.strerror}. Any earlier version of it is intact. Free "
            "some space or mend the permissions, then run the command again or resume."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)
