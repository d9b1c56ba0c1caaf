"""What each script of the gallery printed, and what it cost."""

from functools import partial

from benchmarks.gallery import SCRIPTS
from benchmarks.pages.cells import Rows
from benchmarks.published import read


def outcome(name: str) -> Rows:
    run = read(f"gallery_{name}").iloc[0]
    printed = "<br>".join(run.printed.splitlines())
    return [
        ["What it printed", "CPU time", "Peak memory"],
        [printed, f"{run.cpu_seconds:.0f} s", f"{run.peak_gb:.1f} GB"],
    ]


TABLES = {f"gallery_{name}": partial(outcome, name) for name in SCRIPTS}
