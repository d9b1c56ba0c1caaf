"""The training objective: what the reference is asked, and how the model is held to it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.errors import RunFailed
from dynlearn.losses.method import TERMS, Method, draw_directions, draw_noise
from dynlearn.numerics.fields import Field
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.probe import Probe
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.systems.base import System

# One row a segment. "nominal" and "perturbed" hold reference states [rows, m + 1, d]; keys such
# as "perturbed/jacobian" hold the reference's derivatives there; "dropped" marks replaced rows.
# "symmetry" is a signed order of the coordinates, under which a correction is to see its samples.
Batch = dict[str, Tensor]

# A perturbed segment that moves this many times farther than any nominal one has blown up.
RUNAWAY = 1e3


@dataclass(frozen=True)
class Units:
    """Each coordinate's `scale`, `[full]`, and a `time` scale, which free losses and η of units."""

    scale: Tensor
    time: float


class Residual(NamedTuple):
    """One term before it is squared. An optimiser may square it, or solve for it."""

    errors: Tensor  # [segments, ...]
    elements: int  # that the mean is over, which may include the zeros outside a band

    def loss(self) -> Tensor:
        return self.errors.square().sum() / self.elements


@dataclass(frozen=True)
class Objective:
    """The paper's loss: trajectories, Jacobians and Hessians, at nominal and perturbed states.

    Every term is a mean over elements: (m + 1)·d states, or d² or d³ derivatives. With
    `mean_over="stencil"` and two stencils, the wider of w sites, it is d·w or d·w².
    Where the system is known by its steps, the derivatives are those of the step.

    Args:
        system: The reference.
        model: The surrogate that is trained.
        integrator: Advances both by one step of a segment.
        method: The terms' weights, and the perturbations.
        m: Steps in a segment.
        units: In which errors and η are measured; None is the physical ones.
    """

    system: System
    model: Surrogate
    integrator: Integrator
    method: Method
    m: int
    units: Units | None = None

    @cached_property
    def compared(self) -> tuple[Field, Field]:
        """The model's and the reference's function whose derivatives are compared."""
        function, scale = self.system.stepping.function, self.units.scale if self.units else None
        ours, true = (function(x, self.integrator, scale) for x in (self.model, self.system))
        return ours, true

    @cached_property
    def probe(self) -> Probe:
        """The form in which derivatives are compared."""
        space = self.system.space
        return Probe.between(*self.compared, space.basis, space.perturbed)

    def _physical(self, noise: Tensor, like: Tensor) -> Tensor:
        noise = self.probe.along(noise.to(like))
        return noise if self.units is None else noise * self.units.scale[: noise.shape[-1]].to(like)

    @torch.no_grad()
    def targets(self, starts: Tensor, generator: torch.Generator) -> Batch:
        """Call the reference along segments from some states and from perturbed copies of them.

        Args:
            starts: `[n, full]`.
            generator: Draws the perturbations and the directions of Jacobian actions.
        """
        batch = self._branch("nominal", starts, generator)
        usable = finite_rows(batch)
        if not usable.any():
            cause = self.system.last_error()
            raise RunFailed(
                f"The reference gives no finite segment of system.dt={self.integrator.dt}."
                + (cause or " Raise system.substeps.")
            )
        batch = _replace_rows(batch, usable)
        if self.method.order("perturbed") < 0:
            return batch
        perturbed = self._branch("perturbed", self.perturb(starts, generator), generator)
        reach = RUNAWAY * (batch["nominal"].abs().max() + perturbed["perturbed"][:, 0].abs().max())
        usable = finite_rows(perturbed) & (perturbed["perturbed"].abs().amax((1, 2)) < reach)
        if usable.sum() < len(usable) / 2:
            raise RunFailed(
                f"{int((~usable).sum())} of {len(usable)} perturbed states left the simulator's "
                f"domain. Lower η: method.eta={self.method.eta:g} is too wide."
                + self.system.last_error()
            )
        return batch | _replace_rows(perturbed, usable) | {"dropped": ~usable}

    def perturb(self, starts: Tensor, generator: torch.Generator) -> Tensor:
        """The `[n, full]` states `starts`, plus noise of size η from `generator`."""
        size, method = self.system.space.perturbed, self.method
        if method.noise == "antithetic":  # each opposite pair shares a state
            starts = starts[::2].repeat_interleave(2, 0)[: len(starts)]
        noise = self._physical(draw_noise(method.noise, len(starts), size, generator), starts)
        moved = starts + pad(method.eta * noise, (0, starts.shape[1] - size))
        return self.system.space.within_ranges_(moved)

    def _branch(self, branch: str, starts: Tensor, generator: torch.Generator) -> Batch:
        states = self.system.flow(self.integrator).rollout(starts, self.m)
        return {branch: states} | self.derivative_targets(branch, states, generator)

    def derivative_targets(self, branch: str, states: Tensor, generator: torch.Generator) -> Batch:
        """What the branch compares at these `[segments, j, d]` states, beyond their values."""
        space, reference = self.system.space, self.compared[1]
        points = states[..., : space.read].flatten(0, 1)
        order, k = self.method.order(branch), self.method.directions
        found = {}
        if order == 1 and k is not None:
            signs = draw_directions((len(points), k, space.perturbed), generator)
            directions = self._physical(signs, points)
            actions = self.probe.actions(reference, points, directions)
            found = {"directions": directions, "actions": actions}
        elif order > 0:
            derivatives = self.probe.derivatives(reference, points, order)
            found = dict(zip(("jacobian", "hessian"), derivatives, strict=False))
        return {f"{branch}/{key}": x.unflatten(0, states.shape[:2]) for key, x in found.items()}

    def residuals(self, batch: Batch) -> dict[str, Residual]:
        """The residuals of the terms that have a weight, on the branches that `batch` holds."""
        branches = [branch for branch in TERMS if branch in batch]
        if self.system.baseline is not None:
            batch = {x: self._last_step(batch[x], batch.get("symmetry")) for x in branches}
        rolled = [branch for branch in branches if self.method.weight(TERMS[branch][0])]
        found = {}
        # Segments of one length share a rollout.
        for _, group in groupby(rolled, lambda branch: batch[branch].shape[1]):
            alike = list(group)
            errors = self._state_errors(torch.cat([batch[branch] for branch in alike]))
            parts = errors.split([len(batch[branch]) for branch in alike])
            for branch, x in zip(alike, parts, strict=True):
                # The start counts among the elements, with no error.
                found[TERMS[branch][0]] = Residual(x[:, 1:], x.numel())
        for branch in branches:
            derivatives = self._derivative_residuals(branch, batch)
            found |= zip(TERMS[branch][1:], derivatives, strict=False)
        return found

    def _state_errors(self, reference: Tensor) -> Tensor:
        space, units = self.system.space, self.units
        flow = self.model.flow(self.integrator)
        learned = flow.rollout(reference[:, 0], reference.shape[1] - 1)
        error = self.system.difference(learned, reference)[..., : space.compared]
        if units is not None:
            error = error * (units.time / flow.dt / units.scale[: space.compared].to(error))
        return error if space.grid is None else self.model.learned.weighted(error)

    @torch.no_grad()
    def _last_step(self, segments: Tensor, symmetry: Tensor | None) -> Tensor:
        """A correction's segments, which begin with a baseline's result, cut to their last step.

        The model gets there by itself, and so learns to undo the errors that it tends to make. No
        gradient passes through the baseline (Brandstetter et al. 2022, the pushforward trick).
        """
        flow, baseline = self.model.flow(self.integrator), self.system.baseline
        assert baseline is not None
        states, ends = segments[:, 0], segments[:, -1]
        for _ in range(segments.shape[1] - 2):
            states = baseline.forward(flow.rollout(states, 1)[:, 1])
        pairs = torch.stack([states.where(states.isfinite().all(1, True), ends), ends], 1)
        return pairs if symmetry is None else pairs[..., symmetry.abs() - 1] * symmetry.sign()

    def _derivative_residuals(self, branch: str, batch: Batch) -> list[Residual]:
        space, units, ours = self.system.space, self.units, self.compared[0]
        keys = [x for x in ("actions", "jacobian", "hessian") if f"{branch}/{x}" in batch]
        if not keys or self.method.order(branch) < 1:
            return []
        wanted = [batch[f"{branch}/{key}"] for key in keys]
        shape, size = wanted[0].shape[:2], space.perturbed
        points = batch[branch][: shape[0], : shape[1], : space.read].flatten(0, 1)
        if keys == ["actions"]:
            learned = [
                self.probe.actions(ours, points, batch[f"{branch}/directions"].flatten(0, 1))
            ]
        else:
            learned = self.probe.derivatives(ours, points, len(keys))
        width = min(size, self.probe.width(size)) if self.method.mean_over == "stencil" else size
        found = []
        for key, tensor, true in zip(keys, learned, wanted, strict=True):
            error = tensor - true.flatten(0, 1)
            if units is not None:
                time = units.time / self.system.stepping.time_span(self.integrator.dt)
                scale = units.scale[:size].to(error)
                by_action = key == "actions"
                error = time * (
                    error / scale if by_action else self.probe.standardise(error, scale)
                )
            rows = error.numel() if key == "actions" else len(points) * size
            count = rows * width ** (2 if key == "hessian" else 1)
            found.append(Residual(error.unflatten(0, shape), count))
        return found

    def weighted_rows(self, batch: Batch) -> list[Tensor]:
        """Residuals `[segments, k]` whose squares sum to the total. A row has no other's states."""
        rows = []
        for branch in TERMS:
            own = {key: x for key, x in batch.items() if key.partition("/")[0] == branch}
            for name, (errors, elements) in self.residuals(own).items():
                if weight := self.method.weight(name):
                    rows.append(errors.flatten(1) * (weight / elements) ** 0.5)
        return rows

    def terms(self, batch: Batch) -> dict[str, Tensor]:
        """The unweighted terms. One whose weight is zero is not computed."""
        return {name: residual.loss() for name, residual in self.residuals(batch).items()}

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        """The weighted sum of the `terms`."""
        weighted = (self.method.weight(name) * x for name, x in terms.items() if name != "data")
        return sum(weighted, terms["data"])


def finite_rows(batch: Batch) -> Tensor:
    """Whether each row of `batch` is finite throughout, `[rows]`."""
    return torch.stack([x.flatten(1).sum(1).isfinite() for x in batch.values()]).all(0)


def _replace_rows(batch: Batch, usable: Tensor) -> Batch:
    """Fill the places of unusable rows with usable ones, so that batches keep their size."""
    if usable.all():
        return batch
    index = torch.arange(len(usable), device=usable.device)
    good = index[usable]
    index[~usable] = good[index[: len(index) - len(good)] % len(good)]
    return {key: x[index] for key, x in batch.items()}
