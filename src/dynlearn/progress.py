"""Progress of long work. A function that takes a `Progress` prints nothing itself.

A thread draws the innermost open stage, so that work which cannot tick still shows signs of life.
"""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta

Tick = Callable[[int], object]
Progress = Callable[[str, int], AbstractContextManager[Tick]]

REDRAW_SECONDS = 0.25
DELAY_SECONDS = 0.5  # a shorter stage is not shown
QUIET_SECONDS = 3.0  # between the lines of a log; with a thread's delays, well under five
PACE_SECONDS = 5.0  # over less, the pace of work is too uneven to go by
COMPILING = "Compiling kernels for this processor. Later runs will reuse them."


class AtMost(int):
    """The total of work that may end sooner. Its bar calls the time left an upper bound."""


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e12)))).removeprefix("0:")


def _rate(calls_a_second: float) -> str:
    if calls_a_second < 1:
        return f"{1 / calls_a_second:,.1f} s a call"
    decimals = 1 if calls_a_second < 10 else 0
    return f"{calls_a_second:,.{decimals}f} calls a second"


@dataclass
class _Stage:
    label: str
    total: int | None  # None for work of unknown length
    began: float
    calls_before: int  # the simulator's, when it began
    done: int = 0
    # Working time and work done at two earlier ticks. The pace is taken since the older, which is
    # at first the first tick: that has paid for imports and warming up.
    first: tuple[float, int] | None = None
    later: tuple[float, int] = (0.0, 0)

    def advance(self, done: int, working_time: float) -> None:
        self.done += done
        now = working_time, self.done
        if self.first is None:
            self.first = self.later = now
        elif self.done >= 2 * self.later[1] and working_time - self.later[0] >= PACE_SECONDS:
            self.first, self.later = self.later, now  # work whose pace changes forgets its start

    def remaining(self, working_time: float) -> str:
        left = (self.total or 0) - self.done
        if left <= 0:
            return _duration(0)
        if self.first is None or self.done == self.first[1]:
            return "?"
        seconds = left * (working_time - self.first[0]) / (self.done - self.first[1])
        return _duration(seconds) + (" at most" if isinstance(self.total, AtMost) else "")


class _Display:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.stages: list[_Stage] = []
        self.written_at = 0.0
        self.open_width = 0  # of an unfinished line on a terminal
        self.compilers = 0  # kernels compile inside one another
        self.compiling_since = self.compiled_seconds = 0.0
        self.announced = False
        self.calls: Callable[[], int] = lambda: 0  # that the simulator has made

    def working_time(self) -> float:
        """A clock that stands still while kernels compile."""
        now = self.compiling_since if self.compilers else time.monotonic()
        return now - self.compiled_seconds

    def write(self, text: str, end: str = "\n") -> None:
        erase = f"\r{' ' * self.open_width}\r" if self.open_width else ""
        self.open_width = 0 if end == "\n" else len(text)
        self.written_at = time.monotonic()
        with suppress(OSError, ValueError):  # a closed stream is no reason to stop the work
            print(erase + text + end, end="", file=sys.stderr, flush=True)

    def line(self, stage: _Stage) -> str:
        seconds, calls = time.monotonic() - stage.began, self.calls() - stage.calls_before
        elapsed = _duration(seconds)
        rate = f", {_rate(calls / seconds)}" if calls > 0 and seconds > 0 else ""
        if stage.total is None:
            return f"{stage.label} {elapsed}{rate}"
        share = min(stage.done / stage.total, 1) if stage.total else 1
        remaining = "compiling" if self.compilers else stage.remaining(self.working_time())
        head, tail = f"{stage.label:28} {int(100 * share):3}%|", f"| {elapsed}<{remaining}{rate}"
        columns = min(shutil.get_terminal_size((89, 24)).columns - 1, 88)
        width = max(columns - len(head) - len(tail), 0)
        block = "█" if "utf" in str(getattr(sys.stderr, "encoding", "")).lower() else "#"
        return head + (block * int(share * width)).ljust(width) + tail

    def refresh(self) -> None:
        stage, now, redraws = self.stages[-1], time.monotonic(), _can_redraw()
        if redraws and stage.total is not None:
            due = now - stage.began >= DELAY_SECONDS
        else:
            due = now - self.written_at >= QUIET_SECONDS or (redraws and self.open_width > 0)
        if due:
            # Others may print during a heartbeat. From the margin, their lines cover it.
            on_terminal = "" if stage.total else "\r"
            self.write(self.line(stage), on_terminal if redraws else "\n")

    def _keep_drawing(self, closed: threading.Event, stage: _Stage) -> None:
        while not closed.wait(REDRAW_SECONDS):
            with self.lock:
                if self.stages and self.stages[-1] is stage:
                    self.refresh()

    @contextmanager
    def showing(self, label: str, total: int | None) -> Iterator[Tick]:
        stage, closed = _Stage(label, total, time.monotonic(), self.calls()), threading.Event()

        def tick(done: int) -> None:
            with self.lock:
                stage.advance(done, self.working_time())

        try:
            with self.lock:
                if not self.stages:
                    self.written_at = stage.began
                self.stages.append(stage)
            threading.Thread(target=self._keep_drawing, args=(closed, stage), daemon=True).start()
            yield tick
            if isinstance(total, AtMost):
                stage.done = total
        finally:
            closed.set()
            with self.lock:
                self.stages = [x for x in self.stages if x is not stage]
                if total is not None and time.monotonic() - stage.began >= DELAY_SECONDS:
                    self.write(self.line(stage))
                elif self.open_width:
                    self.write("", end="")


def _can_redraw() -> bool:
    stream = sys.stderr
    with suppress(AttributeError, ValueError):
        return stream.isatty() or type(stream).__module__.startswith("ipykernel")
    return False


_display = _Display()


@contextmanager
def silent(label: str, total: int) -> Iterator[Tick]:
    """The `Progress` that shows nothing."""
    yield lambda done: None


def bars(label: str, total: int) -> AbstractContextManager[Tick]:
    """A bar on standard error. Its estimate of the time left leaves out compiling.

    Args:
        label: The name of the stage.
        total: What the ticks will add up to; an `AtMost` if they may stop short of it.
    """
    return _display.showing(label, total)


def heartbeat(label: str = "Working") -> AbstractContextManager[object]:
    """Show the time spent whenever no bar has been drawn for a few seconds.

    Args:
        label: A word or two on what is being done.
    """
    return _display.showing(label, None)


@contextmanager
def showing_rate(calls: Callable[[], int]) -> Iterator[None]:
    """A block in which each stage that calls the simulator shows the measured rate of its calls.

    Args:
        calls: Returns how many have been made so far.
    """
    outer, _display.calls = _display.calls, calls
    try:
        yield
    finally:
        _display.calls = outer


def say(text: str) -> None:
    """Print on standard error, clear of any bar.

    Args:
        text: One line.
    """
    with _display.lock:
        _display.write(text)


def compiling(begins: bool) -> None:
    """Tell the bars about a compiler's work.

    Args:
        begins: True as it begins, and False as it ends.
    """
    with _display.lock:
        if begins and _display.stages and not _display.announced:
            _display.announced = True
            _display.write(COMPILING)
        now = time.monotonic()
        if _display.compilers:
            _display.compiled_seconds += now - _display.compiling_since
        _display.compiling_since = now
        _display.compilers = max(_display.compilers + (1 if begins else -1), 0)


def printable(text: str) -> str:
    """Return the text without line ends and the control characters that a terminal would obey."""
    return "".join(x if x.isprintable() else " " for x in text)


def tell(progress: Progress, text: str) -> None:
    """`say`, unless the work is to be silent.

    Args:
        progress: What the work was given.
        text: One line.
    """
    if not getattr(progress, "quiet", False):
        say(text)


vars(silent)["quiet"] = True
