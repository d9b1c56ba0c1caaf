"""What a simulator has cost. A call is one state."""

import math
from collections.abc import Callable

from dynlearn.errors import BudgetSpent, UserError

SPOT_CHECKS = 8  # of a store. They are always set aside, so that a store never changes the plan


class CallCount:
    calls = reused = failed = checks = 0
    last_error: str | None = None

    def __init__(self, max_calls: int | None = None) -> None:
        valid = isinstance(max_calls, int | float) and max_calls >= 1
        if max_calls is not None and not valid:
            raise UserError(f"system.max_calls={max_calls}: use a positive number, or null.")
        self.max_calls = max_calls
        self.seconds_a_call: float | None = None  # for messages alone; no result depends on it
        self.watcher: Callable[[int], object] | None = None  # told of answers as they come

    @property
    def asked(self) -> int:
        return self.calls - self.checks + self.reused

    @property
    def left(self) -> float:
        return math.inf if self.max_calls is None else self.max_calls - SPOT_CHECKS - self.asked

    def require(self, calls: int) -> None:
        if self.max_calls is not None and calls > self.left:
            raise BudgetSpent(
                f"The simulator's budget, system.max_calls={self.max_calls}, is spent. Raise it, "
                "or ask for a smaller evaluation."
            )

    def spend(self, calls: int) -> None:
        self.require(calls)
        self.calls += calls
        if self.watcher is not None:
            self.watcher(calls)

    def reuse(self, answers: int) -> None:
        """Stored answers count toward the cap, so that the plan is the same without them."""
        self.require(answers)
        self.reused += answers
        if self.watcher is not None:
            self.watcher(answers)

    def counts(self) -> dict[str, int]:
        return {"calls": self.calls, "reused": self.reused, "failed": self.failed}

    def explanation(self) -> str:
        """For the end of a message about NaN, which is what the user's errors turn into."""
        return "" if self.last_error is None else f"\nIts last error: {self.last_error}"
