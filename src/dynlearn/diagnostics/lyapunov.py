"""Lyapunov exponents of any field, with checks on whether they can be trusted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.diagnostics.ensemble import chunks
from dynlearn.diagnostics.lyapunov_checks import Evidence, find_problems, mean_divergence
from dynlearn.errors import UserError, notice
from dynlearn.numerics.fields import Field, as_field, as_states
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.jit import limit_threads
from dynlearn.numerics.tangents import TangentFlow
from dynlearn.progress import bars, silent

BLOCKS = 20  # stretches of the run, whose scatter gives the standard errors
SAMPLED_MEMBERS = 8  # that the checks follow
SAMPLES = 2000


@dataclass(frozen=True)
class LyapunovResult:
    exponents: Tensor  # [batch, k], largest first; NaN for a member that failed
    standard_errors: Tensor  # [batch, k]; cautious, since growth in successive stretches cancels
    mean: Tensor  # [k], over the members that did not fail
    mean_error: Tensor  # [k]
    history: Tensor  # [times, batch, k]: the estimate so far
    times: Tensor
    failed: Tensor  # [batch]
    divergence: float | None  # the mean trace of J, which a full spectrum sums to
    warnings: tuple[str, ...]  # empty if nothing speaks against the result


def _count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, Real) and math.isfinite(value) and value == math.floor(value)
    if (
        isinstance(value, bool)
        or not (whole or isinstance(value, Integral))
        or not least <= value <= most
    ):
        limit = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise UserError(f"{name}={value!r}: use a whole number, {limit}.")
    return int(value)


def _starts(f: Any, field: Field, u0: Any) -> Tensor:
    starts = as_states(u0, "u0").detach()
    starts = starts[None] if starts.ndim == 1 else starts
    if starts.ndim != 2 or not starts.numel() or not starts.isfinite().all():
        raise UserError(f"u0 must be [batch, d] and finite; its shape is {list(starts.shape)}.")
    weight = next(f.parameters(), None) if isinstance(f, torch.nn.Module) else None
    if weight is not None and not (isinstance(f, Field) and isinstance(u0, Tensor)):
        starts = starts.to(weight.device, weight.dtype)
    try:
        values = field(starts.clone())
    except (RuntimeError, IndexError, TypeError) as error:
        raise UserError(
            f"f failed on u0 ({starts.dtype}, {list(starts.shape)}): {error}"
        ) from error
    if not isinstance(values, Tensor) or values.shape != starts.shape:
        raise UserError(f"f must return a tensor of the shape of its input, {list(starts.shape)}.")
    return starts.to(torch.promote_types(starts.dtype, values.dtype))


@torch.no_grad()
def lyapunov_spectrum(
    f: Callable[[Tensor], Tensor],
    u0: Any,
    dt: float = 0.01,
    steps: int = 30_000,
    transient: int = 2_000,
    k: int | None = None,
    *,
    solver: str | None = None,
    substeps: int = 1,
    progress: bool = False,
) -> LyapunovResult:
    """The `k` leading exponents (all by default) from each of the `[batch, d]` states `u0`.

    `f` is any PyTorch function from `[batch, d]` to `[batch, d]`. `steps` of `dt` are counted
    after `transient` more, during which the tangents already evolve. The method is Benettin's,
    and the interval between QR steps is chosen as the run goes. Doubts are raised as warnings.
    """
    field = as_field(f)
    if isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
        raise UserError(f"dt={dt!r}: use a positive, finite number.")
    steps, transient = _count("steps", steps, 1), _count("transient", transient, 0)
    integrator = Integrator(solver or field.solver, float(dt), _count("substeps", substeps, 1))
    starts = _starts(f, field, u0)
    d = starts.shape[1]
    k = d if k is None else _count("k", k, 1, d)
    lengths = [len(part) for part in np.array_split(range(steps), min(BLOCKS, steps))]
    stride = max(steps * min(len(starts), SAMPLED_MEMBERS) // SAMPLES, 1)
    growth, samples, moments = [], [], []
    report = bars if progress else silent
    with limit_threads(1), report("Lyapunov spectrum", transient + steps) as tick:
        flow = TangentFlow(field, starts, integrator, k)
        for _ in chunks(flow, transient, tick):
            pass
        for length in lengths:
            total = torch.zeros(len(starts), k, dtype=torch.float64)
            for done, states, gained in chunks(flow, length, tick):
                total += gained.cpu()
                samples.append(states[-done % stride :: stride, :SAMPLED_MEMBERS].copy())
            growth.append(total)
            moments.append(flow.z[:SAMPLED_MEMBERS].clone())
        finite = torch.stack(growth).sum(0).isfinite().all(1)
        failed = ~(flow.z[:, 0].isfinite().all(1).cpu() & finite)
        if failed.all():
            raise UserError(
                f"Every rollout turned NaN or infinite. Use a smaller step than dt={dt}, start "
                "nearer the attractor, and check that f is finite there."
            )
        visited = torch.from_numpy(np.concatenate(samples))[:, ~failed[:SAMPLED_MEMBERS]]
        divergence = mean_divergence(field, visited.to(starts.device)) if k == d else None
        durations = torch.tensor(lengths, dtype=torch.float64) * dt
        stretches = torch.stack(growth).masked_fill(failed[:, None], torch.nan)
        result = _summarise(stretches, durations, failed)
        evidence = Evidence(
            field=field,
            rates=(stretches / durations[:, None, None])[:, ~failed],
            mean=result.mean,
            mean_error=result.mean_error,
            visited=visited.to(starts.device),
            failed=int(failed.sum()),
            step_error=_step_error(flow, integrator, torch.cat(moments)).nanmean(0).cpu(),
            unresolved=flow.fastest_spread > 0.9 * flow.digits,
            divergence=divergence,
        )
        problems = find_problems(evidence)
    for problem in problems:
        notice(problem)
    return replace(result, divergence=divergence and divergence[0], warnings=tuple(problems))


def _step_error(flow: TangentFlow, integrator: Integrator, z: Tensor) -> Tensor:
    """How much each exponent would change, from these states and tangents, with half the step."""
    finer = replace(integrator, substeps=2 * integrator.substeps)
    coarse, fine = (flow.orthonormalise(x.advance(flow.field, z)) for x in (integrator, finer))
    return (coarse - fine) / integrator.dt


def _summarise(growth: Tensor, durations: Tensor, failed: Tensor) -> LyapunovResult:
    times = durations.cumsum(0)
    order = growth.sum(0).argsort(dim=1, descending=True).expand_as(growth)
    growth = growth.gather(2, order)
    history = growth.cumsum(0) / times[:, None, None]
    rates, good = growth / durations[:, None, None], history[-1, ~failed]
    errors = rates.std(0) / len(rates) ** 0.5 if len(rates) > 1 else history[-1] * torch.nan
    if len(good) >= 8:
        mean_error = good.std(0) / len(good) ** 0.5
    else:
        mean_error = errors[~failed].square().sum(0).sqrt() / len(good)
    return LyapunovResult(
        history[-1], errors, good.mean(0), mean_error, history, times, failed, None, ()
    )
