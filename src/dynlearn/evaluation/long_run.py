"""A model's long run beside its reference: which rollouts fail, and every statistic's gap."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.noise import Draws
from dynlearn.dynamics.schedule import Schedule
from dynlearn.dynamics.time_series.climate import Gap
from dynlearn.dynamics.time_series.means import mean, standard_error
from dynlearn.errors import UserError
from dynlearn.evaluation.context import WATCHED, Context
from dynlearn.evaluation.fields import picture
from dynlearn.evaluation.grading import FEWEST_SAMPLES
from dynlearn.evaluation.reference import learned_from, settled_samples
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.blocks import cut
from dynlearn.evaluation.statistics.climate_statistics import BINS, STATISTICS, Spectrum, Statistic
from dynlearn.evaluation.statistics.ensemble import (
    WINDOWS,
    Ensemble,
    RolloutPlan,
    observed_ensemble,
    roll_ensemble,
    thinned,
)
from dynlearn.evaluation.statistics.failures import KINDS, Failures, Limits, Tolerances, classify
from dynlearn.systems.simulators.code import describe

MOST_NUMBERS = 20_000_000  # of the states of all rollouts, where members are added to catch a trap
SHOWN_MEMORIES, FEWEST_SHOWN = 25, 200  # of one path in the report
# One path shows less of the attractor than an ensemble does, and noise has long tails. A rollout
# that only spreads too widely is left to the statistics.
LENIENT = {"excursion": 5.0, "max_spread": np.inf}


def statistics_for(context: Context) -> dict[str, Statistic]:
    """The registered statistics that apply in this `context`."""
    for name, kind in STATISTICS.items():
        if not (isinstance(kind, type) and issubclass(kind, Statistic)):
            raise UserError(f"STATISTICS[{name!r}] is {kind!r}. Give a subclass of Statistic.")
    built = {name: kind(context.climate) for name, kind in STATISTICS.items()}
    return {name: x for name, x in built.items() if x.applies()}


class _Blocks:
    """Cuts rollouts into blocks as they come, and keeps what each statistic makes of each."""

    def __init__(self, context: Context, statistics: dict[str, Statistic]) -> None:
        self.context, self.statistics = context, statistics
        self.waiting: dict[int, list[ndarray]] = defaultdict(list)
        self.found: dict[tuple[str, int], list[Any]] = defaultdict(list)

    def hear(self, members: ndarray, done: int, states: ndarray) -> None:
        rows = thinned(states[..., self.context.newest], done, self.context.truth.every or 1)
        if self.context.has_inputs:  # the record was seen through the noise of its measurement
            draw = np.random.default_rng([done, members[0]])
            rows = rows + self.context.row_noise * draw.standard_normal(rows.shape)
        for member, x in zip(members.tolist(), rows.swapaxes(0, 1), strict=True):
            self.add(member, x)

    def add(self, member: int, rows: ndarray) -> None:
        waiting, length = self.waiting[member], self.context.climate.length
        waiting.append(rows)
        if sum(map(len, waiting)) < length:
            return
        rows = np.concatenate(waiting)
        waiting[:] = [rows[len(rows) // length * length :].copy()]
        for block in (x for x in cut([rows], length) if np.isfinite(x).all()):
            for name, statistic in self.statistics.items():
                self.found[name, member].append(_of_block(name, statistic, block))

    def gaps(self, kept: ndarray) -> dict[str, Gap]:
        """Of the members that are `kept`, by a mask."""
        members = np.flatnonzero(kept).tolist()
        return {
            name: statistic.compare(np.array([self.found[name, i] for i in members]))
            for name, statistic in self.statistics.items()
            if members
        }


def _of_block(name: str, statistic: Statistic, block: ndarray) -> ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(statistic.of_block(block), float)
    except Exception as error:
        raise UserError(f"The statistic {name} failed on a block.\n{describe(error)}") from None


def _starts(context: Context, members: int) -> tuple[ndarray, ndarray]:
    """Full states from all over the reference, and their rows in its joined runs."""
    has_pasts = context.truth.every == 1 or context.delays == 1
    runs = (context.truth if has_pasts else learned_from(context)).runs
    # With no transient they start when the reference does, so that a drift is no difference.
    share = 1 if context.settings.transient else 1 / 8
    delays, firsts = context.delays, np.cumsum([0, *map(len, runs)])
    usable = [np.arange(int(share * (len(x) - delays + 1))) for x in runs]
    places = np.concatenate([first + x for first, x in zip(firsts, usable, strict=False)])
    places = places[np.arange(members) * len(places) // members]
    which = np.searchsorted(firsts, places, "right") - 1
    rows = [runs[i][place - firsts[i] :][:delays] for i, place in zip(which, places, strict=True)]
    return context.stacked(np.array(rows))[:, 0], places + delays - 1


def _driven(
    context: Context, dynamics: Dynamics, starts: ndarray, places: ndarray, plan: RolloutPlan
) -> tuple[Dynamics, torch.Tensor, RolloutPlan]:
    """The same rollouts, under the model's noise or under the inputs that follow each start."""
    space, full = dynamics.space, context.tensor(starts)
    values = starts[:, None, space.varied]
    if context.has_inputs:
        inputs = np.concatenate(context.truth.runs)[:, context.columns :][
            :, : len(space.parameters)
        ]
        values = inputs[(places[:, None] + np.arange(plan.transient + plan.steps)) % len(inputs)]
    elif dynamics.noise is None:
        return dynamics, full, plan

    def drive(members: ndarray) -> Schedule:
        noise, own = dynamics.noise, torch.from_numpy(values[members])
        draws = None if noise is None else Draws(noise, int(members[0]), len(members))
        t0 = torch.from_numpy(starts[members, -1:]) if space.forced else 0.0
        return Schedule(own.unbind(2), space.period, t0, context.dt, draws)

    extras = drive(np.arange(len(starts))).over(0, 1, full)[:, 0]
    return (
        dynamics.driven(),
        torch.cat([full[:, : space.dim], extras], 1),
        replace(plan, drive=drive),
    )


def _limits(context: Context, plan: RolloutPlan) -> Limits:
    """From the reference's blocks, and from windows no longer than those or than the model's."""
    climate, columns = context.climate, context.climate.probed_columns
    runs = [x[:, columns] for x in context.truth.runs]
    window = plan.steps // (context.truth.every or 1) // WINDOWS + 1
    blocks, windows = (
        [observed_ensemble(x, plan.bounds, context.dt) for x in cut(runs, length)]
        for length in (
            climate.length,
            min(WINDOWS * min(window, climate.length), max(map(len, runs))),
        )
    )
    scale = climate.pooled(np.std)
    tolerances = Tolerances(**LENIENT | context.settings.limits.model_dump(exclude_none=True))
    limits = Limits.derived(blocks, plan.bounds, scale, plan.steps * context.dt, tolerances)
    limits = limits.along_the_way(windows, np.empty(0), scale, tolerances)
    # Over a few rows, any rollout may seem to have come to rest.
    least = limits.window_min_std if window >= FEWEST_SAMPLES else 0.0
    return replace(limits, window_min_std=least, clamp=context.clamp(context.columns))


def _roll(
    context: Context, dynamics: Dynamics, blocks: _Blocks, label: str
) -> tuple[Ensemble, Failures]:
    section, climate, truth = context.settings, context.climate, context.truth
    wanted = max(context.steps(section.duration) // (truth.every or 1), climate.length)
    steps = min(wanted, climate.rows) // climate.length * climate.length * (truth.every or 1)
    members, columns = section.members, climate.probed_columns
    if context.space.grid is None:
        members = max(members, min(WATCHED, MOST_NUMBERS // (steps * context.columns)))
    low, high = climate.pooled(np.min), climate.pooled(np.max)
    plan = RolloutPlan(
        context.steps(section.transient),
        steps,
        # Those of a record say how two states part under one drive.
        k=min(section.exponents, dynamics.dim) * context.system.recorded * (not context.space.grid),
        bounds=np.array([low, high + 1e-12 * (1 + abs(high))]),
        watched=context.newest.start + columns,
        listener=blocks.hear,
    )
    dynamics, starts, plan = _driven(context, dynamics, *_starts(context, members), plan)
    starts = starts.to(context.long_run_dtype)
    flow = context.learned_flow if context.exact else dynamics.flow_over(context.dt, starts)
    ensemble = roll_ensemble(flow, starts, plan, context.workers.alone(), label)
    return ensemble, classify(ensemble, _limits(context, plan))


def _add_gaps(context: Context, results: Results, blocks: _Blocks, kept: ndarray) -> None:
    climate, gaps = context.climate, blocks.gaps(kept)
    for name, statistic in blocks.statistics.items():
        key, shown = statistic.prefix + name, statistic.of_run(statistic.reference.mean(0))
        compared = {"compared": statistic.compared} if isinstance(statistic, Spectrum) else {}
        results.add(f"{key}_", compared, reference=np.asarray(shown))
        if name in gaps:  # or else every rollout has failed
            results.add_gap(key, gaps[name], statistic.tolerance)
    edges = climate.mean + climate.spread * np.linspace(-climate.reach, climate.reach, BINS + 1)
    lag = np.array(climate.interval or np.nan)
    results.add("closure/", edges=edges, lag=lag, correlation_times=climate.correlation_times)


def _add_pictures(
    context: Context, results: Results, side: str, run: Ensemble, bad: ndarray
) -> None:
    """Of the first rollout, or of the first that is `bad`."""
    true, grid = context.truth.runs[0], context.space.grid
    if grid is not None:
        ends = picture(grid, np.stack([true[-1], run.last[bad.argmax()]])[:, : grid.dim])
        results.add("fields/", {"reference_last": ends[0], f"{side}_last": ends[1]})
    elif side == "learned" and not context.exact:
        every = context.truth.every or 1
        count = max(SHOWN_MEMORIES * context.climate.memory, FEWEST_SHOWN)
        path = run.samples[bad.argmax()] if bad.any() else run.trace[0, : count * every]
        span = np.ptp(run.times[0]) if bad.any() else len(path) * context.dt
        true = context.space.wrap_(context.stacked(true[:count]).copy())[:, context.newest]
        spans = np.array([len(true) * every * context.dt, span])
        results.add("closure/", reference_path=true, learned_path=path, path_times=spans)


def _beyond_path(context: Context) -> float:
    """The share of the reference's values that lie well outside all that training saw."""
    climate, seen = context.climate, learned_from(context).runs
    known = np.concatenate([climate.probed(x[:, : context.columns]) for x in seen])
    true = np.concatenate([climate.probed(x) for x in climate.blocks])
    low, high = known.min((0, 2))[:, None], known.max((0, 2))[:, None]
    outside = abs(true - (low + high) / 2) > 0.6 * (high - low)
    return float(outside.mean((0, 2)).max())


def long_run(context: Context, results: Results) -> None:
    """Roll the model out, count its failures, and compare the others by every statistic."""
    blocks = _Blocks(context, statistics_for(context))
    run, failures = _roll(context, context.model, blocks, "The model's long run")
    failed = failures.kinds >= 0
    # A model with an exact step has made other rollouts before these.
    counts = {f"failures/{kind}": getattr(failures, kind) for kind in (*KINDS, "total")}
    counts |= {"lyapunov/rollouts": len(failed), "lyapunov/outliers": failures.total}
    results.add("", {key: n + (results.metrics.get(key) or 0) for key, n in counts.items()})
    results.add(
        "reference/",
        recorded=context.system.recorded,
        discrete=context.system.whole_times,
        measured=context.truth.long and not context.system.recorded,
        stored=context.run.settings.system.reference is not None,
    )
    if len(rates := run.exponents[~failed]) > 1 and rates.size:
        errors = standard_error(rates).tolist()
        results.add("lyapunov/", learned=mean(rates).tolist(), learned_se=errors)
    if context.truth.long and context.system.along_path and not context.system.recorded:
        results.add("closure/", beyond_path=_beyond_path(context))
    _add_gaps(context, results, blocks, ~failed)
    share = float(run.times[0, -1]) / (
        context.climate.rows * (context.climate.interval or context.dt)
    )
    results.add("closure/", rollout_times=share * context.climate.correlation_times)
    _add_pictures(context, results, "learned", run, failed)


def baseline_long_run(context: Context, results: Results) -> None:
    """The same for the plain baseline, which is shown beside the model and not judged."""
    blocks, baseline = _Blocks(context, statistics_for(context)), context.sides["baseline"]
    run, failures = _roll(context, baseline, blocks, "The baseline's long run")
    results.add("baseline/", failures=failures.total)
    for name, found in blocks.gaps(failures.kinds < 0).items():
        results.add("baseline/", {name: found.value})
        results.add(blocks.statistics[name].prefix, {f"{name}_baseline": np.asarray(found.learned)})
    _add_pictures(context, results, "baseline", run, failures.kinds >= 0)


def registered_statistics(context: Context, results: Results) -> None:
    """Compare the rollouts that a model with an exact step has made, by the users' statistics."""
    if all(x.prefix != Statistic.prefix for x in STATISTICS.values() if hasattr(x, "prefix")):
        return
    blocks = _Blocks(context, statistics_for(context))
    for member, rows in enumerate(settled_samples(context.watched)):
        blocks.add(member, rows[:, context.newest])
    _add_gaps(context, results, blocks, classify(context.watched, context.limits).kinds < 0)
