"""The difference between two groups in a metric, paired by seed or by held-out states."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.stats import t

from dynlearn.evaluation.scores import POWERS, Scores
from dynlearn.experiments.comparison.groups import Group
from dynlearn.experiments.comparison.records import Run

CONFIDENCE = 0.95
BLOCKS = 8  # of successive states, which are correlated; fewer and longer blocks are less so
FEWEST_ROWS = 4
BY_SEED_ALONE = ("w1/pooled", "lyapunov/mse")  # of the long run, which has no parts to pair


@dataclass(frozen=True)
class Difference:
    """The `first` group's `metric` less the `second`'s, within `margin` at `CONFIDENCE`."""

    metric: str
    first: float
    second: float
    margin: float
    over: str  # what was paired

    @property
    def value(self) -> float:
        return self.first - self.second


def _margin(values: ndarray) -> float:
    """Of the mean of independent `values`, by Student's t."""
    quantile = t.ppf((1 + CONFIDENCE) / 2, len(values) - 1)
    return float(quantile * values.std(ddof=1) / np.sqrt(len(values)))


def in_common(a: Run, b: Run, metric: str) -> ndarray | None:
    """Both runs' errors and sizes, `[run, 2, rows]`, where most of their held-out states agree."""
    ours, theirs = (Scores.stored(run.scores, metric) for run in (a, b))
    if ours is None or theirs is None:
        return None
    _, i, j = np.intersect1d(ours.keys, theirs.keys, return_indices=True)
    if len(i) < max(min(len(ours.keys), len(theirs.keys)) / 2, FEWEST_ROWS):
        return None
    i, j = i[i.argsort()], j[i.argsort()]
    return np.array([[x.errors[k], x.sizes[k]] for x, k in ((ours, i), (theirs, j))])


def share_states(a: Run, b: Run) -> bool:
    """Whether two runs were scored on the same held-out states."""
    return any(in_common(a, b, metric) is not None for metric in POWERS)


def _values(sums: ndarray, metric: str) -> ndarray:
    return (sums[:, 0] / sums[:, 1]) ** POWERS[metric]


def _by_blocks(a: Run, b: Run, metric: str) -> Difference | None:
    """A metric is no plain mean, so the jackknife gives each block's part in the difference."""
    if (rows := in_common(a, b, metric)) is None:
        return None
    count = min(BLOCKS, rows.shape[2] // 2)
    blocks = [x.sum(2) for x in np.array_split(rows, count, axis=2)]
    without = np.array([_values(np.delete(blocks, i, 0).sum(0), metric) for i in range(count)])
    margin = (count - 1) * _margin(without[:, 0] - without[:, 1])
    first, second = _values(rows.sum(2), metric).tolist()
    return Difference(metric, first, second, margin, f"{count} blocks of states")


def _both_values(a: Run, b: Run, metric: str) -> list[float] | None:
    if metric in POWERS:
        rows = in_common(a, b, metric)
        return None if rows is None else _values(rows.sum(2), metric).tolist()
    values = [x for run in (a, b) if (x := run.numbers.get(metric)) is not None]
    return values if len(values) == 2 else None


def _by_seeds(pairs: list[tuple[Run, Run]], metric: str) -> Difference | None:
    values = np.array([x for a, b in pairs if (x := _both_values(a, b, metric)) is not None])
    if len(values) < 2:
        return None
    first, second = values.mean(0).tolist()
    over = (
        f"{len(values)} seeds"
        if len(values) == len(pairs)
        else f"{len(values)} of {len(pairs)} seeds"
    )
    return Difference(metric, first, second, _margin(values[:, 0] - values[:, 1]), over)


@np.errstate(all="ignore")
def differences(first: Group, second: Group) -> list[Difference]:
    """Between two groups, in each metric that they measured on the same held-out states.

    Runs of one seed are a pair. With fewer than two pairs, one run of each group is compared.
    """
    theirs = {run.settings["seed"]: run for run in second.runs}
    pairs = [(x, theirs[x.settings["seed"]]) for x in first.runs if x.settings["seed"] in theirs]
    pairs = [pair for pair in pairs if share_states(*pair)]
    if len(pairs) > 1:
        found = [_by_seeds(pairs, metric) for metric in (*POWERS, *BY_SEED_ALONE)]
    else:
        a, b = pairs[0] if pairs else (first.runs[0], second.runs[0])
        found = [_by_blocks(a, b, metric) for metric in POWERS]
    return [x for x in found if x is not None]
