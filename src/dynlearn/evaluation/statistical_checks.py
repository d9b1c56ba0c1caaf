"""The checks of forecasts from held-out rows, and of statistics that have a floor."""

import math
from collections.abc import Iterator
from dataclasses import replace

from dynlearn.evaluation.grading import (
    CLIMATE,
    DATA_FORECAST,
    FAIL,
    FEWEST_OSCILLATIONS,
    FEWEST_SAMPLES,
    FORECASTS,
    OPEN,
    PASS,
    STEPS,
    Check,
    Metrics,
    at_least,
    at_most,
    graded,
    has_long_reference,
    has_own_rollouts,
)
from dynlearn.evaluation.statistics.climate_statistics import STATISTICS

FEWEST_TIMES = 50  # correlation times of the reference; with fewer, its floors are unsure too
SHARP = 3  # tolerances that chance may reach, in a comparison that is to show agreement
GROSS = 10  # tolerances: so large a miss is excused by the reference's scatter alone
SCATTERED = 3  # times what the reference's own scatter allows, which no sound model's exceeds
CLEAR = 3  # standard errors
USEFUL = 0.9  # of the error of standing still. The best forecast of pure noise has 0.71
STEP_TOLERANCE = 0.05  # where the state determines a step, a fit that misses more is not its law
TWIN_TOLERANCE = 0.2  # of λ₁, which shortens or lengthens every forecast by as much
# Of a state's variance. Modes that miss more than the first cannot vouch for it, since what they
# miss drives them too; with the second, the state's own variance is off by its tolerance.
LEFT_OUT, MOST_LEFT_OUT = 0.01, 0.1
# For each comparison of ensemble forecasts: its name, and what is tolerated beyond its floor.
OF_FORECASTS = {
    # Half or twice the noise is well beyond it.
    "spread_ratio": ("difference of spread over error from 1", 0.25),
    # A spread that is off by the tolerance above moves about as many.
    "ranks": ("share of ranks out of place", 0.15),
    # It changes the noise's long-run effect by about a fifth.
    "error_memory": ("difference in the memory of one-step errors", 0.2),
}


def _short_forecasts(metrics: Metrics) -> Check:
    error = metrics["forecast/short_error"]
    finding = f"short forecasts of held-out data miss by {error or math.nan:.0%} of the motion"
    check = graded(
        "error of short forecasts", error, DATA_FORECAST, DATA_FORECAST, finding, "local"
    )
    return replace(check, shows=FORECASTS)


def _standing_still(metrics: Metrics) -> Check:
    """A step that is worse than none fails. Only a clearly better forecast is of use."""
    kinds = [x for x in ("step", "ensemble") if metrics.get(f"skill/{x}_ratio") is not None]
    found = {x: (metrics[f"skill/{x}_ratio"], metrics[f"skill/{x}_ratio_se"] or 0) for x in kinds}
    ratio, error = found.get("step", (math.inf, 0))
    name, subject = "error of a forecast, over that of standing still", "standing still"
    if ratio - CLEAR * error > 1:
        finding = f"a step misses by {ratio:.2g} times as much as standing still would"
        return Check(name, metrics["skill/step_ratio"], USEFUL, FAIL, finding, subject)
    ratio, error = min(found.values())
    result = PASS if ratio <= USEFUL and ratio + CLEAR * error < 1 else OPEN
    finding = "its forecasts do not clearly beat standing still"
    return Check(name, ratio, USEFUL, result, finding, subject, shows=FORECASTS, required=False)


def _of_modes(metrics: Metrics) -> Iterator[Check]:
    """A record's model needs no more of the state than it has, but a simulator's stands for it."""
    share, count = metrics["modes/left_out"], metrics["modes/count"]
    finding = f"its {count} modes leave out {share:.1%} of the held-out variance"
    passes = MOST_LEFT_OUT if metrics.get("reference/recorded") else LEFT_OUT
    name = "share of the variance that the modes leave out"
    yield graded(name, share, passes, MOST_LEFT_OUT, finding, "modes")
    ours, theirs = (metrics[f"modes/{side}_horizon"] for side in ("learned", "linear"))
    doubt = math.hypot(*(metrics[f"modes/{x}_horizon_se"] or 0 for x in ("learned", "linear")))
    result = FAIL if ours < USEFUL * theirs - CLEAR * doubt else PASS
    finding = f"its forecasts last for {ours:.3g}, and a linear model's for {theirs:.3g}"
    yield Check("horizon, at least a linear model's", ours, theirs, result, finding, "horizon")


def follows_inputs(metrics: Metrics) -> bool:
    """Whether two states come together under the same inputs, which then determine a whole run."""
    return "driven/error" in metrics and (metrics["lyapunov/learned"] or [0])[0] < 0


def forecast_checks(metrics: Metrics) -> Iterator[Check]:
    """Those of steps and forecasts that these `metrics` allow."""
    if "forecast/short_error" in metrics:
        yield _short_forecasts(metrics)
    if "skill/step_ratio" in metrics:
        yield _standing_still(metrics)
    if "modes/learned_horizon" in metrics:
        yield from _of_modes(metrics)
    if limit := metrics.get("closure/step_error_limit"):
        name = "error of a step, as a share of its motion"
        yield at_most(name, metrics["closure/step_error"], limit, "step", STEPS)
        yield at_least("held-out steps", metrics["closure/held_out_steps"], FEWEST_SAMPLES, "calls")
    if "closure/rollout_times" in metrics and not (
        follows_inputs(metrics) or has_own_rollouts(metrics)
    ):
        times = metrics["closure/rollout_times"] or 0
        yield at_least("correlation times in a rollout", times, FEWEST_OSCILLATIONS, "rollout")
    if follows_inputs(metrics):
        name, limit = "error of a run under the held-out inputs", metrics["driven/error_limit"]
        yield at_most(name, metrics["driven/error"], limit or 0, "inputs", CLIMATE)


def _statistic(metrics: Metrics, key: str, name: str, tolerance: float) -> Check:
    """The one rule for a statistic with a floor.

    It passes within its limit, if chance has not made that blunt. It fails beyond its limit, and
    also where only the model's own scatter would excuse a gross miss. Otherwise it cannot tell,
    and stands in the way of a pass if the miss is plain to see.
    """
    limit, subject = metrics[f"{key}_limit"] or tolerance, key.partition("/")[2]
    limit = min(limit, max(GROSS * tolerance, metrics.get(f"{key}_reference_chance") or 0))
    check = at_most(name, metrics[key], limit, subject, CLIMATE)
    if check.result == FAIL or limit <= SHARP * tolerance:
        return check
    finding = f"the {name} is {check.value:.2g}, and chance alone could make it {limit:.2g}"
    return replace(check, result=OPEN, finding=finding, required=metrics[key] > SHARP * tolerance)


def statistic_checks(metrics: Metrics, accurate: bool) -> Iterator[Check]:
    """Those that were measured, for a model whose steps may have been shown to be `accurate`."""
    if "closure/correlation_times" not in metrics:
        return
    times = metrics["closure/correlation_times"] or 0
    known = {x.prefix + name: (x.title or name, x.tolerance) for name, x in STATISTICS.items()}
    known |= {f"closure/{name}": x for name, x in OF_FORECASTS.items()}
    known["closure/lambda1"] = "relative error of λ₁", TWIN_TOLERANCE
    follows = follows_inputs(metrics)
    enough = follows or times >= FEWEST_TIMES
    # Beside accurate steps, a short path can only refute: it would be no better for the truth.
    can_show = has_long_reference(metrics) or not accurate
    if not follows:
        check = at_least("correlation times in the reference", times, FEWEST_TIMES, "times")
        yield replace(check, required=can_show or not has_own_rollouts(metrics))
    for key, (name, tolerance) in known.items():
        if f"{key}_limit" not in metrics or tolerance is None:
            continue
        check = _statistic(metrics, key, name, tolerance)
        if not enough:
            check = replace(check, result=OPEN, required=False)
        # One short twin gives λ₁ only roughly, and a run that follows its inputs has shown more.
        if follows or key == "closure/lambda1":
            check = replace(check, shows=None, required=False)
        yield replace(check, required=check.required and can_show)
