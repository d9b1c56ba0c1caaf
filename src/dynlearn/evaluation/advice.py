"""After a verdict that is no pass: the cause, where there is evidence, and what to try next.

Each table pairs a measurement with the advice that it calls for. The first that holds is given.
"""

from dynlearn.config.tree import Config, flatten
from dynlearn.evaluation.checks import LOCAL_ALONE, matches_heldout_samples, oscillations
from dynlearn.evaluation.grading import (
    FAIL,
    FEWEST_OSCILLATIONS,
    OPEN,
    Check,
    Metrics,
    has_own_rollouts,
    with_nan,
)
from dynlearn.evaluation.statistical_checks import LEFT_OUT, OF_FORECASTS, SCATTERED
from dynlearn.optimizers.shooting.choice import FEW_MEMORIES, FEW_STEPS
from dynlearn.sampling.auto.from_modes import STEPS_A_MODE
from dynlearn.sampling.auto.residual import POOR_FIT

ACCURATE = 0.01  # a relative Jacobian error below which more fitting is unlikely to be the cure
OVERFITS = 3  # held-out over training error, up to which new samples are missed as its own are
LONG_TRAINING = 4000  # steps, beyond which more of them seldom help
BUILDS_UP = 1.1  # `error_buildup`, which is under 1 if noise only blurs the measurements
STANDS_OUT = 3  # times the usual error of a step, at a wall or at one point
UNSEEN = 0.02  # of the long run, beyond the path. A tail that the path missed holds far less
NO_CAUSE = "The cause is not known: the measurements do not show it."
LINEAR = (
    "A linear model with noise keeps means and covariances, and need not keep more. If the system "
    "has seasons, give system.period. A nonlinear model needs a long record, or the simulator."
)
OWN_RUN = "system.max_calls=null for the simulator's own long run"
Table = list[tuple[object, str]]


def _first(table: Table, otherwise: str) -> str:
    return next((advice for holds, advice in table if holds), otherwise)


def _more_calls(keys: Config) -> str:
    cap = keys.get("system.max_calls")
    return f"system.max_calls={4 * cap:.0f}" if cap else "a larger data.calls"


def _for_missing_evidence(unsure: set[str], metrics: Metrics, keys: Config) -> str:
    """Empty if what is in doubt is the fit, and not the amount of evidence."""
    duration = metrics.get("lyapunov/duration") or keys["evaluation.duration"]
    factor = 3 * FEWEST_OSCILLATIONS / max(oscillations(metrics), 0.5) if "length" in unsure else 4
    longer, more = f"evaluation.duration={float(f'{factor * duration:.1g}'):g}", _more_calls(keys)
    step, substeps = keys.get("system.rollout_dt"), keys.get("system.substeps", 1)
    finer = f"system.rollout_dt={step / 2:.2g}" if step else f"system.substeps={2 * substeps}"
    brief = "length" in unsure or ("rollout" in unsure and "times" not in unsure)
    recorded, stored = metrics.get("reference/recorded"), metrics.get("reference/stored")
    along_path = not has_own_rollouts(metrics)
    simulated = along_path and metrics.get("reference/measured") and "calls" not in unsure
    table: Table = [
        (metrics.get("evaluation/cut_short"), "Time ran short: raise evaluation.max_time."),
        (brief, f"The rollouts are too short: try {longer}."),
        (recorded, "The data are too short to tell: add rows or trajectories to system.path."),
        (stored, "The stored run is too short to tell: give a longer system.reference."),
        (simulated, f"The long runs are too short to tell: try {longer}."),
        (along_path, f"The path is too short to tell: try {more}, or give a system.reference."),
        (
            "unstable start" in unsure,
            "The system may have several attractors, or a long transient: try a system.u0 on the "
            f"attractor that you want, or {OWN_RUN}.",
        ),
        (
            "unstable step" in unsure,
            f"The solver's step is too long for this attractor: try {finer}.",
        ),
        (
            "unstable error" in unsure,
            "Errors this small decide the long run, as they do near a periodic window or a crisis: "
            f"try more calls, or {OWN_RUN}.",
        ),
        ("local" in unsure, ""),
        (not metrics["lyapunov/reference"], f"Nothing else can tell: try {OWN_RUN}."),
        (keys.get("system.max_calls"), f"The cap stopped the ensembles from growing: try {more}."),
    ]
    return _first(table, f"The statistics converge slowly: try {longer}.")


def _for_data(metrics: Metrics, keys: Config) -> str:
    rows, drift = metrics.get("data/rows") or 0, metrics.get("data/drift")
    wanted = max(FEW_STEPS, FEW_MEMORIES * (metrics.get("data/correlation_rows") or 1))
    undriven, delays = not keys.get("system.inputs"), keys.get("system.delays")
    alone: Table = [
        (
            keys.get("method.name") == "naive" and keys.get("model.name") != "quadratic",
            f"{NO_CAUSE} Leave method= out, to allow for noise and for unmeasured variables.",
        ),
        (drift, f"{drift} Take the trend out, or fit a shorter stretch."),
    ]
    causes: Table = [
        (
            undriven and with_nan(metrics)["data/error_buildup"] > BUILDS_UP,
            "Errors add up from row to row: if noise drives the system, try model.noise=white.",
        ),
        (
            0 < rows < wanted,
            f"The record is short, with {rows} rows: give {wanted} or more if you can.",
        ),
    ]
    untried: Table = [
        (not any(holds for holds, _ in causes), NO_CAUSE),
        (delays, f"Another fit may do better: try seed={keys.get('seed', 0) + 1}."),
        (not delays, "If there are unmeasured variables, try system.delays=choose."),
        (
            undriven and len(metrics.get("data/noise") or ()) > 1,
            "If a column drives the others, name it in system.inputs.",
        ),
    ]
    return _first(alone, " ".join(advice for holds, advice in causes + untried if holds))


def _for_a_path(failed: set[str], metrics: Metrics, keys: Config) -> str:
    found, wider = with_nan(metrics), f"model.width={2 * keys['model.width']}"
    unseen, ratio = found["closure/beyond_path"], found["closure/worst_point_ratio"]
    # Successive errors are alike also where the model is wrong in other ways.
    only_in_time = failed <= {*OF_FORECASTS, "spectrum", "autocorrelation"}
    table: Table = [
        (
            keys.get("system.reduce") and not keys["method.alpha_mc"],
            "A reduced model of the path alone seldom keeps the climate: leave method= out, so "
            "that it also learns from states beside the path.",
        ),
        (
            unseen > UNSEEN,
            f"The long run spends {unseen:.0%} of its time where the path that was learned from "
            f"never went: try a longer path, as with data.calls={4 * keys['data.calls']}.",
        ),
        (
            found["closure/wall_error"] > STANDS_OUT * found["closure/step_error"],
            "Its steps miss most at the walls: check system.grid and model.walls.",
        ),
        (
            "step" in failed and ratio > STANDS_OUT,
            f"Its steps miss most at point {found['closure/worst_point']}, by {ratio:.2g} times "
            "the usual error, and the model has the same equations everywhere. Check whether "
            "yours differ there, and that a periodic axis does not hold both of its ends.",
        ),
        (
            not metrics["closure/determined"] and found["noise/misfit"] >= POOR_FIT,
            f"What a step leaves is mostly the error of the fit, and no noise: try {wider}.",
        ),
        (
            keys["model.noise"] == "none" and "spread_ratio" in failed,
            "The model draws no noise for what its steps miss: try model.noise=white.",
        ),
        (
            found["noise/kind"] == "white" and "error_memory" in failed and only_in_time,
            "The errors of successive steps are alike: try model.noise=red.",
        ),
    ]
    hidden: Table = [
        (keys.get("system.reduce"), ", or another number of modes in system.reduce"),
        (keys.get("system.observe"), ", or more of the state in system.observe"),
        (keys.get("system.coarsen") and keys.get("system.baseline"), ", or a finer grid"),
        (keys.get("system.coarsen"), ", or your solver on this grid as system.baseline"),
    ]
    more = "a longer record" if metrics.get("reference/recorded") else "more calls"
    untried = f"{more}, more trainer.max_steps or {wider}{_first(hidden, '')}"
    return _first(table, f"{NO_CAUSE} You could try {untried}.")


def _for_modes(metrics: Metrics, keys: Config) -> str:
    """Empty if the modes hold the state, and the rollouts are alike."""
    count, needed, share = (metrics[f"modes/{x}"] for x in ("count", "needed", "left_out"))
    if share <= LEFT_OUT:
        found = with_nan(metrics)
        floor, usual = (found[f"closure/mode_variances_{x}"] for x in ("floor", "reference_chance"))
        return (floor > SCATTERED * usual) * (
            "Its rollouts differ from one another far more than stretches of the reference do, so "
            f"it may have an attractor of its own: try {_more_calls(keys)}, or another system.u0."
        )
    many = needed or metrics["modes/tried"]
    cause = (
        f"The attractor needs {'about' if needed else 'over'} {many} modes to leave out "
        f"{LEFT_OUT:.0%} of its variance, and {count} leave out {share:.1%}"
    )
    calls = 2 * STEPS_A_MODE * many  # with the samples beside the path
    if metrics.get("reference/recorded"):
        return f"{cause}: try system.reduce={many}, if the record is long enough to fill them."
    if (keys.get("data.calls") or 0) >= calls:
        return f"{cause}: try system.reduce={many}."
    return (
        f"{cause}. That is more modes than these calls can pay for: try system.reduce={many} with "
        f"system.max_calls={float(f'{2 * calls:.1g}'):.0f}."
    )


def _for_a_poor_fit(metrics: Metrics, keys: Config) -> str:
    found, wider = with_nan(metrics), f"model.width={2 * keys.get('model.width', 32)}"
    trained, worst = found["fresh/training_error"], found["fresh/worst"]
    held_out = max(metrics.get(f"fresh/{key}") or 0 for key in ("error", "seen_error"))
    if trained < ACCURATE and worst > LOCAL_ALONE["worst"][0]:
        held_out = worst  # it fits, and is wrong only where a rollout left the samples
    accurate, eta = found["fresh/jacobian"] < ACCURATE, keys.get("method.eta") or 0
    both_known = trained >= 0 and found["fresh/error"] >= 0
    misses = both_known and not (accurate and matches_heldout_samples(metrics))
    # More samples cannot mend a fit that would fail the verdict at its own.
    too_few = misses and held_out > OVERFITS * trained and trained < LOCAL_ALONE["error"][1]
    errors = f"Its error is {trained:.2g} at its training samples and {held_out:.2g} at new ones"
    steps = keys.get("trainer.max_steps", 0)
    table: Table = [
        (
            too_few and keys.get("source.run"),
            f"{errors}. Either the simulator has changed since, and the model must be trained "
            f"again, or it had too few samples where it goes: try {_more_calls(keys)}.",
        ),
        (
            too_few,
            f"The model has seen too few samples where it goes. {errors}: try {_more_calls(keys)}.",
        ),
        (
            misses,
            f"The model cannot fit the samples that it has, so more calls will not help. {errors}. "
            f"Try {wider} or another model, and check that the simulator is smooth and depends on "
            "its input alone.",
        ),
        (
            keys.get("method.name") in ("naive", "jac", "hes"),
            f"{NO_CAUSE} Try method=mcjac, which also trains on states beside the attractor.",
        ),
        (
            accurate and metrics["lyapunov/outliers"] and eta,
            "The model is accurate on the attractor, yet rollouts leave it: try "
            f"method.eta={2 * eta:.2g}, which trains it farther out.",
        ),
        (
            accurate and metrics["lyapunov/reference"],
            f"{NO_CAUSE} The model is accurate, but near a periodic window or a crisis even "
            f"small errors matter: try seed={keys.get('seed', 0) + 1}, or a larger model.width.",
        ),
        (
            keys.get("recipe.name") != "precise" and steps < LONG_TRAINING,
            f"{NO_CAUSE} Training was brief, so try trainer.max_steps=5000, and then {wider}.",
        ),
    ]
    return _first(table, f"{NO_CAUSE} Try {wider}, and check that the system is smooth.")


def advise(checks: list[Check], metrics: Metrics, config: Config) -> str:
    """Return what is known of why some `checks` did not pass, and the override to try next."""
    keys = flatten(config)
    failed = {x.subject for x in checks if x.result == FAIL}
    unsure = {x.subject for x in checks if x.result == OPEN}
    if "modes/left_out" in metrics and (advice := _for_modes(metrics, keys)):
        return advice
    if not failed and (advice := _for_missing_evidence(unsure, metrics, keys)):
        return advice
    if keys.get("judged"):
        return "To learn a new model from the reference, use dynlearn.fit."
    if keys.get("model.name") == "lim":
        return LINEAR
    if metrics.get("reference/recorded") and not keys.get("system.grid"):
        return _for_data(metrics, keys)
    if "closure/determined" in metrics:
        return _for_a_path(failed, metrics, keys)
    return _for_a_poor_fit(metrics, keys)
