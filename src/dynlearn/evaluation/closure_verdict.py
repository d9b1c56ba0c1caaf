"""The verdict on a model with noise or memory. It is never exact, so each check has a tolerance."""

from typing import Any

from dynlearn.config.schema import Settings
from dynlearn.diagnostics.climate import Gap
from dynlearn.evaluation.results import Results

Metrics = dict[str, Any]

# For each statistic: its name, and the difference that is tolerated beyond its sampling floor.
TOLERANCES = {
    # It barely shows in a histogram.
    "w1": ("W¹ of the worst coordinate", 0.05),
    "joint": ("W¹ of the worst pair of coordinates", 0.05),
    # That is 7% in amplitude.
    "spectrum": ("error in the variance of a wave or a band", 0.15),
    "autocorrelation": ("difference in autocorrelation", 0.1),
    # Half or twice the noise is well beyond it.
    "spread_ratio": ("difference of spread over error from 1", 0.25),
    # A spread that is off by the tolerance above moves about as many.
    "ranks": ("share of ranks out of place", 0.15),
    # It changes the noise's long-run effect by about a fifth.
    "error_memory": ("difference in the memory of one-step errors", 0.2),
    # These are for fields on a grid. A tenth of the variance is 5% in amplitude.
    "variance": ("error in the variance of a field", 0.1),
    # Where the state determines a step, a fit that misses more has not found the equations.
    "step_error": ("error of a step, as a share of its motion", 0.05),
    # It shortens or lengthens every forecast by as much.
    "lambda1": ("relative error of λ₁", 0.2),
}
CLIMATE = ("w1", "joint", "spectrum", "autocorrelation")
FEWEST_TIMES = 50  # correlation times of the reference; with fewer, its floors are unsure too
SHARP = 3  # tolerances that chance may reach, in a comparison that is to show agreement
POOR_FIT = 0.5  # of a residual that nearby states share: most of it is then the error of the fit


def limit_of(name: str, floor: float, chance: float) -> float:
    """The most that a statistic may differ, given its `floor` and what `chance` seldom exceeds."""
    return max(TOLERANCES[name][1] + floor, chance)


def gap_metrics(name: str, found: Gap) -> Metrics:
    """The metrics of the statistic of this `name`: its difference, its floor, and any limit."""
    values = {name: found.value, f"{name}_floor": found.floor, f"{name}_chance": found.chance}
    if name in TOLERANCES:
        values[f"{name}_limit"] = limit_of(name, found.floor, found.chance)
    return values


def add_gap(results: Results, name: str, found: Gap | None) -> None:
    """Add the metrics and both sides' curves of the statistic of this `name`, if it was `found`."""
    if found is not None:
        results.add("closure/", gap_metrics(name, found))
        results.add(f"closure/{name}_", reference=found.reference, learned=found.learned)


def _check(name: str, value: float | None, limit: float, result: str) -> dict[str, Any]:
    return {"name": name, "value": value, "limit": limit, "result": result}


def _grid_advice(metrics: Metrics, settings: Settings) -> str:
    if not metrics.get("closure/determined"):
        remedy = (
            "a finer grid"
            if settings.system.baseline
            else "your solver on this grid as system.baseline"
        )
        return f"The scales that the model does not see matter too much: try {remedy}."
    error = metrics["closure/step_error"]
    if error is not None and error < TOLERANCES["step_error"][1] / 5:
        return "Its steps are accurate, so the path may not have settled yet: allow more calls."
    if error is not None and (metrics.get("closure/wall_error") or 0) > 3 * error:
        return "Its steps miss most at the walls: check system.grid and model.walls."
    return (
        f"The fit is poor: try system.substeps={2 * settings.system.substeps}, "
        f"model.width={2 * settings.model.width} or a shorter system.dt."
    )


def _advice(failed: list[str], metrics: Metrics, settings: Settings) -> str:
    kind, forecasts = metrics["noise/kind"], set(failed) - set(CLIMATE)
    if settings.judged:
        return "The candidate is the likeliest cause: dynlearn.fit learns a new model."
    if settings.system.grid:
        return _grid_advice(metrics, settings)
    if (metrics.get("noise/misfit") or 0) >= POOR_FIT and not metrics.get("closure/determined"):
        wider = f"model.width={2 * settings.model.width}"
        return f"What a step leaves is mostly the error of the fit, and no noise: try {wider}."
    if kind == "none" and forecasts:
        return "The state does not determine the step: try model.noise=auto."
    if kind == "white" and "error_memory" in failed:
        return "The errors of successive steps are alike: try model.noise=red."
    calls = round(settings.data.calls or 0, -2)
    if settings.system.observe is None:  # so nothing is hidden
        return f"The path may be too short: try {4 * calls:,} calls."
    if calls < 20_000:
        return f"The path may be too short: try {4 * calls:,} calls, or observe more of the state."
    return "The hidden variables do more than noise can: observe more of the state."


def _closeness(metrics: Metrics) -> str:
    def of(name: str, form: str) -> str:
        value, floor = (metrics[f"closure/{name}{end}"] for end in ("", "_floor"))
        return f"{value:{form}} (floor {floor:{form}})"

    if any(
        metrics.get(f"closure/{name}") is None for name in ("w1", "spectrum", "autocorrelation")
    ):
        return ""
    text = (
        f" Its distributions are within {of('w1', '.2g')} standard deviations, its spectrum within "
        f"{of('spectrum', '.1%')}, and its autocorrelation within {of('autocorrelation', '.2g')}."
    )
    if metrics.get("closure/determined"):
        text += f" A step misses by {100 * metrics['closure/step_error']:.2g}% of its motion."
        if metrics["noise/kind"] == "none":
            return text
    if metrics.get("closure/error"):
        ratio = metrics["closure/spread"] / metrics["closure/error"]
        text += (
            f" At a lead of {metrics['closure/lead']:.3g}, its ensembles have a CRPS of "
            f"{metrics['closure/crps']:.2g} standard deviations, and a spread of {ratio:.2f} times "
            "their error."
        )
    return text


def closure_verdict(metrics: Metrics, settings: Settings) -> dict[str, Any]:
    """As `reach_verdict`, from the `closure/` `metrics` of a run with these `settings`."""
    if (total := metrics["lyapunov/rollouts"]) is None:
        text = "No rollouts from the attractor were evaluated."
        return {"outcome": "unknown", "regime": None, "text": text, "checks": [], "advice": None}
    lost, times = metrics["failures/total"], metrics["closure/correlation_times"]
    enough, measured = times >= FEWEST_TIMES, metrics["reference/measured"]
    checks = [
        _check("failed rollouts", lost, 0, "fail" if lost else "pass"),
        _check("correlation times, at least", times, FEWEST_TIMES, "pass" if enough else "open"),
    ]
    failed, findings, blunt = [], [], set[str]()
    for key, (name, tolerance) in TOLERANCES.items():
        if f"closure/{key}_limit" in metrics:
            value, limit = metrics[f"closure/{key}"], metrics[f"closure/{key}_limit"] or tolerance
            passes = value is not None and value <= limit
            blunt |= {key} if limit > SHARP * tolerance else set()
            result = "fail" if not passes else "open" if key in blunt else "pass"
            checks.append(_check(name, value, limit, result))
            if not passes:
                failed.append(key)
                shown = "not finite" if value is None else f"{value:.2g}"
                findings.append(f"the {name} is {shown}, and its limit {limit:.2g}")
    advice = _advice(failed, metrics, settings) if lost or failed else None
    if lost:
        outcome = "lost"
        text = f"Warning: the model lost the attractor. {lost} of {total} rollouts ran far off it."
    elif not enough:
        outcome, advice = "unknown", "The path is too short to tell: allow more calls."
        text = f"There is too little evidence for a verdict: {times:.0f} correlation times."
    elif failed:
        outcome, text = "differs", f"Warning: no rollout failed, but {'; '.join(findings)}."
    elif blunt >= {"w1", "spectrum", "autocorrelation"} and not metrics.get("closure/determined"):
        outcome, advice = "unknown", "The runs are too short to tell: allow more calls."
        text = "There is too little evidence for a verdict: every statistic scatters too widely."
    elif measured and blunt <= {"lambda1"}:  # which a short twin measures, and no long run can
        outcome = "kept"
        text = f"The model kept the statistics of the simulator's long run, in {total} rollouts."
        text += " Its λ₁ could be compared only roughly." * bool(blunt)
    else:
        outcome, against = "consistent", "long run, which is too short to show more"
        against = against if measured else "path. Its own long run was not measured"
        text = f"The model's {total} rollouts are consistent with the simulator's {against}."
        text += " Some statistics scatter too widely between runs to say much." * bool(blunt)
    text += _closeness(metrics) + (f" {advice}" if advice else "")
    return {"outcome": outcome, "regime": None, "text": text, "checks": checks, "advice": advice}
