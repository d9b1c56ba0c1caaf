"""The registry of optimisers, and the choice among them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError, notice
from dynlearn.losses import Batch
from dynlearn.models import model_class
from dynlearn.models.base import Model
from dynlearn.optimizers.base import Backward, Optimizer, Task
from dynlearn.optimizers.first_order import Adam, Soap
from dynlearn.optimizers.least_squares import LeastSquares
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.progress import Progress, tell
from dynlearn.sampling.pipeline.run import Run
from dynlearn.sampling.pipeline.terms import obstacle_to_least_squares


class Shooting(Optimizer, MultipleShooting):
    """Multiple shooting on a run's measurements. It holds them itself, and ignores the batches."""

    cpu_only = fits_states = True

    def __init__(self, task: Task) -> None:
        super().__init__(*task.run.shooting_arguments(task.model))
        self.heldout = task.run.rows(task.run.validation)

    @classmethod
    def obstacle(cls, learned: Model, settings: Settings, residuals: int) -> str | None:
        if not settings.shoots:
            return "it needs system=data and method=shooting"
        return LeastSquares.obstacle(learned, settings, residuals)

    def closure(self, task: Task, batch: Batch, backward: Backward) -> Callable[[], None]:
        self.max_steps = math.ceil(task.horizon)  # its stages share out the steps that are left
        return lambda: None

    def after_step(self, task: Task, loss: float) -> None:
        task.last_terms = dict.fromkeys(("data", "total"), torch.tensor(loss))
        task.state.stalled = self.finished

    def validation_losses(self, task: Task, batch: Batch) -> dict[str, Tensor]:
        return dict.fromkeys(("data", "total"), torch.tensor(self.heldout_loss(self.heldout)))


# By the value of `optimizer.name`. `method=shooting` chooses "shooting", whatever that value is.
OPTIMIZERS: dict[str, type[Optimizer]] = {
    "soap": Soap,
    "adam": Adam,
    "gauss_newton": LeastSquares,
    "shooting": Shooting,
}


def optimizer_class(settings: Settings) -> type[Optimizer]:
    """The optimiser that these settings name."""
    name = "shooting" if settings.shoots else settings.optimizer.name
    if name not in OPTIMIZERS and settings.source is None:
        raise UserError(f"optimizer.name={name} is unknown. Use one of {', '.join(OPTIMIZERS)}.")
    return OPTIMIZERS.get(name, Optimizer)  # a stored model is evaluated without its optimiser


def optimizer_for(
    learned: Model, settings: Settings, residuals: int, progress: Progress, run: Run | None = None
) -> Config:
    """Values for the keys that depend on the optimiser. `auto` is Gauss–Newton, or else SOAP.

    Args:
        learned: The untrained model.
        settings: The run's settings.
        residuals: How many numbers a fixed set of samples holds to compare; otherwise 0.
        progress: Is told if SOAP has to stand in.
        run: On whose samples the added terms are tried.

    Raises:
        UserError: If the optimiser that was asked for cannot fit this model, or take a term.
    """
    automatic = "optimizer.name" in settings.automatic
    name = "gauss_newton" if automatic else settings.optimizer.name
    chosen = OPTIMIZERS[name] if automatic else optimizer_class(settings)
    why_not = chosen.obstacle(learned, settings, residuals)
    tried = run is not None and settings.added_terms and issubclass(chosen, LeastSquares)
    of_terms = obstacle_to_least_squares(run) if run and tried and not why_not else None
    if automatic and (why_not or of_terms):
        name, chosen = "soap", OPTIMIZERS["soap"]
        stand_in = "A gradient method (optimizer.name=soap) fits the samples in place of"
        message = f"{stand_in} Gauss–Newton, which cannot be used here: {why_not or of_terms}."
        if of_terms:
            notice(message)
        elif not model_class(settings.model.name).linear_in_weights:
            tell(progress, message)
    elif settings.source is None and (why_not or of_terms):
        raise UserError(f"optimizer.name={name} cannot be used: {why_not or of_terms}. Use soap.")
    return {
        "optimizer.name": name,
        "trainer.max_steps": chosen.default_steps(settings),
        "trainer.validate_every": chosen.validate_every,
    }
