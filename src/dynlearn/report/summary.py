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


def _described_rows(metrics: Metrics) -> Rows:
    """Those of the data and the noise, which have one cell of text."""
    along, doubt = metrics.get("data/lambda1"), metrics.get("data/lambda1_half_width") or 0
    interval = () if along is None else (along - doubt, along + doubt)
    sizes, memories = (metrics.get(f"noise/{key}") or [0] for key in ("size", "memory"))
    varies = ", of varying size" if metrics.get("noise/varies") else ""

    def extent(values: list[float]) -> str:
        ends = dict.fromkeys(map(number, (min(values), max(values))))
        return " to ".join(ends) if any(values) else ""

    cells = {
        "λ₁ along the data, 95% interval": " to ".join(map(number, interval)),
        "noise, of each spread": ", ".join(
            f"{x:.1%}" for x in metrics.get("data/noise_share") or ()
        ),
        "noise": metrics.get("noise/kind", "") + varies,
        "its size, in du/dt": extent(sizes),
        "its memory over a step": extent(memories),
    }
    return [(label, text, "", "", "") for label, text in cells.items() if text]


def summary_rows(metrics: Metrics) -> Rows:
    """Return the rows under `HEADINGS`. The floor is the error that sampling alone would give."""

    def row(label: str, **cells: str) -> Rows:
        return metric_row(metrics, label, *(cells.get(x, "") for x in HEADINGS[1:]))

    def gap(label: str, key: str) -> Rows:
        return row(label, error=key, floor=f"{key}_floor")

    def horizon(label: str, side: str) -> Rows:
        bound = " at least" if metrics.get(f"skill/{side}_outlasted") else ""
        return row(label + bound, learned=f"skill/{side}_time")

    def share(part: str, whole: str) -> str:
        return f"{metrics.get(part)} of {metrics.get(whole)}"

    gaps = {label: f"closure/{key}" for key, label in CLOSURE_ROWS.items()}
    gaps |= {name: f"statistics/{name}" for name in registered_statistics(metrics)}
    gaps[f"CRPS at a lead of {metrics.get('closure/lead') or 0:.3g}"] = "closure/crps"
    outliers = ("outliers", share("lyapunov/outliers", "lyapunov/rollouts"), "", "", "")
    norms = [metrics.get(f"hessian_norm/{side}mean") for side in ("", "reference_")]
    dropped = share("perturbations/dropped", "perturbations/drawn")
    calls = {"stored samples reused": "simulator/reused", "calls that failed": "simulator/failed"}
    parts = [
        _exponent_rows(metrics),
        _described_rows(metrics),
        *(gap(label, key) for label, key in gaps.items()),
        row("a step, as a share of its motion", error="skill/step_ratio"),
        row("the same, beside the walls", error="closure/wall_error"),
        horizon("forecasts correlate above 0.9 for", "learned"),
        horizon("the same, for the baseline alone", "baseline"),
        row("a step's error, over the baseline's", error="baseline/step_ratio"),
        row("baseline calls", learned="baseline/calls"),
        gap("spectrum MSE", "lyapunov/mse"),
        [] if metrics.get("lyapunov/rollouts") is None else [outliers],
        gap("W¹, mean over sites", "w1/sites")
        or row("W¹, paired", error="w1/paired", floor="w1/floor"),
        gap("W¹, pooled", "w1/pooled"),
        gap("W¹, joint", "w1/joint"),
        [] if norms[0] is None else [("Hessian norm, mean", *map(as_text, norms), "", "")],
        row(
            "Hessian norm, std", learned="hessian_norm/std", reference="hessian_norm/reference_std"
        ),
        row("relative Hessian error", error="hessian_error"),
        row("relative Jacobian error", error="jacobian_error"),
        row("held-out data loss", error="heldout/data"),
        row("held-out Jacobian loss", error="heldout/jac"),
        row("simulator calls", reference="simulator/calls"),
        *(row(label, reference=key) for label, key in calls.items() if metrics.get(key)),
        [("perturbations dropped", "", dropped, "", "")]
        if metrics.get("perturbations/dropped")
        else [],
    ]
    return [x for part in parts for x in part]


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
