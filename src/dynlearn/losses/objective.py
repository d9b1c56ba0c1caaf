"""The training objective: what the reference is asked, and how the model is held to it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.probe import Probe
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import RunFailed, UserError
from dynlearn.losses.method import TERMS, Method, Weighted, draw_directions, draw_noise
from dynlearn.losses.term import BRANCHES, Batch, Draw, Residual, TermBatch, as_residual
from dynlearn.systems.base import System

# A perturbed segment that moves this many times farther than any nominal one has blown up.
RUNAWAY = 1e3
# For each order of derivative, the ends of the keys of which a batch must hold one.
PRODUCTS = ("actions", "reactions")  # J·w, and Jᵀw
NEEDED = (("",), ("/actions", "/reactions", "/jacobian"), ("/hessian",))


def takes_reactions(system: System) -> bool:
    """Whether a `system`'s Jacobian is matched by products Jᵀw, each one call of its adjoint."""
    if system.simulator is None or not system.simulator.by_adjoint:
        return False
    one_call = system.is_map or not system.stepping.discrete
    return one_call and system.known is None and system.space.basis is None


@dataclass(frozen=True)
class Units:
    """Each coordinate's `scale`, `[full]`, and a `time` scale, which free losses and η of units."""

    scale: Tensor
    time: float


@dataclass(frozen=True)
class Objective:
    """The weighted sum of a method's terms, and the samples that they need.

    Each of the paper's terms is a mean: over (m + 1)·d states, or d² or d³ derivatives. With
    `mean_over="stencil"` and two stencils, the wider of w sites, it is d·w or d·w². Along a path,
    where d may be huge, it is the d numbers of a product with the Jacobian.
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
        if order == 1 and k is not None and takes_reactions(self.system):
            assert self.system.simulator is not None
            weights = draw_directions((len(points), k, space.dim), generator).to(points)
            weights /= 1 if self.units is None else self.units.scale[: space.dim].to(points)
            reactions = self.system.simulator.reactions(points, weights)[..., : space.perturbed]
            found = {"directions": weights, "reactions": reactions}
        elif order == 1 and k is not None:
            signs = draw_directions((len(points), k, space.perturbed), generator)
            directions = self._physical(signs, points)
            actions = self.probe.actions(reference, points, directions)
            found = {"directions": directions, "actions": actions}
        elif order > 0:
            derivatives = self.probe.derivatives(reference, points, order)
            found = dict(zip(("jacobian", "hessian"), derivatives, strict=False))
        return {f"{branch}/{key}": x.unflatten(0, states.shape[:2]) for key, x in found.items()}

    def state_residuals(self, branches: list[str], batch: Batch) -> dict[str, Residual]:
        """The errors of the model's rollouts along these `branches` of a `batch`, by branch."""
        if self.system.baseline is not None:
            batch = {x: self._last_step(batch[x], batch.get("symmetry")) for x in branches}
        found = {}
        # Segments of one length share a rollout.
        for _, group in groupby(branches, lambda branch: batch[branch].shape[1]):
            alike = list(group)
            errors = self._state_errors(torch.cat([batch[branch] for branch in alike]))
            parts = errors.split([len(batch[branch]) for branch in alike])
            for branch, x in zip(alike, parts, strict=True):
                # The start counts among the elements, with no error.
                found[branch] = Residual(x[:, 1:], x.numel())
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

    def derivative_residuals(self, branch: str, batch: Batch) -> list[Residual]:
        """The errors of the Jacobians, and then of any Hessians, on a `branch` of a `batch`."""
        space, units, ours = self.system.space, self.units, self.compared[0]
        keys = [x for x in (*PRODUCTS, "jacobian", "hessian") if f"{branch}/{x}" in batch]
        wanted = [batch[f"{branch}/{key}"] for key in keys]
        shape, size = wanted[0].shape[:2], space.perturbed
        states = batch[f"{branch}/states" if f"{branch}/states" in batch else branch]
        points = states[: shape[0], : shape[1], : space.read].flatten(0, 1)
        if keys == ["actions"]:
            learned = [
                self.probe.actions(ours, points, batch[f"{branch}/directions"].flatten(0, 1))
            ]
        elif keys == ["reactions"]:
            learned = [self._reactions(points, batch[f"{branch}/directions"].flatten(0, 1))]
        else:
            learned = self.probe.derivatives(ours, points, len(keys))
        width = min(size, self.probe.width(size)) if self.method.mean_over == "stencil" else size
        width = 1 if self.system.along_path else width  # a product then counts as a step does
        found = []
        for key, tensor, true in zip(keys, learned, wanted, strict=True):
            error = tensor - true.flatten(0, 1)
            if units is not None:
                time = units.time / self.system.stepping.time_span(self.integrator.dt)
                scale = units.scale[:size].to(error)
                if key in PRODUCTS:
                    error = time * (error / scale if key == "actions" else error * scale)
                else:
                    error = time * self.probe.standardise(error, scale)
            if key == "actions" and space.grid is not None:
                error = self.model.learned.weighted(error[..., : space.dim])
            rows = error.numel() if key in PRODUCTS else len(points) * size
            count = rows * width ** (2 if key == "hessian" else 1)
            found.append(Residual(error.unflatten(0, shape), count))
        return found

    def _reactions(self, points: Tensor, weights: Tensor) -> Tensor:
        """The model's Jᵀw `[n, k, perturbed]`, for `[n, k, dim]` weights at `[n, read]` points."""
        space, ours = self.system.space, self.compared[0]
        if not self.model.learned.twice_differentiable:
            return weights @ ours.derivatives(points, 1)[0][:, : space.dim, : space.perturbed]
        states = points.repeat_interleave(weights.shape[1], 0)
        pull_back = torch.func.vjp(lambda x: ours.forward(x)[:, : space.dim], states)[1]
        found = pull_back(weights.flatten(0, 1))[0]
        return found[:, : space.perturbed].unflatten(0, weights.shape[:2])

    @property
    def weighted(self) -> dict[str, Weighted]:
        """The terms that have a weight, by name."""
        return self.method.weighted

    @property
    def names(self) -> list[str]:
        """The names of those terms, branch by branch, with the paper's first."""
        paper = [name for names in TERMS.values() for name in names if name in self.weighted]
        return list(dict.fromkeys([*paper, *self.weighted]))

    def arguments(self, name: str, mismatch: "Mismatch", draw: Draw) -> tuple[Surrogate, TermBatch]:
        """The model and the batch that the term of this `name` gets, as for `evaluate`."""
        return self.model, TermBatch(mismatch.batch, mismatch, name, draw)

    def evaluate(self, name: str, method: str, mismatch: "Mismatch", draw: Draw) -> Any:
        """What one term gives.

        Args:
            name: The term's.
            method: `"loss"` or `"residual"`.
            mismatch: Holds the batch.
            draw: The seed, the step and the rank; empty for held-out samples.
        """
        return getattr(self.weighted[name].term, method)(*self.arguments(name, mismatch, draw))

    def serves(self, name: str, batch: Batch) -> bool:
        """Whether the `batch` holds what the term of this `name` needs. A thinned one may not."""
        term = self.weighted[name].term
        return any(term.branch + suffix in batch for suffix in NEEDED[term.order])

    def residuals(self, batch: Batch, draw: Draw = (), shared: bool = True) -> dict[str, Residual]:
        """The residuals of the weighted terms that `batch` serves. See `Mismatch` for `shared`."""
        mismatch = Mismatch(self, batch, shared)
        names = [name for name in self.names if self.serves(name, batch)]
        return {x: as_residual(self.evaluate(x, "residual", mismatch, draw)) for x in names}

    def weighted_rows(self, batch: Batch, draw: Draw = ()) -> list[Tensor]:
        """Residuals `[segments, k]` whose squares sum to the total. A row has no other's states."""
        return [
            errors.reshape(len(errors), -1) * (self.weighted[name].weight / elements) ** 0.5
            for name, (errors, elements) in self.residuals(batch, draw, shared=False).items()
        ]

    def terms(self, batch: Batch, draw: Draw = ()) -> dict[str, Tensor]:
        """The unweighted terms on a `batch`. One whose weight is zero is not computed."""
        mismatch = Mismatch(self, batch)
        names = [name for name in self.weighted if self.serves(name, batch)]
        return {name: self.evaluate(name, "loss", mismatch, draw) for name in names}

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        """The weighted sum of the `terms`."""
        others = (name for name in self.weighted if name in terms and name != "data")
        return sum((self.weighted[name].weight * terms[name] for name in others), terms["data"])


class Mismatch:
    """A model's errors on one batch, by branch and order. Each is computed once for all terms.

    Args:
        objective: Compares the model with the reference.
        batch: The reference's samples.
        shared: Whether the branches may share a rollout, which mixes their rows.
    """

    def __init__(self, objective: Objective, batch: Batch, shared: bool = True) -> None:
        self.objective, self.batch = objective, batch
        weighted = objective.weighted
        self.together = [x for x in BRANCHES if shared and x in batch and TERMS[x][0] in weighted]
        self.found: dict[tuple[str, int], Residual] = {}

    def __call__(self, branch: str, order: int) -> Residual:
        if (branch, order) in self.found:
            return self.found[branch, order]
        if not any(branch + suffix in self.batch for suffix in NEEDED[order]):
            raise UserError(f"Set branch = {branch!r} and order = {order} in the term's class.")
        if order:
            derivatives = self.objective.derivative_residuals(branch, self.batch)
            self.found |= {(branch, i): x for i, x in enumerate(derivatives, 1)}
        else:
            branches = self.together if branch in self.together else [branch]
            states = self.objective.state_residuals(branches, self.batch)
            self.found |= {(key, 0): x for key, x in states.items()}
        return self.found[branch, order]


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
