"""Further tries at the calls that a run cannot do without, as a path cannot skip a step."""

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.base import Dynamics
from dynlearn.errors import RunFailed, notice
from dynlearn.systems.base import System

RETRIES = 3


class CallFailed(RunFailed):
    """The simulator raised an error, crashed or hung, each time that it was given one state."""


def with_retries(system: Dynamics, states: ndarray, values: ndarray) -> ndarray:
    """Fill in, in place, the values of those calls that have just failed, and return them all.

    A simulator that answers NaN twice has not failed but left its domain, and that NaN stays.

    Args:
        system: Only a black box is asked again.
        states: The full states `[n, full]` of its latest calls.
        values: What they gave, `[n, full]`.

    Raises:
        CallFailed: If a call fails at every try.
    """
    box = system.simulator if isinstance(system, System) else None
    if box is None or box.differentiable or not np.isnan(values).any():
        return values
    count, own = box.call_count, values[:, : system.dim]
    before = count.asked - len(states)
    for i in np.flatnonzero(np.isnan(own).all(1) & np.isfinite(states).all(1)):
        call = f"Call {before + i + 1:,} of {box.key}"
        is_first = count.retries <= 1  # the caller may have made one try itself
        for _ in range(RETRIES):
            failed, own[i] = count.failed, box.caller.again(states[i])
            if count.failed == failed:
                break
        else:
            varied = zip(system.space.parameters, states[i, system.space.varied], strict=True)
            at = "".join(f", with {name}={x:g} of system.vary" for name, x in varied)
            raise CallFailed(
                f"{call} failed{at}, also when it was tried again.{count.explanation()}"
            )
        if is_first and np.isfinite(own[i]).all():
            notice(f"{call} gave no value, but did when it was tried again.{count.explanation()}")
    return values
