"""A program that stays alive, and answers each state on its standard input."""

import os
import select
import time
from contextlib import suppress

import numpy as np

from dynlearn.systems.simulators.code import CallFailed
from dynlearn.systems.simulators.external import too_late
from dynlearn.systems.simulators.program_files import NamedFiles
from dynlearn.systems.simulators.program_formats import Format, Short, Unreadable
from dynlearn.systems.simulators.program_process import Process, ending, ready

FLUSH = (
    "Flush its output after each answer, and end a line of text with a newline: fflush(stdout) in "
    "C, flush(6) in Fortran, flush=True in Python."
)


class Ended(CallFailed):
    """The program exited without an error, and without an answer."""


class Pipe(Process):
    """One program, which makes one call at a time.

    Attributes:
        answers: How many it has given.
        closed_at: When its input was closed, after which it takes no more calls; or None.
    """

    def __init__(self, reader: Format) -> None:
        super().__init__()
        self.reader, self.answers, self.asked = reader, 0, b""
        self.closed_at: float | None = None

    def open(self, words: list[str], named: NamedFiles) -> None:
        self.start(words, named, piped=True)
        assert self.child and self.child.stdin and self.child.stdout
        self._stdin = self.child.stdin
        self._in, self._out = self._stdin.fileno(), self.child.stdout.fileno()
        os.set_blocking(self._in, False)  # it may answer a long state before it has read it all

    def ask(self, data: bytes, seconds: float, patience: float | None = None) -> np.ndarray:
        """Send one state, and read the answer.

        Args:
            data: The state's bytes.
            seconds: After which the program has hung.
            patience: The seconds after which its input is closed, which makes a program that
                has not flushed its answer do so. None leaves it open.
        """
        began, self.asked = time.monotonic(), data
        if self.answers and ready({self._out: select.POLLIN}, 0):
            self._read()
        if self.reader.begun:
            raise Unreadable("is stale: it went on after the last answer. Answer each state once")
        unsent, short = memoryview(data), None
        while True:
            with suppress(BlockingIOError, BrokenPipeError):  # its exit status will tell more
                unsent = unsent[os.write(self._in, unsent) :] if unsent else unsent
            closes = patience is not None and patience < seconds and not (unsent or self.closed_at)
            left = began + (patience if patience and closes else seconds) - time.monotonic()
            events = {self._out: select.POLLIN} | ({self._in: select.POLLOUT} if unsent else {})
            found = ready(events, left) if left > 0 else []
            if not found and closes:
                self.close_input()
            elif not found:
                so_far = f" So far its output {short}." if short else ""
                advice = "" if self.answers else f" {FLUSH}"
                raise CallFailed(f"{too_late(seconds)}{so_far}{advice}")
            elif self._out in found:
                more = self._read()
                try:
                    state = self.reader.take()
                except Short as error:
                    short = error
                    if not more:
                        raise self._ended(error, began + seconds - time.monotonic()) from None
                else:
                    left = max(began + seconds - time.monotonic(), 0)
                    if self.reader.open_ended and (status := self.wait(left)):
                        raise CallFailed(f"{ending(status)}, before it had ended its answer.")
                    self.answers += 1
                    return state

    def _read(self) -> bool:
        """Pass on what has come. Returns whether there may be more."""
        data = os.read(self._out, 1 << 20)
        self.reader.feed(data)
        return bool(data)

    def _ended(self, short: Short, seconds: float) -> Exception:
        if status := self.wait(max(seconds, 0)):
            return CallFailed(f"{ending(status)}.")
        if self.reader.begun or status is None:
            return short
        return Ended(
            f"exited with no answer: its output {short}. With no {{input}} in system.command, it "
            "must read states on its standard input, and answer on its standard output."
        )

    def end(self, keep_folder: bool = False) -> None:
        super().end(keep_folder)
        if keep_folder:
            with suppress(OSError):
                (self.folder / f"input{self.reader.suffix}").write_bytes(self.asked)

    def close_input(self) -> None:
        self._stdin.close()
        self.closed_at = time.monotonic()

    def finish(self) -> None:
        """Let it end by itself if it soon does, so that it can write its own files."""
        if self.child is not None and self.is_ours:
            self.close_input()
            self.wait(0.2)
        self.end()
