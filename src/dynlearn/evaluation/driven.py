"""The verdict on a model of measurements that is driven, by measured inputs or by its own noise.

Left alone, such a model need not resemble the data. It is therefore run under the record's inputs,
or with its noise, and that run's statistics are compared with the record's.
"""

from typing import Any

import numpy as np
import torch

from dynlearn.diagnostics.climate import BLOCKS, compare_climates
from dynlearn.evaluation.advice import for_data
from dynlearn.evaluation.checks import CLOSE, DATA_FORECAST, FAIL, OPEN, PASS
from dynlearn.evaluation.closure_verdict import FEWEST_TIMES, TOLERANCES, add_gap
from dynlearn.evaluation.context import WATCHED, Context
from dynlearn.evaluation.results import Results
from dynlearn.measurements.long_run import memory_of
from dynlearn.measurements.noise import estimate_noise
from dynlearn.measurements.paths import forecast_errors, long_orbits, newest, predicted_columns
from dynlearn.measurements.series import some_runs
from dynlearn.numerics.noise import Draws
from dynlearn.numerics.schedule import Schedule
from dynlearn.numerics.tangents import Orbits

STATISTICS = ("w1", "joint", "spectrum", "autocorrelation")
MEMORIES, FEWEST_STEPS = 200, 2000  # the length of a long run
FAR = 2  # times the data's range, from its middle: a rollout beyond that has left them
NEAR_THE_NOISE = 2  # noise levels by which a run under the held-out inputs may miss
FORECASTS = 400
SHOWN_MEMORIES, FEWEST_SHOWN = 50, 200  # of a run, in the report


def measure(context: Context, results: Results) -> None:
    """Add the long run's statistics and exponents, and what is known of the model's drive."""
    run, flow, noise = context.run, context.learned_flow, context.model.noise
    heldout = run.rows(run.validation)
    pieces = run.rows(run.training) + heldout
    own = [x[:, : predicted_columns(flow, x.shape[1])] for x in pieces]
    results.add("reference/", recorded=True, measured=False)
    results.add("noise/", kind="none" if noise is None else noise.kind)
    if noise is not None:
        size = np.sqrt(np.mean(noise.size(np.concatenate(own)) ** 2, 0))
        results.add("noise/", size=size.tolist(), memory=noise.memory.tolist())
        results.add("noise/", diffusion=(size * flow.dt**0.5).tolist())
    if "rollouts" not in context.settings.diagnostics:
        return
    memory, total = memory_of(own), sum(map(len, own))
    length = min(max(map(len, own)), total // BLOCKS)
    true = np.stack([x[i - length : i] for x in own for i in range(length, len(x) + 1, length)])
    ours = _long_runs(context, results, pieces, max(MEMORIES * memory, FEWEST_STEPS, length))
    failed = ~(abs(ours - true.mean((0, 1))) < FAR * np.ptp(true, axis=(0, 1))).all((1, 2))
    results.add("lyapunov/", rollouts=len(failed), outliers=failed.sum())
    results.add("failures/", total=failed.sum())
    results.add("closure/", correlation_times=total / memory)
    if noise is None:
        blur = estimate_noise(own)
        ours = ours + blur * np.random.default_rng(0).standard_normal(ours.shape)
        _add_forecasts(context, results, heldout, memory, blur)
    else:
        measured = max(heldout, key=len)[: _shown(memory)]
        results.add("driven/", measured=measured, learned=ours[failed.argmax(), : len(measured)])
    if not failed.all():
        climate = compare_climates(true, ours[~failed], lattice=False)
        results.add("closure/", edges=climate.edges)
        for name in STATISTICS:
            add_gap(results, name, getattr(climate, name))


def _shown(memory: int) -> int:
    return max(SHOWN_MEMORIES * memory, FEWEST_SHOWN)


def _long_runs(
    context: Context, results: Results, pieces: list[np.ndarray], steps: int
) -> np.ndarray:
    """`[members, steps, columns]`. Their exponents say how two states part under the same drive."""
    model, flow, transient = context.model, context.learned_flow, steps // 5
    count = min(context.settings.exponents, model.dim)
    orbits = long_orbits(flow, pieces, WATCHED, transient + steps, count)
    if model.noise is not None:
        starts = orbits.z[:, 0]
        schedule = Schedule([], None, 0.0, flow.dt, Draws(model.noise, 0, len(starts)))
        starts = torch.cat([starts, schedule.over(0, 1, starts)[:, 0]], 1)
        orbits = Orbits(model.driven().flow(flow.integrator), starts, count, schedule=schedule)
    with context.workers.progress("The model's long run", transient + steps) as tick:
        orbits.run(transient, transient)
        states, growth = orbits.run(steps)
        tick(transient + steps)
    rates = growth.numpy() / (steps * flow.dt)
    if len(rates := rates[np.isfinite(rates).all(1)]) > 1:
        errors = rates.std(0, ddof=1) / len(rates) ** 0.5
        results.add("lyapunov/", learned=rates.mean(0).tolist(), learned_se=errors.tolist())
    return states.numpy()[..., newest(flow, pieces[0].shape[1])].swapaxes(0, 1)


def _add_forecasts(
    context: Context, results: Results, heldout: list[np.ndarray], memory: int, noise: np.ndarray
) -> None:
    """Forecast held-out rows from their inputs: for half a correlation time, and to their end."""
    flow, lead, own = context.learned_flow, context.run.settings.system.delays or 1, len(noise)
    longest = max(heldout, key=len)
    spread = context.run.scale[newest(flow, longest.shape[1])].numpy()
    runs = some_runs(heldout, min(lead + -(-memory // 2), len(longest)), FORECASTS)
    moves = (runs[:, -1] - runs[:, lead - 1])[:, :own]
    errors = forecast_errors(flow, runs)[:, -1]
    results.add(
        "forecast/", short_error=np.linalg.norm(errors / spread) / np.linalg.norm(moves / spread)
    )
    errors = forecast_errors(flow, longest[None])[0]
    sizes = np.sqrt(np.mean(errors**2, 0))
    limits = np.clip(NEAR_THE_NOISE * noise / spread, CLOSE, DATA_FORECAST)
    worst = int(np.argmax(sizes / spread / limits))
    results.add("driven/", error=(sizes / spread)[worst], error_limit=limits[worst])
    results.add("driven/", error_over_noise=(sizes / noise).max())
    shown, measured = _shown(memory), longest[lead:]
    results.add("driven/", measured=measured[:shown], learned=(measured[:, :own] + errors)[:shown])


def driven_verdict(metrics: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """As `reach_verdict`, from the `metrics` that `measure` gave a run with this `config`."""
    if (total := metrics["lyapunov/rollouts"]) is None:
        text = "No rollouts were evaluated."
        return {"outcome": "unknown", "regime": None, "text": text, "checks": [], "advice": None}
    lost, noisy = metrics["failures/total"], metrics["noise/kind"] != "none"
    # If two states come together under the same inputs, those determine the whole run.
    follows = not noisy and (metrics["lyapunov/learned"] or [0])[0] < 0
    tests: list[tuple[Any, ...]] = [("failed rollouts", lost, 0)]
    for key in (x for x in STATISTICS if f"closure/{x}" in metrics):
        tests.append((TOLERANCES[key][0], *(metrics[f"closure/{key}{x}"] for x in ("", "_limit"))))
    if not noisy:
        tests.append(("error of short forecasts", metrics["forecast/short_error"], DATA_FORECAST))
    if follows:
        name = "error of a run under the held-out inputs"
        tests.append((name, metrics["driven/error"], metrics["driven/error_limit"]))
    checks = [
        {"name": name, "value": x, "limit": most}
        | {"result": PASS if x is not None and most is not None and x <= most else FAIL}
        for name, x, most in tests
    ]
    failed = "; ".join(
        f"the {x['name']} is {x['value'] or np.nan:.2g}, and its limit {x['limit'] or np.nan:.2g}"
        for x in checks[1:]
        if x["result"] == FAIL
    )
    times, drive = metrics["closure/correlation_times"], "its noise" if noisy else "the inputs"
    enough = follows or times >= FEWEST_TIMES
    if not follows:
        length = {"name": "correlation times, at least", "value": times, "limit": FEWEST_TIMES}
        checks.append(length | {"result": PASS if enough else OPEN})
    advice: str | None = for_data(metrics, config)
    if lost:
        outcome, text = "lost", f"Warning: under {drive}, {lost} of {total} rollouts left the data."
    elif failed:
        outcome, text = "differs", f"Warning: no rollout failed outright, but {failed}."
    elif not enough:
        outcome = "unknown"
        text = f"There is too little evidence for a verdict: {times:.0f} correlation times."
    else:
        outcome, advice = "kept", None
        text = f"Under {drive}, the model kept the statistics of the data in {total} rollouts."
    if follows and metrics["driven/error"] is not None:
        text += (
            f" From the held-out inputs alone, it follows the held-out rows to within "
            f"{metrics['driven/error']:.1%} of their spread."
        )
    text += " The exponents say how two states part under the same drive."
    text += f" {advice}" if advice else ""
    return {"outcome": outcome, "regime": None, "text": text, "checks": checks, "advice": advice}
