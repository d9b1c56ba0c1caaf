"""Locks that the operating system releases when their holder dies, so that none goes stale."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
LINUX_ENOTSUPP = 524  # leaks from some network file systems


def _supports_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (*UNSUPPORTED, LINUX_ENOTSUPP):
                raise
            return False
    return True


@contextmanager
def holding(path: Path, wait: bool) -> Iterator[bool]:
    """Hold a lock, and yield True; or yield False where the file system has no locks.

    There filelock would raise, or fall back on a marker file that outlives a killed process.

    Args:
        path: The lock's file, in a folder that exists.
        wait: Whether to wait for another holder. If not, `filelock.Timeout` is raised.
    """
    if _supports_locks(path.parent):
        with FileLock(path, timeout=-1 if wait else 0):
            yield True
    else:
        yield False
