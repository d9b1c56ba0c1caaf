"""The LightningModule: a neural ODE, its objective and its optimiser."""

import copy
import time
from collections.abc import Callable, Iterator
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from dynlearn.config.run_folder.cache import digest
from dynlearn.errors import notice
from dynlearn.losses import Batch
from dynlearn.losses.term import Draw
from dynlearn.optimizers.base import Backward, Task, TrainingState
from dynlearn.sampling.pipeline.optimizers import optimizer_class
from dynlearn.sampling.pipeline.run import Run
from dynlearn.sampling.pipeline.terms import training_objective

CURVE_POINTS = 100  # a run logs this many of its steps, or up to twice as many


class NeuralODE(lightning.LightningModule):
    """Trains a run's model. Every optimiser takes the same path through it.

    At each validation it logs `train/TERM` and `validation/TERM` for each term of the loss, and
    the held-out total as `val/loss`. The `train/` values are also logged every `log_every` steps,
    with `train/lr` and `train/grad_norm` if the optimiser has those.

    Args:
        run: What `prepare` returned.
    """

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.automatic_optimization = False  # Gauss–Newton's closure gives residuals, not a loss
        self.run, self.settings = run, run.settings
        self.model = run.new_model()
        self.objective = training_objective(run, self.model)
        self.state = TrainingState(fingerprint=digest(run.training.states[::97].numpy()))
        self.trained = [x for x in self.model.learned.parameters() if x.requires_grad]
        closures, parts = (self.training_loss, self.losses), (self.model, self.objective)
        self.task = Task(*closures, self.trained, self.settings, *parts, self.state, run)
        self.optimizer = optimizer_class(self.settings)(self.task)  # type: ignore[call-arg, arg-type]
        self._last_moment: float | None = None

    @property
    def network(self) -> Any:
        """The model's first dense network."""
        return self.task.network

    @property
    def last_terms(self) -> dict[str, Tensor]:
        """The terms of the last step's loss, with their `total`."""
        return self.task.last_terms

    @property
    def shooting(self) -> Any:
        """The optimiser, if it has fitted the true states behind measurements; otherwise None."""
        return self.optimizer if self.optimizer.fits_states else None

    @property
    def horizon(self) -> float:
        """The step at which training ends: `max_steps`, or sooner if `max_time` will be up."""
        return self.task.horizon

    @property
    def finished(self) -> bool:
        """Whether no step is left to take."""
        spent = self.state.step >= self.horizon
        return spent or self.state.stalled or not self.model.learned.trainable

    @property
    def log_every(self) -> int:
        """The steps between two points of the training curves."""
        whole = self.optimizer.full_batch or self.optimizer.fits_states  # few steps, and slow ones
        usual = 1 if whole else max(int(self.horizon) // CURVE_POINTS, 1)
        return self.settings.trainer.log_every_n_steps or usual

    def forward(self, u: Tensor) -> Tensor:
        """du/dt of the model at states `[batch, d]`."""
        return self.model(u)

    def losses(self, batch: Batch, draw: Draw = ()) -> dict[str, Tensor]:
        """Each unweighted term and their weighted `total`: of a step's `draw`, or else held out."""
        with self.model.learned.packed():
            terms = self.objective.terms(batch, draw)
        return terms | {"total": self.objective.total(terms)}

    def training_loss(self, batch: Batch) -> Tensor:
        """The total with the penalty on the weights. The terms are kept in `last_terms`."""
        self.task.last_terms = self.losses(batch, self.task.draw)
        loss = self.last_terms["total"]
        if penalty := self.settings.optimizer.weight_penalty:
            loss = loss + penalty * sum(weight.abs().square().sum() for weight in self.trained)
        if "dropped" in batch:
            self.state.perturbed += len(batch["dropped"])
            self.state.dropped += int(batch["dropped"].sum())
        return loss

    def take_step(
        self,
        batch: Batch,
        backward: Backward = Tensor.backward,
        step: Callable[..., Any] | None = None,
    ) -> None:
        """Take one training step. With a batch alone, this needs no `Trainer`.

        Args:
            batch: The samples of this step.
            backward: Lightning's stand-in for `Tensor.backward`.
            step: Lightning's stand-in for the optimiser's `step`.
        """
        loss = (step or self.optimizer.step)(self.optimizer.closure(self.task, batch, backward))
        self.optimizer.after_step(self.task, loss)
        self.task.require_finite(self.last_terms["total"].item())
        self.state.step += 1

    def record_validation(self, batch: Batch) -> dict[str, float]:
        """Add the losses on this held-out batch to the history, and keep the best weights.

        Returns:
            The terms of the last training step and of this batch, by their logged names.
        """
        state, heldout = self.state, self.optimizer.validation_losses(self.task, batch)
        row = {f"train/{name}": x.item() for name, x in self.last_terms.items()}
        row |= {f"validation/{name}": x.item() for name, x in heldout.items()}
        state.history.append({"step": state.step, **row})
        keeps_best = self.settings.trainer.keep == "best" and not self.optimizer.fits_states
        if keeps_best and row["validation/total"] < state.best_loss:
            state.best_loss = row["validation/total"]
            state.best_weights = copy.deepcopy(self.model.learned.tensors())
        self.optimizer.after_validation(self.task)
        return row

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def train_dataloader(self) -> Iterator[Batch]:
        """The batches that remain. Each depends on (seed, step, rank) alone, for exact resuming."""
        steps = range(self.state.step, self.settings.trainer.max_steps)
        whole = self.optimizer.full_batch
        return self.run.sampler.batches(self.objective, steps, self.global_rank, whole)

    def val_dataloader(self) -> DataLoader[Batch]:
        heldout: Any = [self.run.sampler.validation_batch(self.objective)]
        # Without a generator of its own, a loader would advance the caller's.
        return DataLoader(heldout, batch_size=None, generator=torch.Generator())

    def transfer_batch_to_device(self, batch: Batch, *_: Any, **__: Any) -> Batch:
        return batch  # drawn on the model's device

    def on_train_start(self) -> None:
        """Set Lightning's counters, so that a resumed run counts and validates as a whole one."""
        self.task.rank = self.global_rank
        loop, done = self.trainer.fit_loop.epoch_loop, self.state.step
        loop.batch_progress.total.ready = done
        loop.manual_optimization.optim_step_progress.total.completed = done
        loop.on_load_checkpoint({"_batches_that_stepped": done + 1})  # the loggers count from 1

    def training_step(self, batch: Batch) -> None:
        self.take_step(batch, self.manual_backward, self.optimizers().step)  # type: ignore[union-attr]

    def on_train_batch_end(self, *_: Any) -> None:
        # The clock starts after the first step, which may have to compile the kernels.
        now = time.perf_counter()
        self.state.seconds += now - (self._last_moment or now)
        self._last_moment = now
        if self.settings.trainer.max_time is not None:  # all ranks must go by one clock
            self.state.seconds = self.trainer.strategy.broadcast(self.state.seconds)
        self.trainer.should_stop |= self.finished  # Lightning validates once more, then stops
        step = self.state.step
        validates = self.trainer.should_stop or step % self.settings.trainer.validate_every == 0
        if step % self.log_every == 0 and not validates:
            # Not by `self.log`, which is slower, and would change what callbacks monitor.
            for logger in self.trainer.loggers:
                logger.log_metrics(self._step_values(), step)

    def _step_values(self) -> dict[str, float]:
        terms = {name: x.item() for name, x in self.last_terms.items()}
        return {f"train/{name}": x for name, x in (terms | self.task.measures).items()}

    def validation_step(self, batch: Batch) -> None:
        if self.trainer.sanity_checking:
            return
        row = self._step_values() | self.record_validation(batch)
        for name, value in (row | {"val/loss": row["validation/total"]}).items():
            self.log(name, torch.tensor(value, dtype=torch.float64), batch_size=1)
        self.trainer.should_stop |= self.finished

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint holds, as tensors and plain data."""
        return {
            "weights": self.model.learned.tensors(),
            "optimizer": self.optimizer.state_dict(),
            "state": vars(self.state),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Carry on from a `snapshot` of the same run."""
        self.model.learned.load_tensors(snapshot["weights"])
        self.optimizer.load_state_dict(snapshot["optimizer"])
        fingerprint, self.state = self.state.fingerprint, TrainingState(**snapshot["state"])
        self.task.state = self.state
        if fingerprint != self.state.fingerprint:
            notice(
                "The training trajectories differ from those that the run began with: the "
                "simulator, the data or the machine has changed. Training goes on, but will not "
                "match an uninterrupted run bit for bit."
            )
