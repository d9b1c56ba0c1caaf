"""The tables of the performance page. Each is its headings, then its rows."""

from collections.abc import Callable

import pandas as pd

from benchmarks.pages.cells import Rows
from benchmarks.published import read


def ratio(row: pd.Series) -> str:
    return f"{row.ratio:.2f} ({row.ratio_min:.2f} to {row.ratio_max:.2f})"


def speed() -> Rows:
    rows: Rows = [["Work", "JAX, s", "dynlearn", "`torch.func`", "Products alone"]]
    rows[0] += ["Warm-up, s: dynlearn, JAX", "Peak GB: dynlearn, JAX", "Processor"]
    for work, table in read("speed").groupby("work", sort=False):
        ours, jax, plain, limit = (row for _, row in table.iterrows())
        ratios = [ratio(ours), f"{plain.ratio:.1f}", f"{limit.ratio:.2f}"]
        costs = [f"{ours[key]:.1f}, {jax[key]:.1f}" for key in ("warm_up", "peak_gb")]
        rows.append([work, f"{jax.seconds:.2f}", *ratios, *costs, ours.processor])
    return rows


def rollouts() -> Rows:
    rows: Rows = [["Work", "Peer", "Peer, s", "dynlearn", "Times as fast", "Processor"]]
    for _, x in read("rollouts").iterrows():
        share = f"{x.ratio:.2g} ({x.ratio_min:.2g} to {x.ratio_max:.2g})"
        rows.append(
            [x.work, x.peer, f"{x.peer_seconds:.2f}", share, f"{1 / x.ratio:.1f}", x.processor]
        )
    return rows


def commands() -> Rows:
    rows = [
        [f"`{x.command}`", f"{x.seconds:.0f}", f"{x.peak_gb:.2f}"]
        for _, x in read("commands").iterrows()
    ]
    return [["`python -m dynlearn.`…", "Seconds", "Peak GB"], *rows]


def memory() -> Rows:
    rows = [[f"`{x.command}`", f"{x.peak_gb:.2f}"] for _, x in read("memory").iterrows()]
    sweep = read("long_sweep").set_index("job").gb
    rows += [[f"A sweep in one process, after job {job}", f"{sweep[job]:.2f}"] for job in (10, 50)]
    return [["Work", "GB"], *rows]


def overheads() -> Rows:
    rows: Rows = [["Quantity", "Median", "Range", "Repeats"]]
    for _, x in read("overheads").iterrows():
        low, middle, high = (
            f"{x[key]:,.{2 * (x.value < 5) + (5 <= x.value < 100)}f}"
            for key in ("min", "value", "max")
        )
        rows.append(
            [x.quantity, f"{middle} {x.unit}", f"{low} to {high}" * (x.repeats > 1), x.repeats]
        )
    return rows


def scaling() -> Rows:
    rows = [
        [
            x["size"],
            f"{x.usual:,} → {10 * x.usual:,}",
            ratio(x),
            f"{x.usual_mb:.0f} → {x.tenfold_mb:.0f}",
        ]
        for _, x in read("scaling").iterrows()
    ]
    return [["Size", "Values", "Time, as a multiple", "Working memory, MB"], *rows]


def rules() -> Rows:
    def cell(run: pd.Series) -> str:
        parts = [run.outcome]
        if run.field_error > 1e-10:
            parts.append(f"field error {run.field_error:.1e}")
        if run.calls > 0:
            calls = f"{run.calls / 1e6:.1f} million" if run.calls > 1e6 else f"{run.calls:,.0f}"
            parts.append(f"{calls} calls")
        return ", ".join([*parts, f"{run.seconds:.0f} s"])

    rows: Rows = [["Rule", "System", "With it", "Without it"]]
    for (rule, system), runs in read("rules").groupby(["rule", "system"], sort=False):
        on, off = (runs[runs.on == x].iloc[0] for x in (True, False))
        rows.append([f"`{rule}`", f"`{system}`", cell(on), cell(off)])
    return rows


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table
    for table in (speed, rollouts, commands, memory, overheads, scaling, rules)
}
