"""Counts a simulator's calls, and holds them to the cap. A call is one state."""

import math
from collections.abc import Callable

from dynlearn.errors import BudgetSpent, UserError

# Calls that test a store. They are always set aside, so that a store never changes the plan.
SPOT_CHECKS = 8


class CallCount:
    """What a simulator has cost so far.

    Attributes:
        max_calls: The cap, or None.
        calls: The calls that were made.
        reused: The stored samples that were used in the place of calls.
        failed: The calls that raised, hung or crashed.
        checks: The calls that tested a store.
        last_error: What the user's code last raised.
    """

    calls = reused = failed = checks = 0
    last_error: str | None = None

    def __init__(self, max_calls: int | None = None) -> None:
        valid = isinstance(max_calls, int | float) and max_calls >= 1
        if max_calls is not None and not valid:
            raise UserError(f"system.max_calls={max_calls}: use a positive number, or null.")
        self.max_calls = max_calls
        self.seconds_a_call: float | None = None  # for messages alone; no result depends on it
        self.watcher: Callable[[int], object] | None = None  # is told how many samples came

    @property
    def asked(self) -> int:
        """The samples that were asked for, which is the same whatever a store holds."""
        return self.calls - self.checks + self.reused

    @property
    def left(self) -> float:
        return math.inf if self.max_calls is None else self.max_calls - SPOT_CHECKS - self.asked

    def require(self, calls: int) -> None:
        """Raise `BudgetSpent` if this many more would pass the cap."""
        if calls > self.left:
            raise BudgetSpent(
                f"The simulator's budget, system.max_calls={self.max_calls}, is spent. Raise it, "
                "or ask for a smaller evaluation."
            )

    def spend(self, calls: int) -> None:
        self.require(calls)
        self.calls += calls
        if self.watcher is not None:
            self.watcher(calls)

    def reuse(self, samples: int) -> None:
        """Stored samples count toward the cap, so that the plan is the same without them."""
        self.require(samples)
        self.reused += samples
        if self.watcher is not None:
            self.watcher(samples)

    def counts(self) -> dict[str, int]:
        return {"calls": self.calls, "reused": self.reused, "failed": self.failed}

    def explanation(self) -> str:
        """For the end of a message about NaN, which is what the user's errors turn into."""
        return "" if self.last_error is None else f"\nIts last error: {self.last_error}"
