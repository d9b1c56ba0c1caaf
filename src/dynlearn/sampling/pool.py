"""A fixed pool of single samples, which is small enough for Gauss–Newton."""

from collections.abc import Iterator

import torch

from dynlearn.dynamics.sampling import generator_for
from dynlearn.losses import Batch, Objective, samples
from dynlearn.sampling.auto import budget
from dynlearn.sampling.base import STEPS, Segments

STREAM = 21  # keeps its randomness apart
MOST_RESIDUALS, MOST_SAMPLES = 7500, 6000  # more would slow each step for little gain


class FixedPool(Segments):
    """Samples at random states of the trajectories, for a system whose calls cost nothing."""

    precise = True

    def ask(self, objective: Objective) -> None:
        share = budget.most_samples(self.problem, self.settings) / budget.MOST_RESIDUALS
        count = self.settings.data.calls or int(min(share * MOST_RESIDUALS, MOST_SAMPLES))
        generator = generator_for(self.settings.data.seed, STREAM)
        states, perturbs = self.propose(None, count, generator), objective.method.order("perturbed")
        self.samples = samples.ask(
            objective, "nominal", states[:: 1 if perturbs < 0 else 3], generator
        )
        if perturbs >= 0:
            moved = objective.perturb(states, generator)
            self.samples |= samples.ask(objective, "perturbed", moved, generator)

    def split(self, objective: Objective) -> list[Batch]:
        """The samples as the `objective`'s segments: those for training, and the held-out ones."""
        assert self.samples is not None
        segments = samples.as_segments(self.samples, objective.system, objective.integrator.dt)
        dtype, device = self.training.states.dtype, objective.model.device
        return [
            {k: x.to(device, dtype) for k, x in part.items()} for part in samples.split(segments)
        ]

    def validation_batch(self, objective: Objective) -> Batch:
        return self.split(objective)[1]

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        training, settings = self.split(objective)[0], self.settings
        usual = max(map(len, training.values())) / settings.data.batch_size
        for step in steps:
            # A stride that varies mixes the batches, and leaves no branch empty.
            generator = generator_for(settings.seed, STEPS, step, rank)
            place, stretch = torch.rand(2, generator=generator).tolist()
            stride = min(usual * (1 + 0.3 * stretch), len(training["nominal"]))
            stride = 1 if whole else max(int(stride), 1)
            yield samples.select(training, slice(int(place * stride), None, stride))
