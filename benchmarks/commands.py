"""The defaults on the paper's systems, with their cost: `python -m benchmarks.commands [NAME ...]`.

The runs stay in `multirun/commands`. The evaluations need the models that the trainings left there.
"""

import shutil
import sys
from typing import Any

from benchmarks.measure import run_command
from benchmarks.published import ROOT, amend
from dynlearn.experiments.comparison.records import find_runs

FOLDER = "multirun/commands"
COMMANDS = {
    "lorenz63": "train method=mcjac system=lorenz63 seed=32",
    "lorenz96": "train system=lorenz96 evaluation.diagnostics=[heldout,derivatives]",
    "lorenz96_forced": f"evaluate run={FOLDER}/lorenz96 system.F=20 "
    "evaluation.diagnostics=[derivatives]",
}


def measure(name: str, command: str) -> dict[str, Any]:
    shutil.rmtree(ROOT / FOLDER / name, ignore_errors=True)
    cost = run_command(*command.split(), f"hydra.run.dir={FOLDER}/{name}")
    print(name, cost, flush=True)
    (run,) = find_runs(ROOT / FOLDER / name)
    return {"name": name, "command": command, **cost, "verdict": run.outcome, **run.numbers}


if __name__ == "__main__":
    for name in sys.argv[1:] or COMMANDS:
        amend("commands", "name", [measure(name, COMMANDS[name])], "python -m benchmarks.commands")
