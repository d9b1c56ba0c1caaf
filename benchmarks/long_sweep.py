"""The memory of one process after each job of a 50-job sweep."""

import tempfile
from pathlib import Path

from benchmarks.measure import memory_gb
from benchmarks.published import publish
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.experiments.sweep_jobs import SweepJob

SMALL = (
    *("trainer.max_steps=10", "data.duration=50"),
    *("evaluation.diagnostics=[heldout]", "evaluation.heldout=64"),
)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for job in range(1, 51):
            run = RunFolder(Path(folder, str(job)))
            if failure := SweepJob([*SMALL, f"seed={job}"], run, "sweep").run(f"[{job}/50]", 1):
                raise SystemExit(failure)
            rows.append({"job": job, "gb": memory_gb("VmRSS")})
    publish("long_sweep", rows, "python -m benchmarks.long_sweep")


if __name__ == "__main__":
    main()
