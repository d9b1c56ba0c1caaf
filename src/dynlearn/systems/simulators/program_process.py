"""One running program, in a folder and a session of its own."""

import os
import select
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from dynlearn.systems.simulators import program_guard as guard
from dynlearn.systems.simulators.program_files import NamedFiles

STDOUT, STDERR, COMMAND = "stdout.txt", "stderr.txt", "command.txt"
WORK = "work"  # the program's own folder, in which no name of the user's can meet one of ours
SHOWN_LINES, SHOWN_WIDTH = 6, 160  # of a program's error output


class Process:
    """Makes the folder. `start` runs the program there, and `end` leaves nothing running."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="dynlearn-call-"))
        self.child: subprocess.Popen[bytes] | None = None
        self.words: list[str] = []
        self._owner = os.getpid()

    @property
    def is_ours(self) -> bool:
        """False in a forked Python process, which must leave its parent's program alone."""
        return os.getpid() == self._owner

    def start(self, words: list[str], named: NamedFiles, piped: bool = False) -> None:
        """Run the words, in a working folder with the `named` files. No shell reads them."""
        guard.ready()
        self.words = words
        with ExitStack() as files:
            errors = files.enter_context(open(self.folder / STDERR, "wb"))
            out = None if piped else files.enter_context(open(self.folder / STDOUT, "wb"))
            (self.folder / WORK).mkdir()
            named.furnish(self.folder / WORK)
            self.child = subprocess.Popen(
                words,
                bufsize=0,
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=out or subprocess.PIPE,
                stderr=errors,
                cwd=self.folder / WORK,
                start_new_session=True,
            )
            guard.watch(self.child.pid, str(self.folder))

    def wait(self, seconds: float) -> int | None:
        """The exit status, or None if the program still runs after so many seconds."""
        assert self.child is not None
        if self.child.returncode is None:
            # `Popen.wait` would sleep between looks, for longer than a quick program takes.
            with (
                suppress(AttributeError, OSError),
                open(os.pidfd_open(self.child.pid), "rb", 0) as fd,
            ):
                ready({fd.fileno(): select.POLLIN}, seconds)
                seconds = 0
        with suppress(subprocess.TimeoutExpired):
            self.child.wait(seconds)
        return self.child.returncode

    def end(self, keep_folder: bool = False) -> None:
        """End the program and all that it has started, and remove its folder."""
        if not self.is_ours:
            return
        if (child := self.child) is not None:
            if child.poll() is None:
                guard.signal_session(child.pid, signal.SIGTERM)
                self.wait(guard.GRACE)
                guard.signal_session(child.pid, signal.SIGKILL)
                child.wait()
            with suppress(OSError):  # what it has left in the background
                os.killpg(child.pid, signal.SIGKILL)
            for stream in filter(None, (child.stdin, child.stdout)):
                stream.close()
            guard.watch(child.pid)
            self.child = None
        if keep_folder:
            with suppress(OSError):
                (self.folder / COMMAND).write_bytes(os.fsencode(shlex.join(self.words) + "\n"))
        else:
            shutil.rmtree(self.folder, ignore_errors=True)

    def last_words(self) -> str:
        """The end of its error output or, if it wrote none, of its standard output."""
        for name, title in ((STDERR, "error output"), (STDOUT, "standard output")):
            with suppress(OSError), open(self.folder / name, "rb") as file:
                file.seek(max(os.fstat(file.fileno()).st_size - 8192, 0))
                lines = file.read().decode(errors="replace").splitlines()
                # Fortran ends with a backtrace of bare addresses, which would hide the cause.
                lines = [x for x in lines if x.strip() and not _is_frame(x)][-SHOWN_LINES:]
                if lines:
                    return f"\nThe end of its {title}:" + "".join(f"\n  {_shown(x)}" for x in lines)
        return ""


def _is_frame(line: str) -> bool:
    return line.startswith("\tat ") or (line.startswith("#") and " 0x" in line[:8])


def _shown(line: str) -> str:
    """With no control characters, which a terminal would obey."""
    line = line if len(line) <= SHOWN_WIDTH else f"{line[: SHOWN_WIDTH // 2]}…{line[-80:]}"
    return "".join(x if x.isprintable() else " " for x in line).rstrip()


def ready(events: Mapping[int, int], seconds: float) -> list[int]:
    """Wait until any of these file descriptors has its event, and return those that have."""
    poll, deadline = select.poll(), time.monotonic() + seconds
    for descriptor, event in events.items():
        poll.register(descriptor, event)
    while True:
        left = deadline - time.monotonic()
        found = poll.poll(1e3 * min(max(left, 0), 3600))  # a longer wait may overflow
        if found or left <= 3600:
            return [descriptor for descriptor, _ in found]


def ending(status: int) -> str:
    """How a program ended, in words."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"
