"""Time and peak memory of whole commands: `python -m benchmarks.commands [NAME ...]`.

The runs stay in `multirun/commands`. The evaluations need the models that the trainings left there.
"""

import shutil
import sys
from typing import Any

from benchmarks.measure import run_command
from benchmarks.published import ROOT, amend
from dynlearn.experiments.comparison.records import find_runs

FOLDER = "multirun/commands"
TRAININGS = {
    "lorenz63": "train method=mcjac system=lorenz63 seed=32",
    "lorenz96": "train system=lorenz96",
    "black_box": "train system=scipy system.field=examples/reactor.py:rhs "
    "system.u0=[1e5,2e-3,301] system.dt=0.5",
}
PAPER = (
    f"evaluate run={FOLDER}/{{}} evaluation=paper evaluation.transient=1 evaluation.duration={{}}"
)
EVALUATIONS = {
    f"{model}_{duration}": PAPER.format(model, duration)
    for model, durations in (("lorenz63", (3, 30)), ("lorenz96", (2, 20)))
    for duration in durations
}


def measure(name: str, command: str) -> dict[str, Any]:
    shutil.rmtree(ROOT / FOLDER / name, ignore_errors=True)
    cost = run_command(*command.split(), f"hydra.run.dir={FOLDER}/{name}")
    print(name, cost, flush=True)
    (run,) = find_runs(ROOT / FOLDER / name)
    return {"name": name, "command": command, **cost, "verdict": run.outcome, **run.numbers}


def main(names: list[str]) -> None:
    for table, commands in (("commands", TRAININGS), ("memory", EVALUATIONS)):
        for name, command in commands.items():
            if name in names or not names:
                amend(table, "name", [measure(name, command)], "python -m benchmarks.commands")


if __name__ == "__main__":
    main(sys.argv[1:])
