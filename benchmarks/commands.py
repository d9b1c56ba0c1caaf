"""Time and peak memory of whole commands: `python -m benchmarks.commands [memory]`.

The runs stay in `multirun/commands`. `memory` evaluates the models that the first part trained.
"""

import shutil
import sys
from typing import Any

from benchmarks.figures import FIGURES
from benchmarks.measure import run_command
from benchmarks.published import ROOT, publish
from dynlearn.comparison.records import find_runs

FOLDER = "multirun/commands"
TRAININGS = {
    "lorenz63": "train method=mcjac system=lorenz63 seed=32",
    "lorenz96": "train system=lorenz96",
    "black_box": "train system=scipy system.field=examples/reactor.py:rhs "
    "system.u0=[1e5,2e-3,301] system.dt=0.5",
}
PAPER_63 = f"evaluate run={FOLDER}/lorenz63 evaluation=paper"
PAPER_96 = f"evaluate run={FOLDER}/lorenz96 evaluation=paper system.F=20 evaluation.transient=1"
EVALUATIONS = {
    "lorenz63_paper": PAPER_63,
    "lorenz63_paper_tenth": f"{PAPER_63} evaluation.duration=30",
    "lorenz96_paper": f"{PAPER_96} evaluation.duration=50",
    "lorenz96_paper_tenth": f"{PAPER_96} evaluation.duration=5",
}


def measure(name: str, command: str) -> dict[str, Any]:
    shutil.rmtree(ROOT / FOLDER / name, ignore_errors=True)
    cost = run_command(*command.split(), f"hydra.run.dir={FOLDER}/{name}")
    print(name, cost, flush=True)
    (run,) = find_runs(ROOT / FOLDER / name)
    return {"name": name, "command": command, **cost, "verdict": run.outcome, **run.numbers}


def main(arguments: list[str]) -> None:
    table, commands = ("memory", EVALUATIONS) if arguments else ("commands", TRAININGS)
    rows = [measure(*entry) for entry in commands.items()]
    publish(table, rows, " ".join(["python -m benchmarks.commands", *arguments]))
    shutil.copy(ROOT / FOLDER / "lorenz63/figures/attractor.png", FIGURES)  # the README's picture


if __name__ == "__main__":
    main(sys.argv[1:])
