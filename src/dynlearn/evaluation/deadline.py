"""`evaluation.max_time`. Long work reports its progress, and is stopped there."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dynlearn.progress import Progress, Tick


class OutOfTime(Exception):
    """The work has passed its deadline."""


@dataclass
class Deadline:
    """The moment, on the monotonic clock, at which work is to `end`. It may be infinite."""

    end: float
    cut_short: bool = False  # it has cost the verdict some of its evidence

    @property
    def left(self) -> float:
        """Seconds."""
        return self.end - time.monotonic()

    def after(self, share: float) -> "Deadline":
        """The deadline of work that may take this `share` of the time that is left."""
        return Deadline(time.monotonic() + share * self.left)

    def check(self) -> None:
        """Raise `OutOfTime` if it has passed."""
        if self.left < 0:
            raise OutOfTime

    def bounding(self, progress: Progress) -> Progress:
        """The same `progress`, whose ticks `check` the deadline."""

        @contextmanager
        def bounded(label: str, total: int) -> Iterator[Tick]:
            with progress(label, total) as tick:

                def checked(done: int) -> None:
                    tick(done)
                    self.check()

                yield checked

        vars(bounded).update(vars(progress))  # so that a silent one stays so
        return bounded if self.end < float("inf") else progress
