"""The tables of the performance page. Each is its headings, then its rows."""

from collections.abc import Callable

import pandas as pd

from benchmarks.pages.cells import Rows
from benchmarks.published import read


def ratio(row: pd.Series) -> str:
    return f"{row.ratio:.2f} ({row.ratio_min:.2f} to {row.ratio_max:.2f})"


def speed() -> Rows:
    rows: Rows = [["Work", "dynlearn", "`torch.func`", "Products alone"]]
    rows[0] += ["Warm-up, s: dynlearn, JAX", "Peak GB: dynlearn, JAX"]
    for work, table in read("speed").groupby("work", sort=False):
        ours, jax, plain, limit = (row for _, row in table.iterrows())
        ratios = [ratio(ours), f"{plain.ratio:.1f}", f"{limit.ratio:.2f}"]
        costs = [f"{ours[key]:.1f}, {jax[key]:.1f}" for key in ("warm_up", "peak_gb")]
        rows.append([work, *ratios, *costs])
    return rows


def rollouts() -> Rows:
    rows: Rows = [["Work", "Peer", "Times as fast"]]
    for _, x in read("rollouts").iterrows():
        gain = f"{1 / x.ratio:.1f} ({1 / x.ratio_max:.1f} to {1 / x.ratio_min:.1f})"
        rows.append([x.work, x.peer, gain])
    return rows


def commands() -> Rows:
    rows = [
        [f"`{x.command}`", f"{x.cpu_seconds:.0f}", f"{x.peak_gb:.2f}"]
        for _, x in read("commands").iterrows()
    ]
    return [["`python -m dynlearn.`…", "CPU seconds", "Peak GB"], *rows]


TABLES: dict[str, Callable[[], Rows]] = {x.__name__: x for x in (speed, rollouts, commands)}
