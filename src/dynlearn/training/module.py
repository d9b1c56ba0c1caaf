"""The LightningModule: a neural ODE, its objective and its optimiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from dynlearn.config.schema import OptimizerSettings
from dynlearn.errors import RunFailed, notice
from dynlearn.losses import Batch
from dynlearn.losses.answers import residual_count, select
from dynlearn.losses.gauss_newton import GaussNewton
from dynlearn.measurements.shooting import MultipleShooting
from dynlearn.pipeline.measured import rows_of
from dynlearn.pipeline.optimizers import effort_for
from dynlearn.pipeline.prepare import Run
from dynlearn.runs.cache import digest

RESIDUALS_A_WEIGHT, THINNED_SHARE = 3.5, 0.7
PROGRESS = 0.8  # within its patience, the held-out loss must fall to this share


@dataclass
class TrainingState:
    """With the weights and the optimiser's state, all that a checkpoint holds."""

    step: int = 0
    seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)
    best_loss: float = math.inf
    best_weights: dict[str, Tensor] | None = None
    perturbed: int = 0
    dropped: int = 0
    fingerprint: str = ""  # of the training states
    whole_since: int | None = None  # the step from which Gauss–Newton takes all the answers
    stalled: bool = False  # held-out answers have stopped improving

    def curves(self) -> dict[str, np.ndarray]:
        keys = dict.fromkeys(key for row in self.history for key in row)
        return {key: np.array([row.get(key, np.nan) for row in self.history]) for key in keys}


def make_optimizer(parameters: Any, settings: OptimizerSettings) -> torch.optim.Optimizer:
    betas = (settings.betas[0], settings.betas[1])
    if settings.name == "adam":
        return torch.optim.Adam(parameters, settings.lr, betas, fused=True)
    from pytorch_optimizer import SOAP

    return SOAP(parameters, settings.lr, betas, weight_decay=0, precondition_1d=True, eps=1e-12)


def learning_rate(settings: OptimizerSettings, step: int, max_steps: int) -> float:
    warmup = min(1, (step + 1) / max(settings.warmup_steps, 1))
    decay = (1 + math.cos(math.pi * step / max_steps)) / 2 if settings.schedule == "cosine" else 1
    return settings.lr * warmup * decay


class NeuralODE(lightning.LightningModule):
    def __init__(self, run: Run) -> None:
        super().__init__()
        self.automatic_optimization = False  # its hooks would add a tenth to a small step
        self.run, self.settings = run, run.settings
        self.model = run.new_model()
        self.objective = run.training_objective(self.model)
        self.state = TrainingState(fingerprint=digest(run.training.states[::97].numpy()))
        self.last_terms: dict[str, Tensor] = {}
        self._trained = [x for x in self.model.learned.parameters() if x.requires_grad]
        self.optimizer = self._new_optimizer()

    def _new_optimizer(self) -> torch.optim.Optimizer:
        section = self.settings.optimizer
        if self.settings.shoots:
            return self.run.shooting(self.model)
        if section.name == "gauss_newton":
            return GaussNewton(self.network, section.weight_penalty)
        return make_optimizer(self._trained, section)

    @property
    def shooting(self) -> MultipleShooting | None:
        return self.optimizer if isinstance(self.optimizer, MultipleShooting) else None

    @property
    def finished(self) -> bool:
        spent = self.state.step >= self.settings.trainer.max_steps
        return spent or self.state.stalled or not self.model.learned.trainable

    @property
    def network(self) -> Any:
        return self.model.learned.networks[0]

    def forward(self, u: Tensor) -> Tensor:
        return self.model(u)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Each unweighted term, and their weighted `total`."""
        with self.model.learned.packed():
            terms = self.objective.terms(batch)
        return terms | {"total": self.objective.total(terms)}

    def validation_losses(self, batch: Batch) -> dict[str, Tensor]:
        if self.shooting is None:
            return self.losses(batch)
        heldout = rows_of(self.run.validation, len(self.shooting.scale))
        return dict.fromkeys(("data", "total"), torch.tensor(self.shooting.heldout_loss(heldout)))

    def training_loss(self, batch: Batch) -> Tensor:
        self.last_terms = self.losses(batch)
        loss = self.last_terms["total"]
        if penalty := self.settings.optimizer.weight_penalty:
            loss = loss + penalty * sum(weight.square().sum() for weight in self._trained)
        if "dropped" in batch:
            self.state.perturbed += len(batch["dropped"])
            self.state.dropped += int(batch["dropped"].sum())
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def training_step(self, batch: Batch) -> None:
        self.take_step(batch, self.manual_backward)

    def take_step(
        self, batch: Batch, backward: Callable[[Tensor], object] = Tensor.backward
    ) -> None:
        if isinstance(self.optimizer, GaussNewton):
            self._solve(self.optimizer, batch)
        elif self.shooting is not None:
            self.last_terms = dict.fromkeys(("data", "total"), torch.tensor(self.shooting.step()))
            self.state.stalled = self.shooting.finished
        else:
            self._descend(batch, backward)
        self.state.step += 1

    @torch.no_grad()
    def _solve(self, solver: GaussNewton, batch: Batch) -> None:
        if self.state.whole_since is None:  # a few residuals a weight will do, far from the end
            enough = RESIDUALS_A_WEIGHT * sum(x.numel() for x in self._trained)
            stride = max(round(residual_count(batch, self.model.space.compared) / enough), 1)
            batch = select(batch, slice(None, None, stride))
            self.state.whole_since = self.state.step if stride == 1 else None
        self._require_finite(solver.step(lambda: self.objective.weighted_rows(batch)))
        self.last_terms = self.losses(batch)

    def review(self) -> None:
        """After a validation: Gauss–Newton goes on to all the answers, or stops, once it stalls."""
        state, solver = self.state, self.optimizer
        if not isinstance(solver, GaussNewton):
            return
        rows = [x for x in state.history if x["step"] > (state.whole_since or 0)]
        _, patience, ample = effort_for(self.settings)
        before = [x["validation/total"] for x in rows if x["step"] <= state.step - patience]
        best = min(x["validation/total"] for x in rows)
        stalled = solver.stuck or best < ample or best > PROGRESS * min(before, default=math.inf)
        if state.whole_since is not None:
            state.stalled = stalled
        elif stalled or state.step >= THINNED_SHARE * self.settings.trainer.max_steps:
            state.whole_since = state.step
            solver.restart()

    def _require_finite(self, value: float) -> None:
        if not math.isfinite(value):
            raise RunFailed(
                f"The loss turned non-finite at step {self.state.step + 1}. The last good "
                "checkpoint is kept. Lower optimizer.lr, method.eta or the weights, or raise "
                "system.substeps."
            )

    def _descend(self, batch: Batch, backward: Callable[[Tensor], object]) -> None:
        self.optimizer.zero_grad()
        backward(self.training_loss(batch))
        self._check_and_clip()
        rate = learning_rate(
            self.settings.optimizer, self.state.step, self.settings.trainer.max_steps
        )
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.step()

    def _check_and_clip(self) -> None:
        gradients = [weight.grad for weight in self._trained if weight.grad is not None]
        norm = float(torch.cat([x.flatten() for x in gradients]).double().norm())
        self._require_finite(norm + self.last_terms["total"].item())
        limit = self.settings.optimizer.clip_norm
        if limit is not None and norm > limit:
            for gradient in gradients:
                gradient.mul_(limit / norm)

    def snapshot(self) -> dict[str, Any]:
        return {
            "weights": self.model.learned.tensors(),
            "optimizer": self.optimizer.state_dict(),
            "state": vars(self.state),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.model.learned.load_tensors(snapshot["weights"])
        self.optimizer.load_state_dict(snapshot["optimizer"])
        fingerprint, self.state = self.state.fingerprint, TrainingState(**snapshot["state"])
        if fingerprint != self.state.fingerprint:
            notice(
                "The training trajectories differ from those that the run began with: the "
                "simulator, the data or the machine has changed. Training goes on, but will not "
                "match an uninterrupted run bit for bit."
            )
