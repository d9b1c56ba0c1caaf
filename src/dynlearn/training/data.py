"""Batches as a function of (seed, step, rank), which is what makes resuming exact."""

from collections.abc import Iterator

import lightning

from dynlearn.losses import Batch, Objective
from dynlearn.pipeline.prepare import Run
from dynlearn.progress import Progress, silent


class Segments(lightning.LightningDataModule):
    def __init__(
        self,
        run: Run,
        objective: Objective,
        first_step: int,
        progress: Progress = silent,
    ) -> None:
        super().__init__()
        self.run, self.objective = run, objective
        self.first_step, self.progress = first_step, progress

    def train_dataloader(self) -> Iterator[Batch]:
        return self.batches(self.trainer.global_rank if self.trainer else 0)

    def transfer_batch_to_device(self, batch: Batch, *args: object, **kwargs: object) -> Batch:
        return batch  # drawn on the model's device

    def validation_batch(self) -> Batch:
        return self.run.validation_batch(self.objective)

    def batches(self, rank: int) -> Iterator[Batch]:
        whole = self.run.settings.optimizer.name == "gauss_newton"
        return self.run.batches(self.objective, self.first_step, rank, whole, self.progress)
