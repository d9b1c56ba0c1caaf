"""Lyapunov exponents of any field, with checks on whether they can be trusted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.analysis.frame import Frame
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_field, as_states
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.given import positive_number, whole_number
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.noise import Draws, checked_seed
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.schedule import Schedule
from dynlearn.dynamics.tangents import Orbits
from dynlearn.dynamics.time_series.agreement import FEWEST_ROLLOUTS
from dynlearn.errors import UserError, notice
from dynlearn.evaluation.statistics.ensemble import chunks
from dynlearn.evaluation.statistics.lyapunov_checks import Evidence, find_problems, volume_growth
from dynlearn.evaluation.statistics.orbit_checks import ERASED, with_orbit_problems
from dynlearn.progress import bars, silent
from dynlearn.systems.base import System
from dynlearn.systems.registry import make_system
from dynlearn.systems.simulators.signature import TIME_NAMES, parameter_names

ERROR_STRETCHES = 20  # of the run, whose scatter gives the standard errors
SAMPLED_MEMBERS = 8  # that the checks follow
SAMPLES = 2000
USUAL_STEP = 0.01  # of a built-in system, or of a field that has no step of its own
TOO_FAST = 50  # times the slowest time scale in one step: no solver would get through the run


@dataclass(frozen=True)
class LyapunovResult:
    exponents: Tensor  # [batch, k], largest first; NaN for a member that failed; may be −∞
    standard_errors: Tensor  # [batch, k]; cautious, since growth in successive stretches cancels
    mean: Tensor  # [k], over the members that did not fail
    mean_error: Tensor  # [k]
    history: Tensor  # [times, batch, k]: the estimate so far
    times: Tensor
    failed: Tensor  # [batch]
    divergence: float | None  # the mean trace of J, which a full spectrum sums to
    warnings: tuple[str, ...]  # empty if nothing speaks against the result


def _plain_starts(f: Callable[[Tensor], Tensor], starts: Tensor) -> Tensor:
    """Try a user's function at the starts, and return them in the precision of its values."""
    try:
        values = f(starts.clone())
    except (RuntimeError, IndexError, TypeError) as error:
        given = f"{starts.dtype}, {list(starts.shape)}"
        raise UserError(f"f failed on u0 ({given}): {error}") from error
    if not isinstance(values, Tensor) or values.shape != starts.shape:
        raise UserError(f"f must return a tensor of the shape of its input, {list(starts.shape)}.")
    return starts.to(torch.promote_types(starts.dtype, values.dtype))


def _require_a_slow_direction(field: Dynamics, starts: Tensor) -> None:
    """A stiff system has one. Without it, the usual step holds countless oscillations."""
    d = field.space.dim
    jacobians = field.derivatives(starts[:SAMPLED_MEMBERS].double(), 1)[0][:, :d, :d]
    slowest = float(torch.linalg.eigvals(jacobians.cpu().nan_to_num(0, 0, 0)).abs().min())
    if slowest * USUAL_STEP > TOO_FAST:
        raise UserError(
            f"dt is missing, and the usual {USUAL_STEP} is far too long: the slowest rate at u0 is "
            f"{slowest:.2g}. Give a step in the system's own time, as dt={0.1 / slowest:.0e}."
        )


def _flow(f: Any, u0: Any, dt: Any, solver: str | None, substeps: int) -> tuple[Flow, Tensor]:
    """Turn whatever the user passed into a flow and its full start states."""
    field, starts = as_field(f), as_states(u0, "u0").detach()
    starts = starts[None] if starts.ndim == 1 else starts
    if starts.ndim != 2 or not starts.numel() or not starts.isfinite().all():
        raise UserError(f"u0 must be [batch, d] and finite; its shape is {list(starts.shape)}.")
    if field is not f and set(parameter_names(f)[:2]) & set(TIME_NAMES):
        field = make_system("custom", field=f, u0=starts[0])
    weight = next(f.parameters(), None) if isinstance(f, torch.nn.Module) else None
    if weight is not None:
        keeps_precision = field is f and isinstance(u0, Tensor)
        starts = starts.to(weight.device, starts.dtype if keeps_precision else weight.dtype)
    dt = None if dt is None else positive_number("dt", dt)
    integrator = Integrator(solver or field.solver, dt or USUAL_STEP, substeps)
    if not isinstance(field, Dynamics):
        return Flow.plain(field, integrator, starts.shape[1]), _plain_starts(field, starts)
    starts = field.full_states(starts, 0.0)
    if field.stepping.discrete:
        integrator = replace(integrator, dt=dt or positive_number("dt", field.dt))
        if field.is_map or (solver is None and substeps == 1):
            return field.flow(integrator), starts
    built_in = isinstance(field, System) and not field.user_defined
    if dt is None and field.dt is not None and not built_in:
        if solver is None and substeps == 1:
            return field.flow_over(None, starts), starts
        integrator = replace(integrator, dt=field.dt)
    if not solver and field.needs_implicit_solver(integrator.h, starts):
        if dt is None and field.dt is None:
            _require_a_slow_direction(field, starts)
        return field.flow_over(integrator.dt, starts), starts
    return Flow(field, integrator, field.space), starts


def _with_memory_and_noise(
    flow: Flow, starts: Tensor, seed: int, noise: bool
) -> tuple[Flow, Tensor, Schedule | None]:
    """The flow and the full starts of all that a model carries along, and what drives them."""
    model = flow.field
    drawn = checked_seed(model.noise if isinstance(model, Dynamics) else None, seed, noise)
    if not isinstance(model, Dynamics):
        return flow, starts, None
    core, starts = model.unfolded(starts, drawn)
    if drawn is None or core.noise is None:
        return flow if core is model else Flow(core, flow.integrator, core.space), starts, None
    if not math.isclose(flow.dt, core.dt or 0):
        raise UserError(
            f"dt={flow.dt:g}: the model's noise is held over steps of {core.dt:g}. Leave dt out, "
            "or use noise=False."
        )
    driven, draws = core.driven(), Draws(core.noise, drawn, len(starts))
    values = starts[:, core.space.varied].T[..., None].unbind()
    schedule = Schedule(values, core.space.period, 0.0, flow.dt, draws)
    starts = torch.cat([starts[:, : core.dim], schedule.over(0, 1, starts)[:, 0]], 1)
    return Flow(driven, flow.integrator, driven.space), starts, schedule


@torch.no_grad()
def lyapunov_spectrum(
    f: Callable[[Tensor], Tensor],
    u0: Any,
    dt: float | None = None,
    steps: int = 30_000,
    transient: int = 2_000,
    k: int | None = None,
    *,
    solver: str | None = None,
    substeps: int = 1,
    progress: bool = False,
    seed: int = 0,
    noise: bool = True,
) -> LyapunovResult:
    """The leading Lyapunov exponents, by Benettin's method. Doubts are raised as warnings.

    Tangents do not see a jump, so a field with one gets wrong exponents. The tent map and the
    doubling map lose a bit at each step, and get those of the cycle on which rounding lands. A
    superstable orbit or a hard reset gives −∞. A warning names each of these cases.

    Args:
        f: A model or a system, or any PyTorch function from `[batch, d]` to `[batch, d]`. A forced
            one starts at t = 0.
        u0: Start states, `[batch, d]` or `[d]`. Those of a reduced model may be shaped.
        dt: The step. By default a model's own, or the one that your system was given; else 0.01.
        steps: How many steps are measured.
        transient: Steps before those, during which the tangents already evolve.
        k: How many exponents; by default d, or the number of a reduced model's modes.
        solver: A field's solver; by default its own, or Tsit5. A stiff black box gets LSODA.
        substeps: Solver steps in one `dt`.
        progress: Whether to show a bar.
        seed: Of a model's noise. The tangents follow the noisy paths, and so the exponents say how
            two states part under the same noise.
        noise: False leaves the model's noise out.

    Returns:
        The exponents `[batch, k]`, per unit of time, with their errors and any warnings.

    Raises:
        UserError: For a bad argument, or if every rollout turns NaN or infinite.
    """
    steps, transient = whole_number("steps", steps, 1), whole_number("transient", transient, 0)
    if isinstance(f, ReducedModel):
        frame = Frame.of(f, u0)
        f, u0 = frame.model, frame.starts
    flow, starts = _flow(f, u0, dt, solver, whole_number("substeps", substeps, 1))
    shown = flow.space.dim
    flow, starts, schedule = _with_memory_and_noise(flow, starts, seed, noise)
    d, dt = flow.space.dim, flow.dt
    k = shown if k is None else whole_number("k", k, 1, d)
    lengths = [len(part) for part in np.array_split(range(steps), min(ERROR_STRETCHES, steps))]
    stride = max(steps * min(len(starts), SAMPLED_MEMBERS) // SAMPLES, 1)
    growth, samples, moments = [], [], []
    report = bars if progress else silent
    with limit_threads(1), report("Lyapunov spectrum", transient + steps) as tick:
        orbits = Orbits(flow, starts, k, schedule=schedule)
        for _ in chunks(orbits, transient, tick):
            pass
        erased_early, chance = bool(orbits.erased.any()), np.random.default_rng(0)
        orbits.erased[:] = False
        for length in lengths:
            total = torch.zeros(len(starts), k, dtype=torch.float64)
            for _, states, gained in chunks(orbits, length, tick):
                total += gained.cpu()
                # Evenly spaced samples could meet a periodic orbit at one phase alone.
                samples.append(states[chance.random(len(states)) * stride < 1, :SAMPLED_MEMBERS])
            growth.append(total)
            moments.append(orbits.z[:SAMPLED_MEMBERS].clone())
        finite = torch.stack(growth).sum(0).isfinite().all(1)
        failed = ~(orbits.z[:, 0].isfinite().all(1).cpu() & finite)
        if failed.all():
            shorter = f"Use a smaller step than dt={dt}, start"
            remedy = "Start" if flow.integrator.is_map else shorter
            raise UserError(
                f"Every rollout turned NaN or infinite. {remedy} nearer the attractor, and check "
                "that f is finite there."
            )
        visited = torch.from_numpy(np.concatenate(samples))[:, ~failed[:SAMPLED_MEMBERS]]
        visited = visited.to(starts.device)
        erased = orbits.erased.cpu() & ~failed[:, None]
        divergence = volume_growth(flow, visited) if k == d and not erased.any() else None
        durations = torch.tensor(lengths, dtype=torch.float64) * dt
        stretches = torch.stack(growth).masked_fill(failed[:, None], torch.nan)
        result = _summarise(stretches.masked_fill(erased, -torch.inf), durations, failed)
        # The checks are of the exponents that are finite.
        count = int(result.mean.isfinite().sum())
        kept = erased.sum(0).argsort(stable=True)[:count]
        evidence = Evidence(
            field=flow.field,
            space=flow.space,
            rates=(stretches / durations[:, None, None])[:, ~failed][..., kept],
            mean=result.mean[:count],
            mean_error=result.mean_error[:count],
            visited=visited,
            failed=int(failed.sum()),
            step_error=_step_error(orbits, torch.cat(moments)).nanmean(0).cpu()[kept],
            unresolved=orbits.fastest_spread > 0.9 * orbits.digits
            and not (erased_early or erased.any()),
            divergence=divergence,
        )
        problems = find_problems(evidence) if count else []
        if count and schedule is None:
            problems = with_orbit_problems(problems, evidence, flow, starts[~failed], steps * dt)
        problems += [ERASED] * (count < k)
    for problem in problems:
        notice(problem)
    return replace(result, divergence=divergence and divergence[0], warnings=tuple(problems))


def _step_error(orbits: Orbits, z: Tensor) -> Tensor:
    """How much each exponent would change, from these states and tangents, with half the step."""
    flow = orbits.flow
    coarse, fine = (orbits.orthonormalise(x.advance(z)) for x in (flow, flow.refined()))
    return (coarse - fine) / flow.dt


def _summarise(growth: Tensor, durations: Tensor, failed: Tensor) -> LyapunovResult:
    times = durations.cumsum(0)
    order = growth.sum(0).argsort(dim=1, descending=True).expand_as(growth)
    growth = growth.gather(2, order)
    history = growth.cumsum(0) / times[:, None, None]
    rates, good = growth / durations[:, None, None], history[-1, ~failed]
    errors = rates.std(0) / len(rates) ** 0.5 if len(rates) > 1 else history[-1] * torch.nan
    if len(good) >= FEWEST_ROLLOUTS:
        mean_error = good.std(0) / len(good) ** 0.5
    else:
        mean_error = errors[~failed].square().sum(0).sqrt() / len(good)
    errors = errors.masked_fill(history[-1].isneginf(), 0)
    mean_error = mean_error.masked_fill(good.mean(0).isneginf(), 0)
    return LyapunovResult(
        history[-1], errors, good.mean(0), mean_error, history, times, failed, None, ()
    )
