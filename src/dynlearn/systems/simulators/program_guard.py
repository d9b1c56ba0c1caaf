"""Ends the programs of a Python process that has died, however it died.

Each such process runs this file once, as a script. It tells the script of each program that it
starts and ends, through a pipe which the system closes at its death. So only the standard library
may be imported here.
"""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

GRACE = 0.5  # seconds between SIGTERM, on which mpirun ends its ranks, and SIGKILL

_lock, _pipe = threading.Lock(), list[int]()


def signal_session(leader: int, number: int) -> bool:
    """Signal a program, and all that it has started. Returns whether any of them was left."""
    groups, found = {leader}, False
    for name in os.listdir("/proc") if os.path.isdir("/proc") else ():
        with suppress(ValueError, OSError):  # a launcher may give its children groups of their own
            if os.getsid(int(name)) == leader:
                groups.add(os.getpgid(int(name)))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, number)
            found = True
    return found


def _start() -> int:
    theirs, ours = os.pipe()
    quiet = subprocess.DEVNULL
    script = [sys.executable, "-I", "-S", __file__]
    try:
        subprocess.run(script, stdin=theirs, stdout=quiet, stderr=quiet, start_new_session=True)
    finally:
        os.close(theirs)
    return ours


def ready() -> None:
    """Start this process's guard, if it has none."""
    with _lock:
        if not _pipe:
            _pipe.append(_start())


def watch(leader: int, folder: str = "") -> None:
    """Have a session and its folder cleared away if this process dies. No folder calls that off."""
    with suppress(OSError, IndexError):  # the guard is only the last resort
        os.write(_pipe[0], f"{leader} {os.fsencode(folder).hex()}\n".encode())


def _forget() -> None:
    """A forked process needs a guard of its own, and must not hold its parent's pipe open."""
    global _lock
    _lock = threading.Lock()
    while _pipe:
        os.close(_pipe.pop())


def _guard() -> None:
    if os.fork():  # so that whoever kills a worker with all its descendants spares the guard
        return
    for number in (signal.SIGINT, signal.SIGTERM):  # a scheduler sends these to every process
        signal.signal(number, signal.SIG_IGN)
    os.chdir("/")
    folders = {}
    for line in sys.stdin:
        leader, *folder = line.split()
        folders[int(leader)] = folder
        if not folder:
            del folders[int(leader)]
    if [leader for leader in folders if signal_session(leader, signal.SIGTERM)]:
        time.sleep(GRACE)
    for session, (path,) in folders.items():
        signal_session(session, signal.SIGKILL)
        shutil.rmtree(os.fsdecode(bytes.fromhex(path)), ignore_errors=True)


if __name__ == "__main__":
    _guard()
elif hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
