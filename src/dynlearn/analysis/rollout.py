"""Ensembles of a model or a system, in the user's own coordinates."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.analysis.adjoint import Differentiable
from dynlearn.analysis.runner import Runner
from dynlearn.analysis.start_time import start_time
from dynlearn.config.sizes import usable_memory
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_states
from dynlearn.dynamics.given import whole_number
from dynlearn.dynamics.labels import as_dataset, time_of
from dynlearn.dynamics.noise import Draws, checked_seed, steps_of_noise
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.schedule import Schedule
from dynlearn.dynamics.shaped import flattened
from dynlearn.errors import UserError
from dynlearn.systems.base import System

MOST_STEPS = 10**18


class _Results(NamedTuple):
    states: Tensor  # [batch, steps // every + 1, d], starting with u0
    times: Tensor  # [steps // every + 1], in float64
    failed: Tensor  # [batch]: the member stopped being finite, and is NaN from then on
    outside: Tensor  # [batch]: at some step it was beyond the region that was learned


class Rollout(_Results):
    """What `rollout` returns: the `states`, their `times`, and the flags `failed` and `outside`."""

    _describe: Callable[[np.ndarray, np.ndarray], Any] | None = None

    def _of(self, model: Dynamics, states: Tensor) -> "Rollout":
        """With these `states` in the place of its own, and a `model`'s names for them."""
        found = self._replace(states=states)
        found._describe = partial(as_dataset, model.labels, model.space, model.dt)
        return found

    def to_xarray(self) -> Any:
        """The states as an xarray `Dataset`, along `member` and `time`.

        A model of data gives it their names, coordinates and dates.
        """
        states, times = (x.detach().cpu().numpy() for x in (self.states, self.times))
        return (self._describe or partial(as_dataset, None, None, None))(states, times)


def rollout(
    model: Dynamics,
    u0: Any,
    steps: int,
    dt: float | None = None,
    every: int = 1,
    t0: Any = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    noise: bool = True,
) -> Rollout:
    """Advance an ensemble, on up to `torch.get_num_threads()` threads. Angles are not wrapped.

    The states are differentiable, once, in `u0` and `parameters` if those require gradients. Every
    step's state is then held until the backward pass. The model's weights count as constants.

    Args:
        model: What `fit`, `load` or `make_system` returns.
        u0: Start states, `[batch, d]`, or `[d]` for a batch of one. Their precision is that of the
            work. A start that is not finite counts as a failed member. On a grid the states may
            be shaped, and the result then is too. So may those of a reduced model, whose first
            state is what its modes hold of `u0`. A model of data also takes xarray objects.
        steps: How many steps to take.
        dt: The step's length; by default the run's `system.dt`. A map takes its multiples.
        every: Keep each `every`-th state.
        t0: The time of `u0`. For a model of dated rows it may be a date, as "2005-01". By default
            it is zero, or the time that an xarray object is at.
        parameters: For each varied parameter a number, `[batch]` values, or `[batch, steps]` values
            that each hold for one step. By default, the value that the model was loaded with.
        seed: Of the model's noise, if it has any. A member's noise depends on the seed and on its
            place in the batch alone, and so not on the threads. `dt` must then be a whole
            multiple of the model's own.
        noise: False leaves the model's noise out.

    Returns:
        The states `[batch, steps // every + 1, d]`, their times, and two `[batch]` flags, which
        look at every step. `outside` is false where no region is known, as for a system.

    Raises:
        UserError: For a bad argument, or if the states to be kept cannot fit in memory.
    """
    if not isinstance(model, Dynamics):
        raise UserError(
            f"rollout takes what fit, load or make_system returns, not a {type(model).__name__}."
        )
    steps = whole_number("steps", steps, 0, MOST_STEPS)
    every = whole_number("every", every, 1, MOST_STEPS)
    t0 = start_time(model, time_of(u0) if t0 is None else t0)
    if model.labels is not None and hasattr(u0, "coords"):
        u0 = model.labels.states_of(u0)
    if isinstance(model, ReducedModel):
        u0, restored = flattened(model.modes, u0)
        _require_memory(whole := _starts(model, u0), steps, every, False)
        given = steps, dt, every, t0, parameters
        found = rollout(model.reduced, model.modes.encode(whole), *given, seed=seed, noise=noise)
        return found._of(model, restored(model.modes.decode(found.states)))
    seed = checked_seed(model.noise, seed, noise)
    u0, restored = flattened(model.space.grid, u0)
    starts = _starts(model, u0)
    values = parameter_values(model, {} if parameters is None else parameters, len(starts), steps)
    held = 1 if seed is None else steps_of_noise(model.dt, dt)  # the model's steps in one of these
    values = [x if x.shape[1] == 1 else x.repeat_interleave(held, 1) for x in values]
    core, starts = model.unfolded(starts, seed)
    found = advanced(
        core, starts, held * steps, dt if seed is None else None, held * every, t0, values, seed
    )
    return found._of(model, restored(found.states[..., -model.dim :].contiguous()))


def advanced(
    model: Dynamics,
    starts: Tensor,
    steps: int,
    dt: float | None = None,
    every: int = 1,
    t0: float | Tensor = 0.0,
    values: Sequence[Tensor] = (),
    seed: int | None = None,
) -> Rollout:
    """`rollout` after its checks.

    `starts` hold any memory, and `t0` may be each member's own, `[batch, 1]`. `values` has each
    varied parameter as `[batch, 1]` or `[batch, steps]`. With no `seed` there is no noise.
    """
    gradients = torch.is_grad_enabled() and any(x.requires_grad for x in (starts, *values))
    _require_memory(starts, steps, every, gradients)
    t0, draws = t0 if isinstance(t0, Tensor) else float(t0), None
    if seed is not None and model.noise is not None:
        draws = Draws(model.noise, seed, len(starts), ahead=steps if gradients else 1)
        model = model.driven()
    schedule = Schedule(values, model.space.period, t0, 0, draws)
    full = torch.cat([starts.detach(), schedule.over(0, 1, starts)[:, 0]], 1)
    finite = full[full.isfinite().all(1)]
    flow = model.flow_over(dt, finite if len(finite) else full.nan_to_num(0, 0, 0))
    loop = model.loop(full.numpy().dtype, flow.dt) if starts.is_cpu else None
    runner = Runner(flow, loop, replace(schedule, dt=flow.dt), steps, _region(model, starts))
    with model.unrecorded() if isinstance(model, System) else nullcontext():
        if gradients:
            simulator = model.simulator if isinstance(model, System) else None
            boxed = simulator is not None and not simulator.differentiable
            opaque = boxed or flow.integrator.implicit
            states, failed, outside = Differentiable.apply(runner, opaque, starts, *values)
            states = states[:, ::every].contiguous()
        else:
            states = _room(starts, steps // every + 1)
            failed, outside = runner.run(starts, states, every)
    moments = torch.arange(0, steps + 1, every, dtype=torch.float64, device=starts.device)
    return Rollout(states, moments.mul_(flow.dt) + t0, failed, outside)


def _starts(model: Dynamics, u0: Any) -> Tensor:
    starts = as_states(u0, "u0")
    if starts.ndim not in (1, 2) or starts.shape[-1] != model.dim or not starts.numel():
        raise UserError(
            f"u0 has shape {list(starts.shape)}. Give one or more states, as [batch, {model.dim}]."
        )
    weight = next(model.parameters(), starts)
    return torch.atleast_2d(starts).to(weight.device)


def parameter_values(model: Dynamics, given: Any, batch: int, steps: int) -> list[Tensor]:
    """A `model`'s varied parameters from the `given` ones, as `[batch, 1]` or `[batch, steps]`."""
    ranges, found = model.space.parameters, []
    if not isinstance(given, Mapping):
        raise UserError(f"parameters={given!r:.60}: map names to values, as {{'rho': 28}}.")
    if unknown := [name for name in given if name not in ranges]:
        raise UserError(
            f"parameters names {unknown[0]!r}, which is not varied here. Parameters that are: "
            f"{', '.join(ranges) or 'none; train with system.vary'}."
        )
    for name, ends in ranges.items():
        if name not in given and name not in model.fixed:
            raise UserError(
                f"{name} is varied, and has no value here. Give one, as "
                f"parameters={{{name!r}: {sum(ends) / 2:g}}}."
            )
        values = as_states(given[name] if name in given else model.fixed[name], name)
        if values.shape not in ((), (batch,), (batch, steps)):
            raise UserError(
                f"{name} has shape {list(values.shape)}. Give a number, a value for each member, "
                f"[{batch}], or one for each member and step, [{batch}, {steps}]."
            )
        if not values.numel():  # there are no steps
            values = values.new_tensor(ends[0])
        least, most = float(values.detach().amin()), float(values.detach().amax())
        if not math.isfinite(least) or not math.isfinite(most):
            raise UserError(f"{name} holds NaN or infinity. Give finite values.")
        model.space.notice_beyond(name, least, most)
        found.append(values if values.ndim == 2 else values.expand(batch)[:, None])
    return found


def _region(model: Dynamics, like: Tensor) -> Tensor | None:
    if model.region is None:
        return None
    region, angles = model.region.to(like, copy=True), list(model.space.angles)
    region[0, angles], region[1, angles] = -math.inf, math.inf
    return region


def _require_memory(starts: Tensor, steps: int, every: int, gradients: bool) -> None:
    each = starts.numel() * starts.element_size() + 8  # a moment's states, and its time
    needed = each * (3 * (steps + 1) if gradients else steps // every + 1)
    if needed < 1e8:
        return
    memory = torch.cuda.mem_get_info(starts.device)[1] if starts.is_cuda else usable_memory()
    if needed <= memory:
        return
    remedy = (
        "Gradients need the state of each step, whatever every is: take fewer steps or members."
        if gradients
        else f"Keep fewer, as with every={math.ceil(min(4 * each * steps / memory, steps))}."
    )
    raise UserError(
        f"{len(starts):,} members over {steps:,} steps with every={every} need "
        f"{needed / 1e9:,.1f} GB, and there are {memory / 1e9:,.1f} GB. {remedy}"
    )


def _room(starts: Tensor, moments: int) -> Tensor:
    shape = (len(starts), moments, starts.shape[1])
    if not starts.is_cpu:
        return starts.new_empty(shape)
    # NumPy asks for huge pages, which spares a large ensemble most of its page faults.
    return torch.from_numpy(np.empty(shape, starts.detach().numpy().dtype))
