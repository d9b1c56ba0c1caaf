"""A run's batches, for Lightning."""

from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader

from dynlearn.losses import Batch, Objective
from dynlearn.pipeline.optimizers import optimizer_class
from dynlearn.pipeline.prepare import Run
from dynlearn.progress import Progress, silent


class Segments(lightning.LightningDataModule):
    """A batch is a function of (seed, step, rank), which is what makes resuming exact.

    Args:
        run: What `prepare` returned.
        objective: Says what the reference is asked for each batch.
        first_step: How many steps have been taken already.
        progress: Shows the calls to the simulator, if a pool of samples is drawn first.
    """

    def __init__(
        self, run: Run, objective: Objective, first_step: int, progress: Progress = silent
    ) -> None:
        super().__init__()
        self.run, self.objective = run, objective
        self.first_step, self.progress = first_step, progress

    def batches(self, rank: int) -> Iterator[Batch]:
        """The batches of this rank's remaining steps."""
        whole = optimizer_class(self.run.settings).full_batch
        return self.run.batches(self.objective, self.first_step, rank, whole, self.progress)

    def train_dataloader(self) -> Iterator[Batch]:
        return self.batches(self.trainer.global_rank if self.trainer else 0)

    def val_dataloader(self) -> DataLoader[Batch]:
        heldout: Any = [self.run.validation_batch(self.objective)]
        # Without a generator of its own, a loader would advance the caller's.
        return DataLoader(heldout, batch_size=None, generator=torch.Generator())

    def transfer_batch_to_device(self, batch: Batch, *args: object, **kwargs: object) -> Batch:
        return batch  # drawn on the model's device
