"""After a verdict that is no pass: the likeliest cause, and the override to try next."""

from dynlearn.config.tree import Config, flatten
from dynlearn.evaluation.checks import FAIL, FEWEST_OSCILLATIONS, OPEN, Check, Metrics, oscillations

ACCURATE = 0.01  # a relative Jacobian error below which more fitting is unlikely to be the cure


def _for_missing_evidence(subjects: set[str], metrics: Metrics, keys: Config) -> str | None:
    cap = keys.get("system.max_calls")
    if "length" in subjects:
        longer = 3 * FEWEST_OSCILLATIONS / max(oscillations(metrics), 0.5)
        duration = float(f"{longer * metrics['lyapunov/duration']:.1g}")
        return f"The rollouts are too short: try evaluation.duration={duration:g}."
    if metrics.get("reference/recorded"):
        return "The data are too short to tell: add rows or trajectories to system.path."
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


def _for_a_poor_fit(metrics: Metrics, keys: Config) -> str:
    cap, method, eta = keys.get("system.max_calls"), keys.get("method.name"), keys.get("method.eta")
    error = metrics.get("fresh/jacobian")
    if keys.get("judged"):
        return "The candidate's equations are the likeliest cause: dynlearn.fit learns a new model."
    if metrics.get("reference/recorded"):
        if method == "naive":
            return "Noise or unmeasured variables are the likeliest cause: leave method= out."
        if keys.get("system.delays"):
            return "Too few rows, or too much noise, are the likeliest cause: add to system.path."
        return "Unmeasured variables are the likeliest cause: try system.delays=choose."
    if method in ("naive", "jac", "hes"):
        return "Training saw no states beside the attractor: try method=mcjac, which adds some."
    if error is not None and error < ACCURATE and metrics["lyapunov/outliers"] and eta:
        return f"The model is accurate only near the attractor: try method.eta={2 * eta:.2g}."
    if error is not None and error < ACCURATE and metrics["lyapunov/reference"]:
        return (
            "The model is accurate, so the system may be near a periodic window or a crisis, where "
            f"small errors matter: try seed={keys.get('seed', 0) + 1}, or a larger model.width."
        )
    if keys.get("recipe.name") == "precise" and cap and cap < 20_000:
        return f"The model has seen too few samples: try system.max_calls={4 * cap:.0f}."
    if keys.get("recipe.name") == "precise" or keys.get("trainer.max_steps", 0) >= 4000:
        wider = f"model.width={2 * keys.get('model.width', 32)}"
        return f"The model is too small for this system, or the system is not smooth: try {wider}."
    return "Training was too short: try trainer.max_steps=5000."


def advise(checks: list[Check], metrics: Metrics, config: Config) -> str:
    """Return the likeliest reason why some `checks` did not pass, and the override to try next."""
    keys = flatten(config)
    if not any(x.result == FAIL for x in checks):
        subjects = {x.subject for x in checks if x.result == OPEN}
        if advice := _for_missing_evidence(subjects, metrics, keys):
            return advice
    return _for_a_poor_fit(metrics, keys)
