"""Counts a simulator's calls, and holds them to the cap. A call is one state."""

import math
from collections.abc import Callable

from dynlearn.errors import BudgetSpent, UserError

# Calls that test a store. They are always set aside, so that a store never changes the plan.
SPOT_CHECKS = 8
# Further checks and retries may take this share of the cap, from what is kept for the verdict.
SPARE_SHARE = 1 / 16


class CallCount:
    """What a simulator has cost so far.

    Attributes:
        max_calls: The cap, or None.
        calls: The calls that were made.
        reused: The stored samples that were used in the place of calls.
        failed: The calls that raised, hung or crashed.
        checks: The calls that tested a store, or a stepper's memory. They are part of `calls`.
        retries: Second attempts at calls that got no reply, or met a mishap. They are not part
            of `calls`.
        last_error: What the user's code last raised.
    """

    calls = reused = failed = checks = retries = 0
    _charged = 0  # checks and retries that `left` has to pay for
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
        """How many more samples may be asked for. Checks and retries do not change a run's plan."""
        cap = self.max_calls or math.inf
        return cap - SPOT_CHECKS - self._charged - self.asked

    @property
    def _unspent(self) -> float:
        return (self.max_calls or math.inf) - self.calls - self.retries

    @property
    def _overdrawn(self) -> int:
        """Checks and retries beyond what was set aside for them, and what the store has saved."""
        return self.checks + self.retries - SPOT_CHECKS - self.reused

    @property
    def spare(self) -> float:
        """How many more checks and retries may be made."""
        return min(SPARE_SHARE * (self.max_calls or math.inf) - self._overdrawn, self._unspent)

    def settle(self) -> None:
        """Take overdrawn calls from what is `left`, once the model no longer depends on that."""
        self._charged = max(self._overdrawn, 0)

    def require(self, calls: int, stored: bool = False) -> None:
        """Raise `BudgetSpent` if this many more calls, or `stored` samples, would pass the cap."""
        if self.max_calls and (calls > self.left or (calls > self._unspent and not stored)):
            raise BudgetSpent(
                f"The simulator's budget, system.max_calls={self.max_calls}, is spent. Raise it, "
                "or ask for a smaller evaluation."
            )

    def spend_on_checks(self, calls: int) -> None:
        """Count calls that are not part of the plan. There must be this many `spare`."""
        self.calls, self.checks = self.calls + calls, self.checks + calls

    def spend(self, calls: int) -> None:
        self.require(calls)
        self.calls += calls
        if self.watcher is not None:
            self.watcher(calls)

    def reuse(self, samples: int) -> None:
        """Stored samples count toward the cap, so that the plan is the same without them."""
        self.require(samples, stored=True)
        self.reused += samples
        if self.watcher is not None:
            self.watcher(samples)

    def counts(self) -> dict[str, int]:
        return {"calls": self.calls, "reused": self.reused, "failed": self.failed}

    def explanation(self) -> str:
        """For the end of a message about NaN, which is what the user's errors turn into."""
        return "" if self.last_error is None else f"\nIts last error: {self.last_error}"
