"""The plain answer: did the model keep the attractor?"""

import math
from typing import Any

from dynlearn.diagnostics.failures import KINDS

Metrics = dict[str, Any]
STANDARD_ERRORS = 4
RELATIVE_ERROR = 0.05  # an exponent disagrees if it is off by more than both of these
MEASURE_ERROR = 0.05  # marginals disagree beyond this many standard deviations, and 3 floors


def _errors(metrics: Metrics, side: str) -> list[float]:
    errors = metrics.get(f"lyapunov/{side}_se") or [None] * len(metrics[f"lyapunov/{side}"])
    return [error or 0.0 for error in errors]


def regime(metrics: Metrics, side: str) -> str | None:
    """The kind of attractor that the `learned` or the `reference` spectrum shows."""
    exponents = metrics.get(f"lyapunov/{side}")
    if not exponents:
        return None
    # Over a finite time, an exponent of zero comes out as a few times 1 / duration.
    zero = [3 / metrics["lyapunov/duration"] + 3 * error for error in _errors(metrics, side)]
    if exponents[0] > zero[0]:
        return "a chaotic attractor"
    if exponents[0] < -zero[0]:
        return "a fixed point"
    if len(exponents) > 1 and exponents[1] > -zero[1]:
        return "a periodic or quasi-periodic orbit"
    return "a limit cycle"


def _disagreements(metrics: Metrics) -> list[str]:
    found = []
    learned, reference = metrics["lyapunov/learned"], metrics["lyapunov/reference"]
    if learned and reference:
        errors = map(math.hypot, _errors(metrics, "learned"), _errors(metrics, "reference"))
        for i, (ours, true, error) in enumerate(zip(learned, reference, errors, strict=True), 1):
            size = max(abs(true), abs(reference[0]))
            allowed = max(
                STANDARD_ERRORS * error, RELATIVE_ERROR * size, 1 / metrics["lyapunov/duration"]
            )
            if abs(ours - true) > allowed:
                found.append(f"exponent {i} is {ours:.4g} for the reference's {true:.4g}")
    distance, floor = (metrics.get(f"w1/pooled_scaled{end}") or 0 for end in ("", "_floor"))
    shown = found[:2] + [f"{len(found) - 2} more exponents differ"] * (len(found) > 2)
    if distance > max(3 * floor, MEASURE_ERROR):
        shown.append(f"the marginals are {distance:.2g} standard deviations from the reference's")
    return shown


def _cold_starts(metrics: Metrics) -> str:
    count, total = (metrics.get(f"off_attractor/lyapunov/{x}") for x in ("outliers", "rollouts"))
    text = f" From starts off the attractor, {count} of {total} rollouts are outliers."
    return text if count else ""


def reach_verdict(metrics: Metrics) -> dict[str, Any]:
    """`outcome` is kept, differs, lost or unknown."""
    total = metrics["lyapunov/rollouts"]
    if total is None:
        text = "No rollouts from the attractor were evaluated." + _cold_starts(metrics)
        return {"outcome": "unknown", "regime": None, "text": text}
    found = regime(metrics, "reference") or regime(metrics, "learned")
    failed, outliers = metrics["failures/total"], metrics["lyapunov/outliers"]
    problems = _disagreements(metrics)
    if outliers > failed:
        # A failure is judged on the whole rollout, so a late escape shows only in its λ₁.
        problems.insert(
            0,
            f"{outliers - failed} of {total} rollouts have an outlying λ₁, and may have left the "
            "attractor part of the way through",
        )
    if failed:
        counts = {
            kind.replace("one_lobe", "stayed on one lobe"): metrics[f"failures/{kind}"]
            for kind in KINDS
        }
        kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        outcome = "lost"
        text = (
            f"Warning: the model lost the attractor. {failed} of {total} rollouts failed ({kinds})."
        )
    elif problems:
        outcome = "differs"
        text = f"Warning: no rollout failed outright, but {'; '.join(problems)}."
    else:
        outcome = "kept"
        compared = "spectrum and marginals" if metrics["lyapunov/reference"] else "marginals"
        text = (
            f"The model kept the attractor: none of {total} rollouts failed, and its {compared} "
            "agree with the reference."
        )
    if found:
        text += f" The {'system' if metrics['lyapunov/reference'] else 'model'} has {found}."
    return {"outcome": outcome, "regime": found, "text": text + _cold_starts(metrics)}
