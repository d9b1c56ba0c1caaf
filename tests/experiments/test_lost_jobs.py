import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import submitit

from dynlearn.experiments.launchers import launch


@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=submitit_local"], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]],
    ids=["submitit", "joblib"],
)
@pytest.mark.slow
def test_a_job_whose_process_dies_is_the_only_one_lost(launcher, tmp_path, monkeypatch):
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)  # its wait for a slow file system
    dying, done = tmp_path / "dying", tmp_path / "done"

    def die(*args):
        dying.touch()
        os._exit(1)

    def outlast(*args):
        for _ in range(600):
            if not dying.exists():
                time.sleep(0.1)
        time.sleep(1.5 if "submitit" in launcher[0] else 0.2)  # submitit looks once a second
        done.touch()

    folder = SimpleNamespace(path=Path("job"))
    jobs = [SimpleNamespace(folder=folder, run=run) for run in (die, outlast)]
    lost, other = launch(jobs, tmp_path / "study", launcher)
    assert "lost" in lost and other is None and done.exists()
