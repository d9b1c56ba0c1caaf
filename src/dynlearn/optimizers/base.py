"""The contract between an optimiser and the training loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import RunFailed
from dynlearn.losses import Batch, Objective
from dynlearn.losses.paper import PAPER
from dynlearn.losses.term import Draw, named
from dynlearn.models import model_class
from dynlearn.models.base import Model

if TYPE_CHECKING:
    from dynlearn.config.schema import Settings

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


@dataclass
class Task:
    """What an optimiser is given: two closures for the loss, the weights and the settings.

    Args:
        training_loss: From a batch to the loss that is minimised. It sets `last_terms`.
        losses: From a batch, and a training step's `draw`, to each term and their `total`.
        trained: The weights to change.
        settings: The run's.
        model: Holds those weights.
        objective: Gives the residuals, for an optimiser that solves for them.
        state: How far training has come.
        run: The prepared run, for an optimiser that holds the data itself.
        rank: Of this process.
        last_terms: The terms of the last step's loss.
        measures: Further numbers of that step, which are logged as `train/NAME`.
    """

    training_loss: Callable[[Batch], Tensor]
    losses: Callable[..., dict[str, Tensor]]
    trained: list[torch.nn.Parameter]
    settings: "Settings"
    model: Surrogate
    objective: Objective
    state: TrainingState
    run: Any = None
    rank: int = 0
    last_terms: dict[str, Tensor] = field(default_factory=dict)
    measures: dict[str, float] = field(default_factory=dict)

    @property
    def network(self) -> Any:
        """The model's first dense network."""
        return self.model.learned.networks[0]

    @property
    def horizon(self) -> float:
        """The step at which training ends: `max_steps`, or sooner if `max_time` will be up."""
        limits, state = self.settings.trainer, self.state
        if limits.max_time is None or not state.seconds:
            return limits.max_steps
        return min(limits.max_steps, state.step * (limits.max_time / state.seconds))

    @property
    def draw(self) -> Draw:
        """What the random numbers of the present step depend on."""
        return self.settings.seed, self.state.step, self.rank

    def require_finite(self, value: float) -> None:
        """End the run if this loss, or this norm of a gradient, is NaN or infinite."""
        if math.isfinite(value):
            return
        terms = self.objective.weighted
        added = [named(name, type(x.term)) for name, x in terms.items() if name not in PAPER]
        raise RunFailed(
            f"The loss turned non-finite at step {self.state.step + 1}. The last good checkpoint "
            "is kept. Lower optimizer.lr, method.eta or the weights, or raise system.substeps."
            + "".join(f" Or the gradient of {x} may not be finite." for x in added)
        )


class Optimizer(ABC, torch.optim.Optimizer):
    """A PyTorch optimiser that the training loop can drive.

    It is built as `cls(task)`, from a `Task`, which holds the `training_loss` of a batch, the
    `trained` weights, the `settings` and the `state`. Every training step is

        loss = optimizer.step(optimizer.closure(task, batch, backward))
        optimizer.after_step(task, loss)

    after which `task.last_terms` must hold the step's loss terms. For a resumed run to end at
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
    def closure(self, task: Task, batch: Batch, backward: Backward) -> Callable[[], Any]:
        """Prepare a step, and return the function that `step` is to be called with.

        Args:
            task: The loss, the weights and the settings.
            batch: The samples of this step.
            backward: To be called in the place of `loss.backward()`, so that ranks share gradients.
        """

    def after_step(self, task: Task, loss: Any) -> None:
        """Called with what `step` returned."""

    def validation_losses(self, task: Task, batch: Batch) -> dict[str, Tensor]:
        """The loss terms on this held-out batch, with their weighted sum as `total`."""
        return task.losses(batch)

    def after_validation(self, task: Task) -> None:
        """Called when `task.state.history` has a new row. Set `state.stalled` to stop."""
