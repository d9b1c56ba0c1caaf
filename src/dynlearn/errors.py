"""What dynlearn raises and warns with. The commands print these without a traceback."""

import warnings


class UserError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class RunFailed(RuntimeError):
    """A run that began well and cannot go on, such as one whose loss turned non-finite."""


class BudgetSpent(RunFailed):
    """The next calls would pass `system.max_calls`, and were not made."""


class Interrupted(BaseException):
    """A signal asked the run to stop. Like KeyboardInterrupt, `except Exception` lets it pass."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


class Notice(UserWarning):
    """Something the user should know, which does not stop the work."""


def notice(text: str) -> None:
    """Warn with a `Notice`, which the commands print as one line."""
    warnings.warn(text, Notice, stacklevel=3)
