"""The short table of a run, for the terminal and for the page."""

import math
from itertools import zip_longest
from typing import Any

Metrics = dict[str, Any]
Rows = list[tuple[str, ...]]
HEADINGS = ("", "learned", "reference", "error", "floor")
CLOSURE_ROWS = {
    "w1": "W¹, in spreads",
    "joint": "W¹ of pairs",
    "spectrum": "spectrum, relative",
    "log_spectrum": "spectrum, RMS of the logarithm",
    "variance": "variance, relative",
    "autocorrelation": "autocorrelation",
    "spread_ratio": "spread over error, from 1",
    "ranks": "ranks out of place",
    "error_memory": "memory of one-step errors",
}
# What the table's terms mean, by a word that a row's label has.
MEANINGS = {
    "λ": "Each λ is a Lyapunov exponent, a rate at which nearby states part; chaos has λ₁ > 0.",
    "spectrum MSE": "The spectrum MSE is the mean squared error of those exponents.",
    "outliers": "An outlier is a rollout (a run of the model) that failed or has an unusual λ₁.",
    "W¹": "W¹ is the Wasserstein distance between the two sides' distributions.",
    "CRPS": "CRPS is the error of an ensemble forecast.",
    "Jacobian": "A Jacobian holds first derivatives.",
    "Hessian": "A Hessian holds second derivatives.",
    "held-out": "Held-out samples were not used in training.",
    "Hessian error": "Hessian errors and held-out losses can be large for a good model, if the "
    "coordinates' units differ widely.",
}


def number(value: float | None, error: float | None = None) -> str:
    """Return a value as text, with as many digits as its standard `error` supports."""
    if value is None:
        return "–"
    if isinstance(value, int):
        return str(value)
    if not error:
        return f"{value:.3g}" if value == 0 or 1e-2 <= abs(value) < 1e3 else f"{value:.2e}"
    if not 1e-2 <= max(abs(value), 30 * error) < 1e5:
        return f"{value:.2e} ± {error:.0e}"
    if error < 1e-6:  # six places would show it as zero
        return f"{value:.6f} ± {error:.0e}"
    places = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:.{places}f} ± {error:.{places}f}"


def as_text(value: Any) -> str:
    """Return any metric or setting as text, with six digits for a float."""
    if isinstance(value, list):
        return ", ".join(map(as_text, value))
    return "–" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def estimate(metrics: Metrics, key: str) -> str:
    """Return the metric `key` as text, with its standard error if it has one."""
    return number(metrics.get(key), metrics.get(f"{key}_se"))


def entries(metrics: Metrics, prefix: str, *keys: str) -> list[tuple[Any, ...]]:
    """Return list-valued metrics side by side, with None for those that are missing."""
    return list(zip_longest(*(metrics.get(prefix + key) or () for key in keys)))


def metric_row(metrics: Metrics, label: str, *keys: str) -> Rows:
    """Return a row of these metrics, or none if all are missing. A key of "" is an empty cell."""
    known = any(metrics.get(key) is not None for key in keys)
    return [(label, *(key and estimate(metrics, key) for key in keys))] if known else []


def _exponent_rows(metrics: Metrics) -> Rows:
    keys = ("learned", "reference", "learned_se", "reference_se", "learned_fixed")
    exponents, rows = entries(metrics, "lyapunov/", *keys), Rows()
    for rank, (ours, true, *errors, fixed) in zip("₁₂₃", exponents, strict=False):
        gap = None if None in (ours, true) else abs(ours - true)
        floor = None if None in errors else math.hypot(*errors)
        label = f"λ{rank}" + ", not fixed by the data" * (fixed is False)
        rows.append((label, *map(number, (ours, true), errors), number(gap), number(floor)))
    return rows


def registered_statistics(metrics: Metrics) -> list[str]:
    """Return the names of the users' own statistics among these `metrics`."""
    own = (x.removeprefix("statistics/") for x in metrics if x.startswith("statistics/"))
    return [name for name in own if f"statistics/{name}_floor" in metrics]


def summary_rows(metrics: Metrics) -> Rows:
    """Return the rows under `HEADINGS`. The floor is the error that sampling alone would give."""
    rows = _exponent_rows(metrics)

    def add(label: str, **cells: str) -> None:
        rows.extend(metric_row(metrics, label, *(cells.get(x, "") for x in HEADINGS[1:])))

    if (along := metrics.get("data/lambda1")) is not None:
        interval = (number(along + side * metrics["data/lambda1_half_width"]) for side in (-1, 1))
        rows.append(("λ₁ along the data, 95% interval", " to ".join(interval), "", "", ""))
    if shares := metrics.get("data/noise_share"):
        rows.append(("noise, of each spread", ", ".join(f"{x:.1%}" for x in shares), "", "", ""))
    if kind := metrics.get("noise/kind"):
        rows.append(
            ("noise", kind + ", of varying size" * bool(metrics.get("noise/varies")), *[""] * 3)
        )
    for key, label in (("size", "its size, in du/dt"), ("memory", "its memory over a step")):
        if any(values := metrics.get(f"noise/{key}") or ()):
            ends = dict.fromkeys(number(x) for x in (min(values), max(values)))
            rows.append((label, " to ".join(ends), "", "", ""))
    for key, label in CLOSURE_ROWS.items():
        add(label, error=f"closure/{key}", floor=f"closure/{key}_floor")
    for name in registered_statistics(metrics):
        add(name, error=f"statistics/{name}", floor=f"statistics/{name}_floor")
    if lead := metrics.get("closure/lead"):
        add(f"CRPS at a lead of {lead:.3g}", error="closure/crps", floor="closure/crps_floor")
    add("a step, as a share of its motion", error="skill/step_ratio")
    add("the same, beside the walls", error="closure/wall_error")
    for side, label in (
        ("learned", "forecasts correlate above 0.9 for"),
        ("baseline", "the same, for the baseline alone"),
    ):
        add(
            label + " at least" * bool(metrics.get(f"skill/{side}_outlasted")),
            learned=f"skill/{side}_time",
        )
    add("a step's error, over the baseline's", error="baseline/step_ratio")
    add("baseline calls", learned="baseline/calls")
    add("spectrum MSE", error="lyapunov/mse", floor="lyapunov/mse_floor")
    if metrics.get("lyapunov/rollouts") is not None:
        outliers = f"{metrics['lyapunov/outliers']} of {metrics['lyapunov/rollouts']}"
        rows.append(("outliers", outliers, "", "", ""))
    if metrics.get("w1/sites_floor") is not None:
        add("W¹, mean over sites", error="w1/sites", floor="w1/sites_floor")
    else:
        add("W¹, paired", error="w1/paired", floor="w1/floor")
    add("W¹, pooled", error="w1/pooled", floor="w1/pooled_floor")
    add("W¹, joint", error="w1/joint", floor="w1/joint_floor")
    if metrics.get("hessian_norm/mean") is not None:
        norms = [metrics.get(f"hessian_norm/{side}mean") for side in ("", "reference_")]
        rows.append(("Hessian norm, mean", *map(as_text, norms), "", ""))
        add("Hessian norm, std", learned="hessian_norm/std", reference="hessian_norm/reference_std")
    add("relative Hessian error", error="hessian_error")
    add("relative Jacobian error", error="jacobian_error")
    add("held-out data loss", error="heldout/data")
    add("held-out Jacobian loss", error="heldout/jac")
    add("simulator calls", reference="simulator/calls")
    for key, label in (("reused", "stored samples reused"), ("failed", "calls that failed")):
        if metrics.get(f"simulator/{key}"):
            add(label, reference=f"simulator/{key}")
    if metrics.get("perturbations/dropped"):
        dropped = f"{metrics['perturbations/dropped']} of {metrics['perturbations/drawn']}"
        rows.append(("perturbations dropped", "", dropped, "", ""))
    return rows


def meanings(rows: Rows) -> str:
    """Explain the terms that these rows of the summary use, and no others."""
    used = [text for term, text in MEANINGS.items() if any(term in row[0] for row in rows)]
    if any(row[-1] not in ("", number(None)) for row in rows):
        used.append("The floor is the true system's error against itself, from sampling alone.")
    return " ".join(used)


def threshold(metrics: Metrics, scan: str) -> str:
    """Return a capture scan's δ₀₁ as text, marked where it is only a lower bound."""
    bound = "≥ " if metrics.get(f"{scan}/threshold_is_lower_bound") else ""
    return bound + number(metrics[f"{scan}/threshold"])


def speed_sentence(metrics: Metrics) -> str:
    """Say how much faster than the simulator the surrogate is, or nothing if it was not timed."""
    single, ensemble = metrics.get("speed/single"), metrics.get("speed/ensemble")
    if not single or not ensemble:
        return ""

    def times(ratio: float) -> str:
        factor = float(f"{max(ratio, 1 / ratio):.2g}")
        return f"{factor:,g} times {'faster' if ratio > 1 else 'slower'}"

    text = f"The surrogate is {times(single)} than the simulator for one trajectory"
    against = metrics.get("speed/against")
    text += f", and {times(ensemble)} for 100" + (
        f", measured against {against}." if against else "."
    )
    if repaid := metrics.get("speed/repaid_after"):
        repaid = float(f"{repaid:.2g}")
        return f"{text} One trajectory repays the training after {repaid:,g} time units."
    return f"{text} For one trajectory it never repays its training."
