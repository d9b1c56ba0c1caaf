"""All that is taken from Hydra beyond its public interface. Check it when Hydra is upgraded."""

import traceback
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.utils import get_args_parser

__all__ = ["Callbacks", "get_args_parser", "submitted_jobs"]


def submitted_jobs(error: BaseException) -> list[Any]:
    """The submitit launcher raises at the first lost job, and hands back none of the others.

    Args:
        error: What a launcher raised.

    Returns:
        Its submitit jobs in order, or nothing if it had submitted none.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        in_plugin = "hydra_submitit_launcher" in frame.f_globals.get("__name__", "")
        if in_plugin and frame.f_code.co_name == "launch":
            return frame.f_locals.get("jobs", [])
    return []
