"""The short table of a run, for the terminal and for the page."""

import math
from typing import Any

Metrics = dict[str, Any]
HEADINGS = ("", "learned", "reference", "error", "floor")
SHOWN_EXPONENTS = 3


def number(value: float | None, error: float | None = None) -> str:
    """With an error, as many digits as it supports."""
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


def estimate(metrics: Metrics, key: str) -> str:
    return number(metrics.get(key), metrics.get(f"{key}_se"))


def _exponent_rows(metrics: Metrics) -> list[tuple[str, ...]]:
    def entry(key: str, i: int) -> Any:
        return (metrics.get(f"lyapunov/{key}") or [None] * (i + 1))[i]

    rows: list[tuple[str, ...]] = []
    count = len(metrics.get("lyapunov/reference") or metrics.get("lyapunov/learned") or ())
    for i in range(min(count, SHOWN_EXPONENTS)):
        ours, true, *errors = (
            entry(key, i) for key in ("learned", "reference", "learned_se", "reference_se")
        )
        gap = None if None in (ours, true) else abs(ours - true)
        floor = None if None in errors else math.hypot(*errors)
        rows.append(
            (
                f"λ{'₁₂₃'[i]}" + ", not fixed by the data" * (entry("learned_fixed", i) is False),
                number(ours, errors[0]),
                number(true, errors[1]),
                number(gap),
                number(floor),
            )
        )
    return rows


def summary_rows(metrics: Metrics) -> list[tuple[str, ...]]:
    """Rows under HEADINGS. The floor is the error that sampling alone would give."""
    rows = _exponent_rows(metrics)

    def add(label: str, **cells: str) -> None:
        if any(metrics.get(key) is not None for key in cells.values()):
            keys = (cells.get(heading, "") for heading in HEADINGS[1:])
            rows.append((label, *(estimate(metrics, key) if key else "" for key in keys)))

    if shares := metrics.get("data/noise_share"):
        rows.append(("noise, of each spread", ", ".join(f"{x:.1%}" for x in shares), "", "", ""))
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
        rows.append(
            ("Hessian norm, mean", *("–" if x is None else f"{x:.6g}" for x in norms), "", "")
        )
        add("Hessian norm, std", learned="hessian_norm/std", reference="hessian_norm/reference_std")
    add("relative Hessian error", error="hessian_error")
    add("relative Jacobian error", error="jacobian_error")
    add("held-out data loss", error="heldout/data")
    add("held-out Jacobian loss", error="heldout/jac")
    add("simulator calls", reference="simulator/calls")
    for key, label in (("reused", "stored answers reused"), ("failed", "calls that failed")):
        if metrics.get(f"simulator/{key}"):
            add(label, reference=f"simulator/{key}")
    if metrics.get("perturbations/dropped"):
        dropped = f"{metrics['perturbations/dropped']} of {metrics['perturbations/drawn']}"
        rows.append(("perturbations dropped", "", dropped, "", ""))
    return rows


def threshold(metrics: Metrics, scan: str) -> str:
    """A capture scan's δ₀₁, marked where it is only a lower bound."""
    bound = "≥ " if metrics.get(f"{scan}/threshold_is_lower_bound") else ""
    return bound + number(metrics[f"{scan}/threshold"])


def speed_sentence(metrics: Metrics) -> str:
    """Whether the surrogate pays; nothing, if it was not timed."""
    single, ensemble = metrics.get("speed/single"), metrics.get("speed/ensemble")
    if not single or not ensemble:
        return ""

    def times(ratio: float) -> str:
        factor = float(f"{max(ratio, 1 / ratio):.2g}")
        return f"{factor:,g} times {'faster' if ratio > 1 else 'slower'}"

    text = f"The surrogate is {times(single)} than the simulator for one trajectory"
    text += f", and {times(ensemble)} for 100."
    if repaid := metrics.get("speed/repaid_after"):
        repaid = float(f"{repaid:.2g}")
        return f"{text} One trajectory repays the training after {repaid:,g} time units."
    return f"{text} For one trajectory it never repays its training."
