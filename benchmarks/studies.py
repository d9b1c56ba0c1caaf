"""The sweeps behind the docs' tables: `python -m benchmarks.studies NAME [OVERRIDE ...]`.

Each runs in `multirun/NAME`, resumes if it is run again, and publishes its `summary.csv`.
Overrides, such as `hydra/launcher=joblib`, are added to its commands. With `method=`, the
published rows of the other methods are kept, so a long study can be made a method at a time.
"""

import shlex
import subprocess
import sys

import pandas as pd

from benchmarks.published import COMMIT, ROOT, publish, publish_methods

PAPER_FORCING = (
    "train sweep=paper_forcing evaluation.members=4 evaluation.duration=100 "
    "evaluation.diagnostics=[heldout,rollouts,derivatives]"
)


def commands(name: str) -> list[str]:
    return {
        "paper_lorenz63": [
            "train sweep=methods recipe=paper seed=32 "
            "evaluation.diagnostics=[heldout,rollouts,derivatives,off_attractor,capture] "
            "evaluation.capture.states=200"
        ],
        # `naive` and `mc` have no derivative term, so their rows are those of the recipe too.
        "paper_lorenz96": [f"{PAPER_FORCING} method.mean_over=state"],
        "paper_stencil_means": [f"{PAPER_FORCING} system.F=10,20 method=jac,hes,mcjac"],
    }[name]


def main(name: str, overrides: list[str]) -> None:
    folder, lines = f"multirun/{name}", []
    began = ROOT / folder / ".commit"  # a study that is resumed may span several commits
    if not began.exists():
        began.parent.mkdir(exist_ok=True)
        began.write_text(COMMIT)
    for command in commands(name):
        application, *arguments = shlex.split(command)
        line = ["-m", f"dynlearn.{application}", "-m", *arguments, *overrides]
        line += ["logger=none", f"hydra.sweep.dir={folder}"]
        # A job that fails is a row of the table, so the sweep's status does not matter here.
        subprocess.run([sys.executable, *line], cwd=ROOT, check=False)
        lines.append(shlex.join(["python", *line]))
    commits = " to ".join(dict.fromkeys([began.read_text().strip(), COMMIT]))
    table = pd.read_csv(ROOT / folder / "summary.csv")
    # The folder may hold other methods' jobs too, which these commands did not make.
    asked = [x.removeprefix("method=").split(",") for x in overrides if x.startswith("method=")]
    if asked:
        publish_methods(name, table[table.method.isin(asked[-1])], "; ".join(lines), commits)
    else:
        publish(name, table, "; ".join(lines), commits)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
