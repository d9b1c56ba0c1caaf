"""Training by Gauss–Newton on a fixed set of samples: what it can fit, and when it stops."""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch

from dynlearn.dynamics._kernels import jit
from dynlearn.losses import Batch
from dynlearn.losses.samples import residual_count, select
from dynlearn.models import model_class
from dynlearn.models.base import Model
from dynlearn.optimizers.base import Backward, Optimizer, Task
from dynlearn.optimizers.gauss_newton import GaussNewton, Residuals
from dynlearn.systems.registry import system_class

if TYPE_CHECKING:
    from dynlearn.config.schema import Settings

MOST_WEIGHTS = 2500  # JᵀJ has the square of this many entries, and is factored at every try
MOST_OPERATIONS = 1.2e11  # of one JᵀJ: a few seconds
RESIDUALS_A_WEIGHT = 3.5  # far from the minimum, more residuals do not give a better step
THINNED_SHARE = 0.7  # of the steps; the rest are left for all the samples
PROGRESS = 0.8  # within its patience, the held-out loss must fall to this share


class Effort(NamedTuple):
    """How long Gauss–Newton goes on."""

    steps: int
    patience: int  # steps without progress
    ample: float  # a held-out loss that needs no improving


def effort_for(settings: "Settings") -> Effort:
    """Less for a user's system than for a built-in one.

    A user gains nothing from errors below three in a million. A built-in system is a benchmark,
    on which the last digits count.
    """
    user_defined = system_class(settings.system.kind).user_defined
    return Effort(200, 25, 1e-11) if user_defined else Effort(350, 50, 0)


class LeastSquares(Optimizer, GaussNewton):
    """Gauss–Newton, first on some of the samples and then on all, until held-out ones stall."""

    full_batch = cpu_only = True
    validate_every = 5

    def __init__(self, task: Task) -> None:
        super().__init__(task.network, task.settings.optimizer.weight_penalty)

    @classmethod
    def obstacle(cls, learned: Model, settings: "Settings", residuals: int) -> str | None:
        weights = sum(x.numel() for x in learned.parameters())
        if not residuals and system_class(settings.system.kind).has_field:
            return "it needs recipe=precise"
        if not model_class(settings.model.name).dense:
            return f"it fits only small dense networks, and not model={settings.model.name}"
        if not jit.ENABLED:
            return "it needs the compiled kernels, which NUMBA_DISABLE_JIT has switched off"
        if settings.precision != "float64":
            return "it needs precision=float64"
        if weights > MOST_WEIGHTS or residuals * weights**2 > MOST_OPERATIONS:
            return f"{weights:,} weights and {residuals:,} residuals are too many for it"
        return None

    @classmethod
    def default_steps(cls, settings: "Settings") -> int:
        return effort_for(settings).steps

    def closure(self, task: Task, batch: Batch, backward: Backward) -> Residuals:
        if task.state.whole_since is None:
            enough = RESIDUALS_A_WEIGHT * sum(x.numel() for x in task.trained)
            stride = max(round(residual_count(batch, task.model.space.compared) / enough), 1)
            batch = select(batch, slice(None, None, stride))
            task.state.whole_since = task.state.step if stride == 1 else None
        self._batch = batch
        return partial(task.objective.weighted_rows, batch, task.draw)

    def step(self, closure: Residuals) -> float:  # type: ignore[override]
        return GaussNewton.step(self, closure)  # Lightning passes the closure by this name

    @torch.no_grad()
    def after_step(self, task: Task, loss: float) -> None:
        task.last_terms = task.losses(self._batch, task.draw)

    def after_validation(self, task: Task) -> None:
        state = task.state
        rows = [x for x in state.history if x["step"] > (state.whole_since or 0)]
        _, patience, ample = effort_for(task.settings)
        before = [x["validation/total"] for x in rows if x["step"] <= state.step - patience]
        best = min(x["validation/total"] for x in rows)
        stalled = self.stuck or best < ample or best > PROGRESS * min(before, default=math.inf)
        if state.whole_since is not None:
            state.stalled = stalled
        elif stalled or state.step >= THINNED_SHARE * task.horizon:
            state.whole_since = state.step
            self.restart()
