"""`system=data`, untuned, on noisy and scalar series.

    python -m benchmarks.measurements [CASE ...]

`draw_N` is the Nth noise draw of one case, from which the intervals' coverage is counted. See
`benchmarks.measured` for the two further packages.
"""

import sys
from functools import partial
from typing import Any

import numpy as np

import dynlearn
from benchmarks import measured
from benchmarks.rows import Row, run_rows, summary

SEED, DRAWS = 32, 10


def _draw(number: int, seed: int) -> measured.Series:
    return measured.henon(100 * seed + number, noise=0.02, rows=2000)


# The hardest series of each kind, and the controls that are not chaotic.
HARDEST = ("lorenz63_10", "lorenz63_x_spoiled", "henon_x", "driven")
CASES = {x: measured.CASES[x] for x in (*HARDEST, "white_noise", "noisy_sine", "random_walk")}
CASES |= {f"draw_{i}": partial(_draw, i) for i in range(DRAWS)}


def error_under_a_new_drive(model: Any, noise: float = 0.01) -> float:
    """The worst column's error over 1,000 rows, from a measured start, in `noise` levels."""
    start = measured.driven_duffing(SEED + 1, noise, rows=1100).rows[100, :2]
    true, drive = np.split(measured.driven_duffing(SEED + 1, 0, rows=1100).rows[100:], [2], 1)
    run = dynlearn.rollout(model, start, len(true) - 1, parameters={"x2": drive[:-1].T})
    errors = np.sqrt(np.square(run.states[0].numpy() - true).mean(0))
    return float((errors / (noise * true.std(0))).max())


def learn(case: str) -> Row:
    series = CASES[case](SEED)
    model = measured.fitted(series)
    metrics, row = model.record.metrics, summary(model.record)
    compared = not (case.startswith("draw") or series.inputs or series.times is not None)
    for key in ("learned", "learned_half_width", "learned_fixed"):
        values = [*(metrics.get(f"lyapunov/{key}") or []), None, None, None]
        row |= {f"{key}_1": values[0], f"{key}_3": values[2]}
    return row | {
        "true_1": series.exponents[0] if series.exponents else None,
        "true_3": series.exponents[2]
        if len(series.exponents) == 3 <= series.rows.shape[1]
        else None,
        "along": metrics.get("data/lambda1"),
        "along_half_width": metrics.get("data/lambda1_half_width"),
        "delays": metrics.get("data/delays"),
        "noise": max(metrics.get("data/noise_share") or [np.nan]),
        "diverged": metrics.get("failures/diverged"),
        "bad_rows": metrics["data/bad_rows"],
        "new_drive": error_under_a_new_drive(model) if series.inputs else None,
        "nolds": measured.nolds_exponent(series) if compared else None,
    }


if __name__ == "__main__":
    run_rows("measurements", "python -m benchmarks.measurements", CASES, learn, sys.argv[1:])
