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
    return "SUBMITIT_EXECUTOR" in os.environ


def current_handlers() -> dict[int, Any]:
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    return {int(number): handler for number, handler in handlers.items() if handler is not None}


def install(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)


class StopRequest:
    def __init__(self) -> None:
        self.signal_number: int | None = None
        self.deferred = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        repeated, self.signal_number = self.signal_number is not None, number
        if repeated or not self.deferred:
            raise Interrupted(number)

    def check(self) -> None:
        if self.signal_number is not None:
            raise Interrupted(self.signal_number)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Under submitit, SIGUSR2 asks for a requeue, and SIGTERM is left to its handler."""
        stops = (signal.SIGINT, signal.SIGUSR2 if under_submitit() else signal.SIGTERM)
        before = {int(number): signal.getsignal(number) for number in stops if current_handlers()}
        install(dict.fromkeys(before, self._handle))
        try:
            yield
        finally:
            install(before)
            if under_submitit() and self.signal_number == signal.SIGUSR2:
                signal.raise_signal(signal.SIGUSR2)  # the run is saved: let submitit requeue it
