"""Where a first model of a path's samples strays, which is where further calls help most."""

import math

import numpy as np
import pytorch_optimizer
import torch
from numpy import ndarray

from dynlearn.config.schema import Settings
from dynlearn.dynamics.sampling import generator_for
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.losses import Method, Objective, Units
from dynlearn.losses.samples import rates_of
from dynlearn.models import make_model
from dynlearn.models.base import ScalingData
from dynlearn.optimizers.first_order import learning_rate
from dynlearn.progress import Progress
from dynlearn.sampling import extent
from dynlearn.sampling.auto.from_modes import BATCH, product_count
from dynlearn.sampling.auto.scaling import fit_scaling
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.systems.base import System

STREAM = 23  # keeps its randomness apart
FIT_SHARE, RATE = 0.2, 5e-3  # of the steps of training, in each round; and the learning rate
MEMBERS, ROLLOUT_STEPS, CANDIDATES = 48, 300, 4000
FAR = 2.5  # spreads, as an RMS. A rollout that has gone beyond shows nothing more
PREFERENCE = 4  # the power of its distance from the samples by which a state is drawn


class Scout:
    """A proxy for many coordinates, where Gauss–Newton would be too slow. It follows the gradient.

    Args:
        system: Whose steps are learned.
        settings: With the scales and the stepping worked out.
        path: The simulator's own, `[pieces, time, full]`.
        progress: Shows the fits.
    """

    def __init__(
        self, system: System, settings: Settings, path: ndarray, progress: Progress
    ) -> None:
        space, section = system.space, settings.system
        self.space, self.progress = space, progress
        self.steps = math.ceil(FIT_SHARE * settings.trainer.max_steps)
        self.generator = generator_for(settings.data.seed, STREAM)
        self.schedule = settings.optimizer.model_copy(update={"lr": RATE, "schedule": "cosine"})
        self.pairs = torch.from_numpy(np.stack([path[:, :-1], path[:, 1:]], 2)).flatten(0, 1)
        self.states = self.pairs[:, 0]
        self.scale = space.full_scale(self.states[:, : space.dim].std(0))
        learned = make_model(space, "products", width=product_count(space.dim)).double()
        learned.initialise("uniform", self.generator)
        self.model = system.surrogate(learned)
        self.model.integrator, self.model.stepping = integrator_of(settings), MapStepping()
        units = Units(self.scale, section.time_scale or 1.0)
        states, rates = rates_of({"nominal": self.pairs}, system)
        fit_scaling(self.model, ScalingData(states, rates, self.scale, 0 * self.scale), 1)
        self.objective = Objective(system, self.model, self.model.integrator, Method(), 1, units)

    @torch.enable_grad()
    def _fit(self, pairs: torch.Tensor) -> None:
        weights = list(self.model.parameters())
        optimizer = pytorch_optimizer.SOAP(weights, betas=(0.95, 0.95), weight_decay=0)
        with self.progress("Fitting a first model", self.steps) as tick:
            for step in range(self.steps):
                optimizer.param_groups[0]["lr"] = learning_rate(self.schedule, step, self.steps)
                rows = torch.randint(len(pairs), (BATCH,), generator=self.generator)
                optimizer.zero_grad()
                self.objective.terms({"nominal": pairs[rows]})["data"].backward()
                if math.isfinite(torch.nn.utils.clip_grad_norm_(weights, 1)):
                    optimizer.step()
                tick(1)

    def _visited(self) -> torch.Tensor:
        """The states of its rollouts from the path, each until it has gone `FAR`."""
        space, rows = self.space, torch.randperm(len(self.states), generator=self.generator)
        starts = space.with_spread_parameters(self.states[rows[:MEMBERS]], self.generator)
        paths = self.objective.model.flow(self.objective.integrator).rollout(starts, ROLLOUT_STEPS)
        anomalies = ((paths - self.states.mean(0)) / self.scale)[..., : space.dim]
        reach = anomalies.square().mean(2).sqrt()
        limit = max(FAR, 1.5 * float(reach[:, 0].max()))
        return space.wrap_(paths[(reach <= limit).cumprod(1).bool()])

    @torch.no_grad()
    def strayed(self, beside: ndarray, count: int) -> ndarray:
        """Fit the path and the steps `[n, 2, full]` `beside` it, and draw states of its rollouts.

        Returns:
            `[count, full]`, with more of those that are far from every sample.
        """
        pairs = torch.cat([self.pairs, torch.from_numpy(beside).view(-1, *self.pairs.shape[1:])])
        self._fit(pairs)
        visited = self._visited()
        visited = visited[torch.randperm(len(visited), generator=self.generator)[:CANDIDATES]]
        apart = extent.distances(visited, pairs[:, 0], self.space, self.scale)
        odds = (apart + 1e-6) ** PREFERENCE
        again = count > len(visited) // 2
        return visited[torch.multinomial(odds, count, again, generator=self.generator)].numpy()
