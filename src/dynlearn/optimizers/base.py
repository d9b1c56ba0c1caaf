"""The contract between an optimiser and the training loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import RunFailed
from dynlearn.losses import Batch
from dynlearn.models import model_class
from dynlearn.models.base import Model

if TYPE_CHECKING:
    from dynlearn.config.schema import Settings
    from dynlearn.training.module import NeuralODE

Backward: TypeAlias = Callable[[Tensor], object]


@dataclass
class TrainingState:
    """How far training has come. A checkpoint holds this, the weights and the optimiser's state."""

    step: int = 0
    seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)  # a row for each validation
    best_loss: float = math.inf
    best_weights: dict[str, Tensor] | None = None
    perturbed: int = 0  # perturbed states that were drawn
    dropped: int = 0  # those of them that left the simulator's domain
    fingerprint: str = ""  # of the training states
    whole_since: int | None = None  # the step from which Gauss–Newton takes all the samples
    stalled: bool = False  # the optimiser or a callback has ended the training

    def curves(self) -> dict[str, np.ndarray]:
        """Each column of the history, with NaN where a row lacks it."""
        keys = dict.fromkeys(key for row in self.history for key in row)
        return {key: np.array([row.get(key, np.nan) for row in self.history]) for key in keys}

    def require_finite(self, value: float) -> None:
        """End the run if this loss, or this norm of a gradient, is NaN or infinite."""
        if not math.isfinite(value):
            raise RunFailed(
                f"The loss turned non-finite at step {self.step + 1}. The last good checkpoint is "
                "kept. Lower optimizer.lr, method.eta or the weights, or raise system.substeps."
            )


class Optimizer(ABC, torch.optim.Optimizer):
    """A PyTorch optimiser that the training loop can drive.

    It is built as `cls(module)`, from the `NeuralODE` that it trains, which holds the `model`, its
    `trained` weights, the `objective`, the `settings` and the `state`. Every training step is

        loss = optimizer.step(optimizer.closure(module, batch, backward))
        optimizer.after_step(module, loss)

    after which `module.last_terms` must hold the step's loss terms. For a resumed run to end at
    the same weights, `state_dict()` must hold all else that later steps depend on, as tensors and
    plain data. An optimiser that needs only gradients subclasses `FirstOrder`.

    Attributes:
        full_batch: Whether a step takes all the samples at once.
        cpu_only: Whether it must run on the CPU, whatever `trainer.accelerator` says.
        fits_states: Whether it also fits the true states behind measurements. Its weights belong
            with those states, so the last are kept even under `trainer.keep=best`.
        validate_every: Steps between validations, where `trainer.validate_every` is `auto`.
    """

    full_batch: ClassVar[bool] = False
    cpu_only: ClassVar[bool] = False
    fits_states: ClassVar[bool] = False
    validate_every: ClassVar[int] = 100

    @classmethod
    def obstacle(cls, learned: Model, settings: "Settings", residuals: int) -> str | None:
        """Say why the optimiser cannot fit this model, as "it needs …". None if it can.

        Args:
            learned: The untrained model.
            settings: The run's settings.
            residuals: How many numbers a fixed set of samples holds to compare; otherwise 0.
        """
        return None

    @classmethod
    def default_steps(cls, settings: "Settings") -> int:
        """The number of steps, where `trainer.max_steps` is `auto`."""
        return model_class(settings.model.name).first_order_steps

    @abstractmethod
    def closure(self, module: "NeuralODE", batch: Batch, backward: Backward) -> Callable[[], Any]:
        """Prepare a step, and return the function that `step` is to be called with.

        Args:
            module: What is trained.
            batch: The samples of this step.
            backward: To be called in the place of `loss.backward()`, so that ranks share gradients.
        """

    def after_step(self, module: "NeuralODE", loss: Any) -> None:
        """Called with what `step` returned."""

    def validation_losses(self, module: "NeuralODE", batch: Batch) -> dict[str, Tensor]:
        """The loss terms on this held-out batch, with their weighted sum as `total`."""
        return module.losses(batch)

    def after_validation(self, module: "NeuralODE") -> None:
        """Called when `module.state.history` has a new row. Set `state.stalled` to stop."""
