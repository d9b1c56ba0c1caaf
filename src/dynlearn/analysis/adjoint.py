"""A rollout's gradients in its starts and parameters, by a sweep back along its states."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dynlearn.analysis.runner import STRETCH_NUMBERS, Runner
from dynlearn.errors import notice

MOST_TANGENTS = 32  # beyond which a backward pass for each step is the quicker
# A gradient that has grown this much holds only for changes below a thousandth of the states' size.
MOST_GROWTH = 1e3


def _jacobians(runner: Runner, states: Tensor) -> Tensor:
    """`[..., j, i]`: how the user's coordinate i after a step follows coordinate j before it."""
    space = runner.flow.space
    rows, eye = states.reshape(-1, 1, space.full), torch.eye(space.full).to(states)
    z = torch.cat([rows, eye[: space.full - space.forced].expand(len(rows), -1, -1)], 1)
    if runner.loop is None:
        z = runner.flow.advance(z)
    else:
        runner.loop.run(z.numpy())
    return z[:, 1:, : space.dim].unflatten(0, states.shape[:-1])


def _backwards(
    runner: Runner, states: Tensor, by_tangents: bool
) -> Iterator[tuple[int, Tensor, Tensor | None]]:
    """From the last step to the first: its number, its full starts and perhaps its Jacobian."""
    full = runner.flow.space.full
    stretch = max(1, STRETCH_NUMBERS // (len(states) * full * (full if by_tangents else 1)))
    for first in reversed(range(0, runner.steps, stretch)):
        count = min(stretch, runner.steps - first)
        extras = runner.schedule.over(first, count, states)
        starts = torch.cat([states[:, first : first + count], extras], 2).transpose(0, 1)
        jacobians = _jacobians(runner, starts).unbind() if by_tangents else [None] * count
        yield from reversed(list(zip(range(first, first + count), starts, jacobians, strict=True)))


def _notice_growth(states: Tensor, wanted: Tensor, adjoint: Tensor) -> None:
    """Say so if the `adjoint` at the start dwarfs the `wanted` gradients that it came from."""
    states = states[:, :: max(states.shape[1] // 1000, 1)].flatten(0, 1)
    states = states[states.isfinite().all(1)].double()
    if len(states) < 2:
        return
    scale = states.std(0) + 0.01 * states.abs().mean(0)
    given = (wanted.abs() @ scale.to(wanted)).sum(0).double()  # at each step
    # The terms of a time average largely cancel, so their sum counts for less.
    usual = float(torch.maximum(given.norm(), given.sum() / 10))
    if usual > 0 and not float((adjoint.abs() * scale).sum()) < MOST_GROWTH * usual:
        notice(
            "This rollout's gradient has grown beyond use, as it does exponentially through chaos: "
            "it holds for tiny changes alone, and says nothing of a long-time average. For the "
            "slope of an average, use dynlearn.response; for a forecast, take fewer steps."
        )


class Differentiable(torch.autograd.Function):
    """`Runner.run` with every state kept. `opaque` says that autograd cannot see into a step."""

    @staticmethod
    def forward(
        ctx: Any, runner: Runner, opaque: bool, u0: Tensor, *values: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        states = u0.new_empty(len(u0), 1 + runner.steps, u0.shape[1])
        failed, outside = runner.run(u0, states, 1)
        ctx.runner = runner
        small = runner.loop is not None and runner.flow.space.full <= MOST_TANGENTS
        ctx.by_tangents = opaque or small
        ctx.save_for_backward(states, *values)
        ctx.mark_non_differentiable(failed, outside)
        return states, failed, outside

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, wanted: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        runner, (states, *values) = ctx.runner, ctx.saved_tensors
        d, pulls = states.shape[2], states.new_zeros(runner.steps, len(states), len(values))
        # A state that has turned NaN has no gradient, and so spoils no parameter that is shared.
        wanted = wanted.masked_fill(states.isnan(), 0)
        adjoint = wanted[:, -1]
        for step, starts, jacobian in _backwards(runner, states, ctx.by_tangents):
            if jacobian is None:
                with torch.enable_grad():
                    rows = starts[:, None].clone().requires_grad_()
                    after = runner.flow.advance(rows)[:, 0, :d]
                pulled = torch.autograd.grad(after, rows, adjoint)[0][:, 0]
            else:
                pulled = (jacobian * adjoint[:, None]).sum(2)
            pulled = torch.where(adjoint.any(1, keepdim=True), pulled, 0)
            adjoint, pulls[step] = pulled[:, :d] + wanted[:, step], pulled[:, d : d + len(values)]
        _notice_growth(states, wanted, adjoint)
        by_value = (pulls[..., i].T.sum_to_size(x.shape).to(x) for i, x in enumerate(values))
        return None, None, adjoint, *by_value
