"""After a verdict that is no pass: the cause, where there is evidence, and what to try next."""

from dynlearn.calibration.residual import POOR_FIT
from dynlearn.config.tree import Config, flatten
from dynlearn.evaluation.checks import (
    FAIL,
    FEWEST_OSCILLATIONS,
    LOCAL_ALONE,
    OF_FORECASTS,
    OPEN,
    Check,
    Metrics,
    has_own_rollouts,
    matches_heldout_samples,
    oscillations,
)
from dynlearn.measurements.choice import FEW_MEMORIES, FEW_STEPS

ACCURATE = 0.01  # a relative Jacobian error below which more fitting is unlikely to be the cure
OVERFITS = (
    3  # held-out over training error; up to it, a model misses new samples as it does its own
)
LONG_TRAINING = 4000  # steps, beyond which more of them seldom help
BUILDS_UP = 1.1  # `error_buildup`, which is under 1 if noise only blurs the measurements
STANDS_OUT = 3  # times the usual error of a step, at a wall or at one point
UNSEEN = 0.02  # of the long run, beyond the path. A tail that the path missed holds far less
NO_CAUSE = "The cause is not known: the measurements do not show it."


def _longer(keys: Config) -> float:
    return float(f"{4 * keys['evaluation.duration']:.2g}")


def _for_missing_evidence(subjects: set[str], metrics: Metrics, keys: Config) -> str | None:
    cap = keys.get("system.max_calls")
    if metrics.get("evaluation/cut_short"):
        return f"Time ran short: try evaluation.max_time={4 * keys['evaluation.max_time']:g}."
    if "length" in subjects:
        longer = 3 * FEWEST_OSCILLATIONS / max(oscillations(metrics), 0.5)
        duration = float(f"{longer * metrics['lyapunov/duration']:.1g}")
        return f"The rollouts are too short: try evaluation.duration={duration:g}."
    if "rollout" in subjects and "times" not in subjects:
        return f"The rollouts are too short: try evaluation.duration={_longer(keys):g}."
    if metrics.get("reference/recorded"):
        return "The data are too short to tell: add rows or trajectories to system.path."
    if metrics.get("reference/stored"):
        return "The stored run is too short to tell: give a longer system.reference."
    if not has_own_rollouts(metrics):
        if metrics.get("reference/measured") and "calls" not in subjects:
            return (
                f"The long runs are too short to tell: try evaluation.duration={_longer(keys):g}."
            )
        more = f"system.max_calls={4 * cap:.0f}" if cap else "more calls"
        return f"The path is too short to tell: try {more}, or give a system.reference."
    if "unstable start" in subjects:
        return (
            "The system may have several attractors, or a long transient: try a system.u0 on the "
            "attractor that you want, or system.max_calls=null for the simulator's own long run."
        )
    if "unstable step" in subjects:
        step = keys.get("system.rollout_dt")
        shorter = (
            f"rollout_dt={step / 2:.2g}" if step else f"substeps={2 * keys['system.substeps']}"
        )
        return f"The solver's step is too long for this attractor: try system.{shorter}."
    if "unstable error" in subjects:
        return (
            "Errors this small decide the long run, as they do near a periodic window or a crisis: "
            "try more calls, or system.max_calls=null for the simulator's own long run."
        )
    if "local" in subjects:
        return None
    if not metrics["lyapunov/reference"]:
        return "Only the simulator's own long run can tell: try system.max_calls=null."
    if cap:
        return f"The cap stopped the ensembles from growing: try system.max_calls={4 * cap:.0f}."
    duration = float(f"{4 * metrics['lyapunov/duration']:.2g}")
    return f"The statistics converge slowly: try evaluation.duration={duration:g}."


def for_data(metrics: Metrics, config: Config) -> str:
    """Return what is known of why a model of measurements failed, by its `metrics` and `config`."""
    keys, rows = flatten(config), metrics.get("data/rows") or 0
    wanted = max(FEW_STEPS, FEW_MEMORIES * (metrics.get("data/correlation_rows") or 1))
    if keys.get("method.name") == "naive":
        return f"{NO_CAUSE} Leave method= out, to allow for noise and for unmeasured variables."
    if drift := metrics.get("data/drift"):
        return f"{drift} Take the trend out, or fit a shorter stretch."
    hints = []
    if (metrics.get("data/error_buildup") or 0) > BUILDS_UP and not keys.get("system.inputs"):
        hints.append(
            "Errors add up from row to row: if noise drives the system, try model.noise=white."
        )
    if 0 < rows < wanted:
        hints.append(f"The record is short, with {rows} rows: give {wanted} or more if you can.")
    hints = hints or [NO_CAUSE]
    if keys.get("system.delays"):
        hints.append(f"Another fit may do better: try seed={keys.get('seed', 0) + 1}.")
    else:
        hints.append("If there are unmeasured variables, try system.delays=choose.")
    if len(metrics.get("data/noise") or ()) > 1 and not keys.get("system.inputs"):
        hints.append("If a column drives the others, name it in system.inputs.")
    return " ".join(hints)


def _from_the_two_errors(trained: float, held_out: float, keys: Config) -> str:
    errors = f"Its error is {trained:.2g} at its training samples and {held_out:.2g} at new ones"
    # More samples cannot mend a fit that would fail the verdict at its own.
    if held_out > OVERFITS * trained and trained < LOCAL_ALONE["error"][1]:
        cap = keys.get("system.max_calls")
        more = f"system.max_calls={4 * cap:.0f}" if cap else "a larger data.calls"
        if keys.get("source.run"):
            return (
                f"{errors}. Either the simulator has changed since, and the model must be trained "
                f"again, or it had too few samples where it goes: try {more}."
            )
        return f"The model has seen too few samples where it goes. {errors}: try {more}."
    return (
        f"The model cannot fit the samples that it has, so more calls will not help. {errors}. Try "
        f"model.width={2 * keys.get('model.width', 32)} or another model, and check that the "
        "simulator is smooth and depends on its input alone."
    )


def _for_steps_along_a_path(failed: set[str], metrics: Metrics, keys: Config) -> str:
    error, wider = metrics.get("closure/step_error"), f"model.width={2 * keys['model.width']}"
    if (unseen := metrics.get("closure/beyond_path") or 0) > UNSEEN:
        return (
            f"The long run spends {unseen:.0%} of its time where the path that was learned from "
            f"never went: try a longer path, as with data.calls={4 * keys['data.calls']}."
        )
    if error and (metrics.get("closure/wall_error") or 0) > STANDS_OUT * error:
        return "Its steps miss most at the walls: check system.grid and model.walls."
    if "step" in failed and (ratio := metrics.get("closure/worst_point_ratio") or 0) > STANDS_OUT:
        return (
            f"Its steps miss most at point {metrics['closure/worst_point']}, by {ratio:.2g} times "
            "the usual error, and the model has the same equations everywhere. Check whether "
            "yours differ there, and that a periodic axis does not hold both of its ends."
        )
    if not metrics.get("closure/determined") and (metrics.get("noise/misfit") or 0) >= POOR_FIT:
        return f"What a step leaves is mostly the error of the fit, and no noise: try {wider}."
    if keys.get("model.noise") == "none" and "spread_ratio" in failed:
        return "The state does not determine the step: try model.noise=auto."
    # Errors are alike also where the model is wrong in other ways.
    if (
        metrics["noise/kind"] == "white"
        and "error_memory" in failed
        and failed <= {*OF_FORECASTS, "spectrum", "autocorrelation"}
    ):
        return "The errors of successive steps are alike: try model.noise=red."
    untried = ["more calls", wider, "more trainer.max_steps"]
    if keys.get("system.coarsen"):
        untried.append("a finer grid" if keys.get("system.baseline") else "a system.baseline")
    elif keys.get("system.observe"):
        untried.append("more of the state in system.observe")
    return f"{NO_CAUSE} Things to try are {', '.join(untried[:-1])} and {untried[-1]}."


def _for_a_poor_fit(metrics: Metrics, keys: Config) -> str:
    method, eta = keys.get("method.name"), keys.get("method.eta")
    error, trained = metrics.get("fresh/jacobian"), metrics.get("fresh/training_error")
    accurate = error is not None and error < ACCURATE and matches_heldout_samples(metrics)
    if not accurate and trained is not None and metrics.get("fresh/error") is not None:
        held_out = max(metrics.get(f"fresh/{key}") or 0 for key in ("error", "seen_error"))
        worst = metrics.get("fresh/worst") or 0
        if trained < ACCURATE and worst > LOCAL_ALONE["worst"][0]:
            held_out = worst  # it fits, and is wrong only where a rollout left the samples
        return _from_the_two_errors(trained, held_out, keys)
    if method in ("naive", "jac", "hes"):
        return f"{NO_CAUSE} Try method=mcjac, which also trains on states beside the attractor."
    if error is not None and error < ACCURATE and metrics["lyapunov/outliers"] and eta:
        return (
            "The model is accurate on the attractor, yet rollouts leave it: try "
            f"method.eta={2 * eta:.2g}, which trains it farther out."
        )
    if error is not None and error < ACCURATE and metrics["lyapunov/reference"]:
        return (
            f"{NO_CAUSE} The model is accurate, but near a periodic window or a crisis even "
            f"small errors matter: try seed={keys.get('seed', 0) + 1}, or a larger model.width."
        )
    wider = f"model.width={2 * keys.get('model.width', 32)}"
    if keys.get("recipe.name") == "precise" or keys.get("trainer.max_steps", 0) >= LONG_TRAINING:
        return f"{NO_CAUSE} Try {wider}, and check that the system is smooth."
    return f"{NO_CAUSE} Training was brief, so try trainer.max_steps=5000, and then {wider}."


def advise(checks: list[Check], metrics: Metrics, config: Config) -> str:
    """Return what is known of why some `checks` did not pass, and the override to try next."""
    keys = flatten(config)
    failed = {x.subject for x in checks if x.result == FAIL}
    unsure = {x.subject for x in checks if x.result == OPEN}
    if not failed and (advice := _for_missing_evidence(unsure, metrics, keys)):
        return advice
    if keys.get("judged"):
        return "To learn a new model from the reference, use dynlearn.fit."
    if metrics.get("reference/recorded"):
        return for_data(metrics, keys)
    if "skill/step_ratio" in metrics:
        return _for_steps_along_a_path(failed, metrics, keys)
    return _for_a_poor_fit(metrics, keys)
