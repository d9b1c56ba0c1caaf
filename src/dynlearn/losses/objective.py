"""The training objective: what the reference is asked, and how the model is held to it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.errors import RunFailed
from dynlearn.losses.method import TERMS, Method, draw_directions, draw_noise
from dynlearn.numerics.composite import Hybrid
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.probe import Probe
from dynlearn.systems.base import System

# One row a segment. "nominal" and "perturbed" hold reference states [rows, m + 1, d]; keys such
# as "perturbed/jacobian" hold the reference's derivatives there; "dropped" marks replaced rows.
Batch = dict[str, Tensor]

# A perturbed segment that moves this many times farther than any nominal one has blown up.
RUNAWAY = 1e3


@dataclass(frozen=True)
class Units:
    """Losses and η in these units do not depend on the user's own."""

    scale: Tensor
    time: float


@dataclass(frozen=True)
class Objective:
    """Every term is a mean over elements: of (m + 1)·d states, d² or d³ derivatives."""

    system: System
    model: Hybrid
    integrator: Integrator
    method: Method
    m: int
    units: Units | None = None

    @cached_property
    def probe(self) -> Probe:
        return Probe.between(self.model.part, self.system.target, self.system.basis)

    def _physical(self, noise: Tensor, like: Tensor) -> Tensor:
        noise = self.probe.along(noise.to(like))
        return noise if self.units is None else noise * self.units.scale.to(like)

    @torch.no_grad()
    def targets(self, starts: Tensor, generator: torch.Generator) -> Batch:
        """Query the reference along segments from these states and from perturbed copies."""
        batch = self._branch("nominal", starts, generator)
        usable = _finite_rows(batch)
        if not usable.any():
            raise RunFailed(
                f"The reference gives no finite segment of system.dt={self.integrator.dt}. "
                "Raise system.substeps."
            )
        batch = _replace_rows(batch, usable)
        if self.method.order("perturbed") < 0:
            return batch
        perturbed = self._branch("perturbed", self.perturb(starts, generator), generator)
        reach = RUNAWAY * (batch["nominal"].abs().max() + perturbed["perturbed"][:, 0].abs().max())
        usable = _finite_rows(perturbed) & (perturbed["perturbed"].abs().amax((1, 2)) < reach)
        if usable.sum() < len(usable) / 2:
            raise RunFailed(
                f"{int((~usable).sum())} of {len(usable)} perturbed states left the simulator's "
                f"domain. Lower η: method.eta={self.method.eta:g} is too wide."
            )
        return batch | _replace_rows(perturbed, usable) | {"dropped": ~usable}

    def perturb(self, starts: Tensor, generator: torch.Generator) -> Tensor:
        size, method = self.system.size, self.method
        if method.noise == "antithetic":  # each opposite pair shares a state
            starts = starts[::2].repeat_interleave(2, 0)[: len(starts)]
        noise = self._physical(draw_noise(method.noise, len(starts), size, generator), starts)
        return starts + pad(method.eta * noise, (0, starts.shape[1] - size))

    def _branch(self, branch: str, starts: Tensor, generator: torch.Generator) -> Batch:
        states = self.integrator.rollout(self.system, starts, self.m)
        points = states[..., : self.system.size].flatten(0, 1)
        order, k = self.method.order(branch), self.method.directions
        found = {}
        if order == 1 and k is not None:
            signs = draw_directions((len(points), k, self.system.size), generator)
            directions = self._physical(signs, points)
            actions = self.system.target.actions(points, directions)
            found = {"directions": directions, "actions": actions}
        elif order > 0:
            derivatives = self.probe.derivatives(self.system.target, points, order)
            found = dict(zip(("jacobian", "hessian"), derivatives, strict=False))
        rows = {f"{branch}/{key}": x.unflatten(0, states.shape[:2]) for key, x in found.items()}
        return {branch: states} | rows

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        """The unweighted terms. One whose weight is zero is not computed."""
        rolled = [branch for branch, names in TERMS.items() if self.method.weight(names[0])]
        reference = torch.cat([batch[branch] for branch in rolled])
        learned = self.integrator.rollout(self.model, reference[:, 0], self.m)
        error = (learned - reference)[..., : self.system.size]
        if self.units is not None:
            error = error * (self.units.time / self.integrator.dt / self.units.scale.to(error))
        means = error.square().reshape(len(rolled), -1).mean(1)
        terms = {TERMS[branch][0]: mean for branch, mean in zip(rolled, means, strict=True)}
        for branch, names in TERMS.items():
            if self.method.order(branch) > 0:
                terms |= zip(names[1:], self._derivative_terms(branch, batch), strict=False)
        return terms

    def _derivative_terms(self, branch: str, batch: Batch) -> list[Tensor]:
        size, units = self.system.size, self.units
        points = batch[branch][..., :size].flatten(0, 1)
        if f"{branch}/directions" in batch:
            actions = self.model.part.actions(points, batch[f"{branch}/directions"].flatten(0, 1))
            error = actions - batch[f"{branch}/actions"].flatten(0, 1)
            if units is not None:
                error = error * (units.time / units.scale.to(error))
            return [error.square().mean() / size]
        terms = []
        learned = self.probe.derivatives(self.model.part, points, self.method.order(branch))
        for key, tensor in zip(("jacobian", "hessian"), learned, strict=False):
            error = tensor - batch[f"{branch}/{key}"].flatten(0, 1)
            if units is not None:
                error = units.time * self.probe.standardise(error, units.scale.to(error))
            terms.append(error.square().sum() / (len(points) * size ** (error.ndim - 1)))
        return terms

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        weighted = (self.method.weight(name) * x for name, x in terms.items() if name != "data")
        return sum(weighted, terms["data"])


def _finite_rows(batch: Batch) -> Tensor:
    return torch.stack([x.flatten(1).sum(1).isfinite() for x in batch.values()]).all(0)


def _replace_rows(batch: Batch, usable: Tensor) -> Batch:
    """Fill the places of unusable rows with usable ones, so that batches keep their size."""
    if usable.all():
        return batch
    index = torch.arange(len(usable), device=usable.device)
    good = index[usable]
    index[~usable] = good[index[: len(index) - len(good)] % len(good)]
    return {key: x[index] for key, x in batch.items()}
