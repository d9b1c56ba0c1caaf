"""The paper's tables, with one row for each group of seeds."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

from dynlearn.evaluation.report.page import Table
from dynlearn.evaluation.report.summary import number, threshold
from dynlearn.experiments.comparison.groups import Group, arranged, shown, telling_keys
from dynlearn.experiments.comparison.records import Run

RANKS = dict(enumerate("₁₂₃", 1))


def mean_and_std(group: Group, key: str) -> str:
    """The mean ± standard deviation over seeds, and how many had a value if not all did."""
    values = group.values(key)
    if not values:
        return "–"
    mean = statistics.fmean(values)
    spread = statistics.stdev(map(float, values)) if len(values) > 1 else None
    text = f"{mean:.6g}" if key.endswith("norm/mean") else number(mean)
    text += "" if spread is None else f" ± {spread:.2g}"
    return text + (
        f" ({len(values)} of {len(group.runs)})" if len(values) < len(group.runs) else ""
    )


def per_seed(group: Group, key: str) -> str:
    """Each seed's value, as `a/b/c`."""
    return "/".join(number(run.numbers.get(key)) for run in group.runs)


def thresholds(group: Group, key: str) -> str:
    """Each seed's capture threshold, or the bound on it."""
    scan = key.removesuffix("/threshold")
    return " / ".join(threshold(x.numbers, scan) if key in x.numbers else "–" for x in group.runs)


def first(group: Group, key: str) -> str:
    """The first seed's value, for a figure of the reference that the seeds share."""
    return number(next(iter(group.values(key)), None))


@dataclass(frozen=True)
class Column:
    """A heading, the metric below it, and how a group's values become one cell."""

    heading: str
    key: str
    cell: Callable[[Group, str], str] = mean_and_std


def _long_run(prefix: str) -> list[Column]:
    return [
        Column("outliers", f"{prefix}lyapunov/outliers", per_seed),
        Column("of", f"{prefix}lyapunov/rollouts", first),
        Column("W¹ paired", f"{prefix}w1/paired"),
        Column("floor", f"{prefix}w1/floor", first),
        Column("W¹ sites", f"{prefix}w1/sites"),
        Column("floor", f"{prefix}w1/sites_floor", first),
        Column("spectrum MSE", f"{prefix}lyapunov/mse"),
        Column("floor", f"{prefix}lyapunov/mse_floor"),
    ]


def _exponent_errors(prefix: str) -> list[Column]:
    return [Column(f"error of λ{x}", f"{prefix}lyapunov/error/{i}") for i, x in RANKS.items()]


def _crossed(key: str) -> list[Column]:
    pairs = [(a, b) for a in ("true", "learned") for b in ("true", "learned")]
    return [Column(f"{a} on {b}", key.format(f"{a}_on_{b}")) for a, b in pairs]


LAYOUTS = {
    "Long-run statistics": _long_run(""),
    "Held-out losses and training time": [
        Column("data loss", "heldout/data"),
        Column("Jacobian loss", "heldout/jac"),
        Column("relative step error", "heldout/step_error"),
        Column("training, s", "time/train"),
    ],
    "Exponents": [
        *_exponent_errors(""),
        *(Column(f"W¹ of λ{x}", f"lyapunov/w1/{i}") for i, x in RANKS.items()),
    ],
    "Hessian norm along the learned rollouts": [
        *(Column(key, f"hessian_norm/{key}") for key in ("mean", "std", "min", "max")),
        Column("reference", "hessian_norm/reference_mean", first),
    ],
    "Derivative errors": [
        Column("relative field", "field_error"),
        Column("relative Jacobian", "jacobian_error"),
        Column("mean ‖Ĵ − J‖", "jacobian_frobenius"),
        Column("relative Hessian", "hessian_error"),
    ],
    "Measures and forecasts": [
        Column("W¹ pooled", "w1/pooled"),
        Column("floor", "w1/pooled_floor", first),
        Column("lobe-mass bias", "lobe/bias"),
        Column("valid Lyapunov times", "forecast/lyapunov_times"),
    ],
    "With the outliers in the means": _long_run("with_outliers/"),
    "From starts off the attractor": _long_run("off_attractor/")
    + _exponent_errors("off_attractor/"),
    "Cross loss: the model under each objective": [
        Column(name, f"cross_loss/{name}") for name in ("naive", "jac", "hes", "mc", "mcjac")
    ],
    "Small-Δt ratio": [
        Column(f"{multiple}Δt", f"small_dt/ratio/{i}")
        for i, multiple in enumerate(("0.1", "", "5", "10"), 1)
    ],
    "Capture threshold δ₀₁, seed by seed": [
        Column("weakest axis", "capture/threshold", thresholds),
        Column("random directions", "random_capture/threshold", thresholds),
    ],
    "Median λ₁: field on trajectory": _crossed("cross_spectrum/{}_median"),
    "Spectrum MSE: field on trajectory": _crossed("cross_spectrum/{}_mse")[1:],
    "Median curvature length: field on states": _crossed("curvature_length/{}"),
}


def section_tables(section: str, groups: list[Group]) -> list[Table]:
    """The tables of one system and recipe, without the columns and rows that have no value."""
    tables = []
    for title, layout in LAYOUTS.items():
        columns = [column for column in layout if any(x.values(column.key) for x in groups)]
        present = [group for group in groups if any(group.values(x.key) for x in columns)]
        if not present:
            continue
        keys = ["method", *telling_keys(present, ("method",))]
        rows = [
            [
                *(shown(group.settings.get(key)) for key in keys),
                str(len(group.runs)),
                *(column.cell(group, column.key) for column in columns),
            ]
            for group in arranged(present, keys)
        ]
        headings = [*keys, "seeds", *(column.heading for column in columns)]
        tables.append(Table(f"{title} ({section})", headings, rows, text_columns=len(keys)))
    return tables


def unfinished_table(runs: list[Run]) -> Table:
    """The runs that failed, were stopped or are damaged, each with the reason."""
    rows = [[run.name, run.status, run.reason[:300]] for run in runs]
    return Table("Runs that are in no mean", ("run", "status", "reason"), rows, text_columns=3)
