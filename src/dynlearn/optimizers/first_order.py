"""Optimisers that follow the gradient of the loss: Adam and SOAP."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pytorch_optimizer
import torch
from torch import Tensor

from dynlearn.losses import Batch
from dynlearn.optimizers.base import Backward, Optimizer, Task

if TYPE_CHECKING:
    from dynlearn.config.schema import OptimizerSettings

LARGEST_PRECONDITIONER = 2048  # a longer axis, as a grid may have, gets no square matrix


def learning_rate(settings: "OptimizerSettings", step: int, max_steps: float) -> float:
    """The rate after a linear warm-up, under a constant or a cosine schedule.

    Args:
        settings: The `optimizer` section.
        step: How many steps have been taken.
        max_steps: The step at which a cosine schedule reaches zero.
    """
    warmup = min(1, (step + 1) / max(settings.warmup_steps, 1))
    decay = (1 + math.cos(math.pi * step / max_steps)) / 2 if settings.schedule == "cosine" else 1
    return settings.lr * warmup * decay


class FirstOrder(Optimizer):
    """Gives any PyTorch optimiser the usual closure, the schedule and the clipping of gradients.

    List it before the PyTorch class among the bases, as `Adam` does.
    """

    def closure(self, task: Task, batch: Batch, backward: Backward) -> Callable[[], Tensor]:
        for group in self.param_groups:
            group["lr"] = learning_rate(task.settings.optimizer, task.state.step, task.horizon)
        return partial(self._loss_and_gradients, task, batch, backward)

    def _loss_and_gradients(self, task: Task, batch: Batch, backward: Backward) -> Tensor:
        self.zero_grad()
        backward(loss := task.training_loss(batch))
        gradients = [weight.grad for weight in task.trained if weight.grad is not None]
        norm = float(torch.cat([x.flatten() for x in gradients]).abs().double().norm())
        task.require_finite(norm)
        task.measures = {"lr": self.param_groups[0]["lr"], "grad_norm": norm}
        limit = task.settings.optimizer.clip_norm
        if limit is not None and norm > limit:
            for gradient in gradients:
                gradient.mul_(limit / norm)
        return loss


class Adam(FirstOrder, torch.optim.Adam):
    """Adam, as in the paper."""

    def __init__(self, task: Task) -> None:
        section = task.settings.optimizer
        first, second = section.betas
        fused = not any(x.is_complex() for x in task.trained)
        super().__init__(task.trained, section.lr, (first, second), fused=fused)


class Soap(FirstOrder, pytorch_optimizer.SOAP):
    """SOAP: Adam in the eigenbasis of Shampoo's preconditioner."""

    def __init__(self, task: Task) -> None:
        section = task.settings.optimizer
        first, second = section.betas
        super().__init__(
            task.trained,
            section.lr,
            (first, second),
            weight_decay=0,
            precondition_1d=True,
            max_precondition_dim=LARGEST_PRECONDITIONER,
            eps=1e-12,
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """The library's step refuses complex weights, so it is given real views of them."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        group = self.param_groups[0]
        weights, views = group["params"], {}
        for weight in weights:
            if weight.is_complex() and weight.grad is not None:
                view = views[weight] = torch.view_as_real(weight.detach())
                view.grad = torch.view_as_real(weight.grad.resolve_conj())
                self.state[view] = self.state[weight]
        group["params"] = [views.get(x, x) for x in weights]
        try:
            super().step()
        finally:
            group["params"] = weights
            for view in views.values():
                del self.state[view]
        return loss
