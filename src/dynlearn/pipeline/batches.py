"""Batches as a function of (seed, step, rank), which is what makes resuming exact."""

from collections.abc import Iterator

import torch

from dynlearn.calibration.budget import validation_size
from dynlearn.losses import Batch, Objective
from dynlearn.losses.answers import select
from dynlearn.numerics.sampling import generator_for, spread_evenly
from dynlearn.pipeline.prepare import Run
from dynlearn.progress import Progress, silent

STEPS, POOL, VALIDATION = range(1, 4)  # keep the random streams apart
CHUNK_NUMBERS = 250_000
POOL_PIECE = 1024


class Batches:
    def __init__(
        self,
        run: Run,
        objective: Objective,
        first_step: int,
        solves: bool,
        progress: Progress = silent,
    ) -> None:
        self.solves = solves
        self.run, self.objective = run, objective
        self.first_step, self.progress = first_step, progress
        self.rows = run.segment_rows(run.training)

    def _draw(self, count: int, generator: torch.Generator) -> Batch:
        rows = self.rows[torch.randint(len(self.rows), (count,), generator=generator)]
        return self.run.batch(self.objective, self.run.training, rows, generator)

    def validation_batch(self) -> Batch:
        run, settings = self.run, self.run.settings
        if run.answers is not None:
            return self._on_device(run.answer_batches()[1])
        rows = spread_evenly(run.segment_rows(run.validation), validation_size(settings))
        generator = generator_for(settings.data.seed, VALIDATION)
        return run.batch(self.objective, run.validation, rows, generator)

    def batches(self, rank: int) -> Iterator[Batch]:
        settings = self.run.settings
        if self.run.answers is not None:
            return self._of_answers(self._on_device(self.run.answer_batches()[0]), rank)
        if settings.data.pool and not self.run.system.recorded:
            return self._pooled(self._pool(settings.data.pool), rank)
        return self._fresh(rank)

    def _on_device(self, batch: Batch) -> Batch:
        dtype, device = self.run.dtype, self.objective.model.device
        return {key: x.to(device, dtype) for key, x in batch.items()}

    def _of_answers(self, whole: Batch, rank: int) -> Iterator[Batch]:
        """All of them for Gauss–Newton, and otherwise every so-manyth."""
        settings = self.run.settings
        longest = max(map(len, whole.values()))
        solves = self.solves
        for step in range(self.first_step, settings.trainer.max_steps):
            generator = generator_for(settings.seed, STEPS, step, rank)
            # A stride that varies mixes the batches, and leaves no branch empty.
            place, stretch = torch.rand(2, generator=generator).tolist()
            stride = longest / settings.data.batch_size * (1 + 0.3 * stretch)
            stride = 1 if solves else max(int(min(stride, len(whole["nominal"]))), 1)
            yield select(whole, slice(int(place * stride), None, stride))

    def _fresh(self, rank: int) -> Iterator[Batch]:
        """The reference is asked for several steps at once, which spreads the cost of asking."""
        settings, system = self.run.settings, self.run.system
        size, method = settings.data.batch_size, self.objective.method
        order = method.highest_order
        width = self.objective.probe.width(system.size)
        columns = method.directions if order == 1 and method.directions else width**order
        numbers = size * (settings.m + 1) * (system.dim + system.size * columns)
        steps = min(max(CHUNK_NUMBERS // numbers, 1), 32)
        chunk: Batch = {}
        for step in range(self.first_step, settings.trainer.max_steps):
            index, place = divmod(step, steps)
            if place == 0 or not chunk:
                chunk = self._draw(steps * size, generator_for(settings.seed, STEPS, index, rank))
            yield {key: x[place * size : (place + 1) * size] for key, x in chunk.items()}

    def _pool(self, count: int) -> Batch:
        generator, pieces = generator_for(self.run.settings.seed, POOL), []
        with self.progress("Asking the simulator", count) as tick:
            for first in range(0, count, POOL_PIECE):
                pieces.append(self._draw(min(POOL_PIECE, count - first), generator))
                tick(min(POOL_PIECE, count - first))
        return {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}

    def _pooled(self, pool: Batch, rank: int) -> Iterator[Batch]:
        settings, count = self.run.settings, len(pool["nominal"])
        for step in range(self.first_step, settings.trainer.max_steps):
            generator = generator_for(settings.seed, STEPS, step, rank)
            # Neighbours stay together, so that antithetic pairs do.
            firsts = torch.randint(
                count, ((settings.data.batch_size + 1) // 2, 1), generator=generator
            )
            rows = (firsts // 2 * 2 + torch.arange(2)).flatten()[: settings.data.batch_size] % count
            yield {key: x.index_select(0, rows.to(x.device)) for key, x in pool.items()}
