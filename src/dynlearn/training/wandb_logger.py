"""What a run sends to Weights & Biases."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import WandbLogger

from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config
from dynlearn.runs.folder import RunFolder
from dynlearn.training.logged import Final, without_epoch
from dynlearn.training.wandb_session import open_run


def _log_model(run: Any, folder: RunFolder) -> None:
    import wandb

    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    for file in filter(Path.exists, (folder.model, folder.config, folder.record)):
        artifact.add_file(str(file))
        if run.offline or file == folder.record:
            # An artifact is found by an absolute path. A run's own files move with its folder.
            copy = Path(run.dir, "model", file.name)
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, copy)
            run.save(copy, base_path=run.dir, policy="now", glob=False)
    run.log_artifact(artifact)


class WeightsAndBiases(WandbLogger):
    """W&B's step is the training step, so that a resumed run's log goes on from its checkpoint."""

    @classmethod
    @contextmanager
    def opened(
        cls, settings: LoggerSettings, folder: RunFolder, config: Config, done: int
    ) -> Iterator["WeightsAndBiases"]:
        with open_run(settings, folder, config) as run:
            yield cls(experiment=run, save_dir=folder.path / "lightning")

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        # The row stays open until a later step, so that callbacks can add to it.
        self.experiment.log(without_epoch(metrics), step=step, commit=False)

    def publish(self, final: Final) -> None:
        """The summary gets a few metrics. All are in the uploaded `metrics.json`."""
        import wandb

        run = self.experiment
        if run.disabled:
            return
        row: Config = dict(final.headline(dict(run.config)))
        row |= {f"figures/{x.stem}": wandb.Image(str(x)) for x in final.figures}
        # W&B drops a row at a step that it already has.
        run.log(row, step=max(final.step, run.step), commit=True)
        run.summary.update(
            {"outcome": final.verdict.get("outcome"), "verdict": final.verdict["text"]}
        )
        _log_model(run, final.folder)
