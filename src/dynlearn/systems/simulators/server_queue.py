"""Requests to a server that may answer one at a time, and go on with one that was given up."""

import secrets
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

# A request waits behind a silent one for so many timeouts, and so many seconds more.
PATIENCE_TIMEOUTS, PATIENCE_SECONDS = 10, 20


def patience(timeout: float) -> float:
    """The seconds of silence after which a server is taken to be stuck, and no longer busy."""
    return PATIENCE_TIMEOUTS * timeout + PATIENCE_SECONDS


class ServerQueue:
    """Keeps the time that a request waits behind our others from counting against it.

    Each open request has an empty file, so that the workers of one machine see each other's.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="dynlearn-queue-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def send(self, request: Callable[[], Any], seconds: float) -> Future[Any]:
        """Make the `request` in a thread, and wait. Its future is not done if it has hung."""
        reply: Future[Any] = Future()
        sent = time.time()
        ticket = self.folder / f"{sent!r}-{secrets.token_hex(4)}"
        with suppress(OSError):  # a worker on another machine keeps a queue of its own
            self.folder.mkdir(mode=0o700, exist_ok=True)
            ticket.touch()

        def ask() -> None:
            try:
                reply.set_result(request())
            except Exception as error:
                reply.set_exception(error)
            with suppress(OSError):
                (self.folder / "answered").touch()
                ticket.unlink()

        threading.Thread(target=ask, daemon=True).start()
        left = seconds
        while left > 0 and not wait([reply], min(left, seconds, threading.TIMEOUT_MAX)).done:
            left = self._deadline(sent, seconds) - time.time()
        return reply

    def _deadline(self, sent: float, seconds: float) -> float:
        """A request's time runs from the server's latest answer, once none is ahead of it."""
        first, answered = sent, 0.0
        with suppress(OSError):
            first = min([sent, *(float(x.name.split("-")[0]) for x in self.folder.glob("*-*"))])
            answered = (self.folder / "answered").stat().st_mtime
        behind = max(first, answered) + patience(seconds) if first < sent else 0
        return max(max(sent, answered) + seconds, behind)
