"""Asking the reference at states along the model's own long rollouts."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration.budget import calls_per_jvp, calls_per_sample, heldout_calls
from dynlearn.diagnostics.agreement import features
from dynlearn.diagnostics.coverage import most_unusual, uncovered_share
from dynlearn.diagnostics.derivatives import change_at, squares
from dynlearn.diagnostics.ensemble import Ensemble
from dynlearn.diagnostics.statistics import root_ratio
from dynlearn.evaluation.context import FRESH, Context
from dynlearn.evaluation.results import Results
from dynlearn.losses.method import draw_directions
from dynlearn.numerics.sampling import spread_evenly

WHOLE_JACOBIANS_UP_TO = 8  # dimensions
SHARES = {"usual": 0.2, "unusual": 0.14, "seen": 0.08, "derivatives": 0.54}  # of the calls
CANDIDATES = 6000
LEAST_MULTIPLIER = 0.05  # a step that shrinks a direction more counts as shrinking it this much


def _values(context: Context, states: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each state's squared error, and the squared size of its true value, in scales."""
    n, space = context.space.compared, context.space
    ours, true = (change_at(field, states) for field in context.compared)
    error = space.difference(ours, true) if context.system.stepping.discrete else ours - true
    scale = context.run.scale[:n].to(states)
    return squares(error[:, :n] / scale), squares(true[:, :n] / scale)


def _derivatives(context: Context, states: Tensor, whole: bool) -> list[Tensor]:
    """The model's and the reference's Jacobians, or their actions, in scales."""
    probe, n = context.probe, context.space.compared
    scale = context.run.scale[:n].to(states)
    if whole:
        return [
            probe.standardise(probe.derivatives(x, states, 1)[0], scale) for x in context.compared
        ]
    w = probe.along(draw_directions((len(states), 1, n), context.generator(FRESH)).to(states))
    return [probe.actions(x, states, w * scale) / scale for x in context.compared]


def _volume_error(context: Context, ours: Tensor, true: Tensor) -> float:
    """Of the mean rate at which volume shrinks, which the most negative exponent sets."""
    rates = [torch.linalg.eigvals(x.nan_to_num()) for x in (ours, true)]
    if context.system.stepping.discrete:
        rates = [x.abs().clamp(min=LEAST_MULTIPLIER).log() for x in rates]
    first, second = (x.real.sum(1).mean() for x in rates)
    return float((first - second).abs() / second.abs().maximum(0.5 * rates[1].abs().amax(1).mean()))


def ask_along(context: Context, results: Results, rollouts: Ensemble) -> None:
    """The errors at ordinary states, at the most unusual ones, and on the reference's own path."""
    system, settings, space = context.system, context.run.settings, context.space
    calls = heldout_calls(context.problem, settings.system.stiff) / len(space.trial_values())
    calls = min(calls, context.problem.calls_left)
    each = max(calls_per_sample(context.problem, settings, 0), 1)
    counts = {key: int(share * calls / each) for key, share in SHARES.items()}
    along = rollouts.samples[:, rollouts.times[0] > 0, : space.read].astype(float)
    sane = (abs(along[..., : space.compared] - context.extent.mean(0)) < 1e3 * context.scale).all(2)
    if not sane.any() or min(counts.values()) < 1:
        return
    states, seen = torch.from_numpy(along[sane]), context.run.sampler.seen[:, : space.read].double()

    def placed(x: Tensor) -> np.ndarray:
        return features(x.numpy(), space, context.scale)

    pool = spread_evenly(states, CANDIDATES)
    groups = {"usual": spread_evenly(states, counts["usual"])}
    groups["unusual"] = pool[
        most_unusual(placed(pool), placed(torch.cat([groups["usual"], seen])), counts["unusual"])
    ]
    groups["seen"] = spread_evenly(seen[len(seen) // 4 :], counts["seen"])
    found = {key: _values(context, x.to(context.device)) for key, x in groups.items()}

    whole = space.compared <= WHOLE_JACOBIANS_UP_TO and context.probe.radius is None
    cost = max(calls_per_jvp(context.problem, settings, space.read if whole else 1), 2)
    count = int(min(SHARES["derivatives"] * calls, context.problem.calls_left) / cost / 1.02)
    where = spread_evenly(states.flip(0), count).to(context.device)
    ours, true = _derivatives(context, where, whole) if count else (where, where)
    answered = true.flatten(1).isfinite().all(1)
    ours, true = ours[answered], true[answered]

    # At a fixed point the values vanish, so errors are set beside those a little way off.
    change = (
        true - torch.eye(space.compared).to(true) if whole and system.stepping.discrete else true
    )
    least = 0.05**2 * squares(change).mean() if len(true) else 0.0
    errors, sizes = (np.concatenate(x) for x in zip(*found.values(), strict=True))
    usual_size = max(np.nanmean(found["usual"][1]), least)
    valid = {key: np.isfinite(size) for key, (_, size) in found.items()}

    def relative(key: str) -> tuple[float, float]:
        error, size = (x[valid[key]] for x in found[key])
        return root_ratio(
            np.nan_to_num(error, nan=np.inf), np.maximum(size.mean(), least) + 0 * size
        )

    fresh = dict(zip(("error", "error_se"), relative("usual"), strict=True))
    fresh |= dict(
        zip(
            ("jacobian", "jacobian_se"),
            root_ratio(squares(ours - true), squares(true)),
            strict=True,
        )
    )
    worst = np.sqrt(np.nan_to_num(errors, nan=np.inf) / np.maximum(sizes, usual_size))[
        np.isfinite(sizes)
    ]
    runs = [placed(torch.from_numpy(x[ok])) for x, ok in zip(along, sane, strict=True) if ok.all()]
    # The simulator was seen at one set of parameters alone.
    elsewhere = bool((abs(seen[0] - states[0]) > 1e-6)[space.dim : space.perturbed].any())
    uncovered = (
        np.nan if context.measured else 0 if elsewhere else uncovered_share(placed(seen), runs)
    )
    results.add(
        "fresh/",
        fresh
        | {
            "states": len(sizes) + count,
            "unanswered": float(1 - np.isfinite(sizes).mean()),
            "worst": min(worst.max(initial=0), 1e30),
            "seen_error": relative("seen")[0],
            "volume": _volume_error(context, ours, true) if whole and len(true) else np.nan,
            "uncovered": uncovered,
        },
    )
    if not context.measured:  # there are no calls for the `derivatives` diagnostic
        results.add("field_", {key: fresh[key] for key in ("error", "error_se")})
        results.add("jacobian_error", {"": fresh["jacobian"], "_se": fresh["jacobian_se"]})
