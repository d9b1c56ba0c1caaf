"""Evaluate the last step's weights of `mc` under `recipe=paper`, in place of the best ones.

`python -m benchmarks.last_weights`, once the study `paper_lorenz63` has trained that model.
"""

import shutil
import subprocess
import sys

import pandas as pd
from safetensors.torch import save_file

from benchmarks.published import ROOT, publish
from dynlearn.config.run_folder.folder import FORMAT, RunFolder
from dynlearn.config.run_folder.weights import read_checkpoint

FOLDER = ROOT / "multirun" / "paper_last_weights"


def main() -> None:
    trained = next((ROOT / "multirun" / "paper_lorenz63").glob("*method=mc,*"), None)
    if trained is None or not RunFolder(trained).model.exists():
        sys.exit("No model yet. Run: python -m benchmarks.studies paper_lorenz63 method=mc")
    copy = RunFolder(shutil.copytree(trained, FOLDER / "model", dirs_exist_ok=True))
    save_file(read_checkpoint(copy)["weights"], copy.model, {"format": str(FORMAT)})
    line = [sys.executable, "-m", "dynlearn.evaluate", "-m", "run=model", "logger=none"]
    line += ["evaluation.diagnostics=[rollouts,off_attractor]", "hydra.sweep.dir=evaluation"]
    subprocess.run(line, cwd=FOLDER, check=True)
    table = pd.read_csv(FOLDER / "evaluation" / "summary.csv")
    publish("paper_last_weights", table, "python -m benchmarks.last_weights")


if __name__ == "__main__":
    main()
