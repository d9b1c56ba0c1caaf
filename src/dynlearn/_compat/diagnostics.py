"""Release 0.1's diagnostics, which took a field and a solver where today's take a flow."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.evaluation.statistics.capture import CaptureScan, scan_captures
from dynlearn.evaluation.statistics.ensemble import (
    Ensemble,
    RolloutPlan,
    roll_ensemble,
    thinned_paths,
)
from dynlearn.evaluation.statistics.lyapunov_checks import volume_growth
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.progress import Tick


@dataclass(frozen=True)
class Plan:
    """A `RolloutPlan` with its solver."""

    integrator: Integrator
    transient: int
    steps: int
    k: int
    bounds: np.ndarray
    scale: Tensor | None = None

    @property
    def duration(self) -> float:
        return self.steps * self.integrator.dt


def run_ensemble(
    field: Field, starts: Tensor, plan: Plan, workers: Workers, label: str = "Rollouts"
) -> Ensemble:
    schedule = RolloutPlan(plan.transient, plan.steps, plan.k, plan.bounds, plan.scale)
    flow = Flow.plain(field, plan.integrator, starts.shape[1])
    return roll_ensemble(flow, starts, schedule, workers, label)


def record(
    field: Field,
    starts: Tensor,
    integrator: Integrator,
    steps: int,
    stride: int,
    n: int,
    tick: Tick,
) -> np.ndarray:
    flow = Flow.plain(field, integrator, starts.shape[1])
    return thinned_paths(flow, starts, steps, stride, n, tick)


def capture_scan(
    field: Field,
    states: Tensor,
    directions: Tensor,
    displacements: list[float],
    integrator: Integrator,
    *rest: Any,
    **named: Any,
) -> CaptureScan:
    flow = Flow.plain(field, integrator, states.shape[1])
    return scan_captures(flow, states, directions, displacements, *rest, **named)


def mean_divergence(field: Field, visited: Tensor) -> tuple[float, float] | None:
    """The solver plays no part."""
    return volume_growth(Flow.plain(field, Integrator("rk4", 1.0), visited.shape[-1]), visited)


def _by_name(init: Callable[..., None], arguments: tuple, keywords: dict) -> dict[str, Any]:
    return inspect.signature(init).bind_partial(*arguments, **keywords).arguments


def init_ensemble(init: Callable[..., None], /, *arguments: Any, **keywords: Any) -> None:
    """`stretches` and `last` may be left out, and then have no columns."""
    given = _by_name(init, arguments, keywords)
    init(**dict.fromkeys(("stretches", "last"), np.empty((len(given["finite"]), 0))) | given)


def init_failures(init: Callable[..., None], /, *arguments: Any, **keywords: Any) -> None:
    """`escaped` may be left out."""
    init(**{"escaped": 0} | _by_name(init, arguments, keywords))


def init_evidence(init: Callable[..., None], /, *arguments: Any, **keywords: Any) -> None:
    """`space` may be left out."""
    given = _by_name(init, arguments, keywords)
    init(**given | {"space": given.get("space") or Space.of(given["visited"].shape[-1])})
