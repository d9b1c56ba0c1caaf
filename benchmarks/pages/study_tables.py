"""The paper's further tables at m = 1, from the study of its claims. Its own values are quoted."""

from collections.abc import Callable

import pandas as pd

from benchmarks.pages import seeds
from benchmarks.pages.cells import Rows, by_method, estimate, plain
from benchmarks.pages.claim_tables import runs_of, truth, with_interval
from benchmarks.pages.paper_tables import FIVE_SEEDS, LORENZ96
from benchmarks.published import read

Quoted = dict[str, tuple[float, ...]]

OBJECTIVES = ("naive", "jac", "hes", "mc", "mcjac")
CROSS_LOSS: Quoted = {
    "naive": (1.04e-3, 388, 522, 5.08, 1.91e4),
    "mc": (2.06e-5, 0.409, 1.43, 4.27e-3, 23.5),
    "jac": (1.38e-5, 6.71e-3, 0.253, 3.20e-2, 34.4),
    "hes": (1.72e-5, 3.97e-3, 5.26e-3, 1.31e-2, 5.65),
    "mcjac": (8.27e-6, 5.84e-3, 1.11e-2, 1.10e-3, 0.349),
}
SMALL_DT = {0.001: 1.021, 0.01: 1.464, 0.05: 0.466, 0.1: 0.002}
LOBE_BIAS: Quoted = {  # of five seeds
    "mc": (-0.0272, 0.0042, 0.0021, 0.0341, -0.0300),
    "jac": (-0.0100, 0.0279, -0.0328, 0.0053, 0.0148),
    "hes": (0.0011, -0.0390, 0.0161, -0.0243, 0.0020),
    "mcjac": (0.0143, -0.0234, 0.0138, 0.0078, -0.0041),
}
CROSSINGS = {
    "learned_on_true": "Model on true states",
    "true_on_learned": "Truth on the model's states",
    "learned_on_learned": "Model on its own",
}
CROSS_SPECTRUM = {
    "naive": ("0.934", "61.3", "–"),
    "mc": ("0.948", "0.812", "0.897"),
    "jac": ("0.882", "0.891", "0.913"),
    "hes": ("0.824", "0.987", "0.907"),
    "mcjac": ("0.882", "0.899", "0.904"),
}
CURVATURE_LENGTH: Quoted = {
    "naive": (0.3682, 0.4160, 0.4153),
    "mc": (0.3683, 0.9339, 0.9279),
    "jac": (0.3683, 0.8248, 0.8207),
    "hes": (0.3684, 0.3692, 0.3691),
    "mcjac": (0.3683, 0.3673, 0.3672),
}
TRUE_LAMBDA1, TRUE_LENGTH = 0.9046, 0.3685


def _median(values: pd.Series, form: str = ".2g") -> str:
    return with_interval(seeds.median(values.dropna()), lambda x: format(x, form))


def _beside(name: str, ours: list[str], quoted: list[str]) -> Rows:
    return [[f"`{name}`", "here", *ours]] + [["", "the paper", *quoted]] * bool(quoted)


def claims_accuracy() -> Rows:
    forms = {"w1": ".2f"} | {f"w1_lambda{i}": ".2g" for i in "123"}
    rows: Rows = [["Method", "", "Paired W¹", "W¹ of λ₁", "W¹ of λ₂", "W¹ of λ₃"]]
    for name, runs in runs_of(1).items():
        ours = [_median(runs[key], form) for key, form in forms.items()]
        means = [mean for mean, _ in FIVE_SEEDS.get(name, ())]
        rows += _beside(name, ours, list(map(format, means, forms.values())))
    return [*rows, ["The floor", "here", *(format(truth()[k], x) for k, x in forms.items())]]


def cross_loss() -> Rows:
    rows: Rows = [["Trained by", "", *(f"Loss of `{x}`" for x in OBJECTIVES)]]
    for name, runs in runs_of(1).items():
        ours = [_median(runs[f"cross_loss/{x}"], ".3g") for x in OBJECTIVES]
        rows += _beside(name, ours, [f"{x:.3g}" for x in CROSS_LOSS.get(name, ())])
    return rows


def small_dt() -> Rows:
    runs = runs_of(1)["mc"]
    ours = [_median(runs[f"small_dt/{dt}"], ".3f") for dt in SMALL_DT]
    headings = ["Method", "", *(f"Δt = {dt}" for dt in SMALL_DT)]
    return [headings, *_beside("mc", ours, list(map(str, SMALL_DT.values())))]


def lobe_bias() -> Rows:
    rows: Rows = [["Method", "", "Signed", "Its size", "Seeds above zero"]]
    for name, runs in runs_of(1).items():
        bias = runs.lobe_bias.dropna()
        ours = [_median(bias, "+.3f"), _median(bias.abs(), ".3f")]
        quoted = []
        if name in LOBE_BIAS:
            paper = pd.Series(LOBE_BIAS[name])
            quoted = [f"{paper.median():+.3f}", f"{paper.abs().median():.3f}", _above_zero(paper)]
        rows += _beside(name, [*ours, _above_zero(bias)], quoted)
    return [*rows, ["The floor", "here", "", f"{abs(truth().lobe_bias):.3f}", ""]]


def _above_zero(values: pd.Series) -> str:
    return f"{(values > 0).sum()} of {len(values)}"


def cross_spectrum() -> Rows:
    rows: Rows = [["Method", "", *CROSSINGS.values()]]
    for name, runs in runs_of(1).items():
        cells = [runs[f"cross_spectrum/{key}"].dropna() for key in CROSSINGS]
        ranges = [seeds.Interval(x.median(), x.min(), x.max()) for x in cells]
        ours = [with_interval(x, "{:.3f}".format) for x in ranges]
        rows += _beside(name, ours, list(CROSS_SPECTRUM.get(name, ())))
    true = f"{runs['cross_spectrum/true_on_true'].median():.3f}"
    return [*rows, ["The truth", "here", "", "", true], ["", "the paper", "", "", TRUE_LAMBDA1]]


def curvature_length() -> Rows:
    rows: Rows = [["Method", "", *CROSSINGS.values(), "ε_H"]]
    for _, runs in by_method(read("claims_lorenz96")):
        run = runs.iloc[0]
        ours = [estimate(run, f"curvature_length/{key}") for key in CROSSINGS]
        if not run.finite:
            ours[1:] = ["diverged"] * 2
        quoted = [
            *(f"{x:.4f}" for x in CURVATURE_LENGTH[run.method]),
            plain(LORENZ96[run.method][1]),
        ]
        rows += _beside(run.method, [*ours, estimate(run, "hessian_error")], quoted)
    true = estimate(run, "curvature_length/true_on_true")
    return [
        *rows,
        ["The truth", "here", "", "", true, ""],
        ["", "the paper", "", "", TRUE_LENGTH, ""],
    ]


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table
    for table in (
        claims_accuracy,
        cross_loss,
        small_dt,
        lobe_bias,
        cross_spectrum,
        curvature_length,
    )
}
