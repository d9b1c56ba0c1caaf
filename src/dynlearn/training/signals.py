"""Stopping on a signal: at once, or, during training, when the current step has been saved."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from dynlearn.errors import Interrupted


def under_submitit() -> bool:
    """Whether submitit started this process."""
    return "SUBMITIT_EXECUTOR" in os.environ


def current_handlers() -> dict[int, Any]:
    """The handlers of SIGINT and SIGTERM. Outside the main thread none can be set, so none."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    return {int(number): handler for number, handler in handlers.items() if handler is not None}


def install(handlers: dict[int, Any]) -> None:
    """Set these handlers, by their signals' numbers."""
    for number, handler in handlers.items():
        signal.signal(number, handler)


class StopRequest:
    """Turns a signal into `Interrupted`: at once, or, while `deferred`, at the next `check`.

    A second signal is never deferred.
    """

    def __init__(self) -> None:
        self.signal_number: int | None = None
        self.deferred = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        repeated, self.signal_number = self.signal_number is not None, number
        if repeated or not self.deferred:
            raise Interrupted(number)

    def check(self) -> None:
        """Raise `Interrupted` if a signal has come."""
        if self.signal_number is not None:
            raise Interrupted(self.signal_number)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle SIGINT and SIGTERM. Under submitit, its requeue signal replaces SIGTERM."""
        stops = (signal.SIGINT, signal.SIGUSR2 if under_submitit() else signal.SIGTERM)
        before = {int(number): signal.getsignal(number) for number in stops if current_handlers()}
        install(dict.fromkeys(before, self._handle))
        try:
            yield
        finally:
            install(before)
            if under_submitit() and self.signal_number == signal.SIGUSR2:
                signal.raise_signal(signal.SIGUSR2)  # the run is saved: let submitit requeue it
