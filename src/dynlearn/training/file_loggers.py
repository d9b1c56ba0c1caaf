"""The loggers that only write files in the run folder: CSV and TensorBoard."""

import csv
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from PIL import Image

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config
from dynlearn.training.logged import Final, without_epoch


def _rows_up_to(step: int, file: Path) -> list[dict[str, str]]:
    with suppress(OSError, ValueError, KeyError, csv.Error), file.open(newline="") as table:
        # A kill may have cut the last row short.
        whole = (row for row in csv.DictReader(table) if None not in (*row, *row.values()))
        return [row for row in whole if 0 < int(row["step"] or 0) <= step]
    return []


class Csv(CSVLogger):
    """One `metrics.csv`, which a resumed run continues from its checkpoint's step."""

    @classmethod
    @contextmanager
    def opened(
        cls, settings: LoggerSettings, folder: RunFolder, config: Config, done: int
    ) -> Iterator["Csv"]:
        latest = max(cls(folder.path, name="csv").version - 1, 0)  # type: ignore[operator]
        logger = cls(folder.path, name="csv", version=latest)
        rows: Any = _rows_up_to(done, Path(logger.log_dir, "metrics.csv"))
        with warnings.catch_warnings(action="ignore"):  # that it deletes the old file
            logger.experiment.metrics += rows
        logger.log_hyperparams(config)
        logger.save()
        try:
            yield logger
        finally:
            with suppress(OSError):
                logger.save()

    def publish(self, final: Final) -> None:
        self.log_metrics({**final.numbers}, final.step)


class TensorBoard(TensorBoardLogger):
    """Event files in `tensorboard/`. What was logged after the checkpoint is marked as void."""

    @classmethod
    @contextmanager
    def opened(
        cls, settings: LoggerSettings, folder: RunFolder, config: Config, done: int
    ) -> Iterator["TensorBoard"]:
        logger = cls(folder.path, "tensorboard", "", default_hp_metric=False, purge_step=done + 1)
        logger.log_hyperparams(config)
        try:
            yield logger
        finally:
            with suppress(OSError):
                logger.finalize("success")

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        super().log_metrics(without_epoch(metrics), step)

    def publish(self, final: Final) -> None:
        config = dict(self.hparams)
        headline = final.headline(config)
        # TensorBoard's table of runs takes the hyperparameters and its metrics in one call.
        self.log_hyperparams(config, headline, final.step)
        self.log_metrics({k: x for k, x in final.numbers.items() if k not in headline}, final.step)
        self.experiment.add_text("verdict", final.verdict["text"], final.step)
        for file in final.figures:
            with Image.open(file) as image:
                pixels = np.asarray(image.convert("RGB"))
            self.experiment.add_image(f"figures/{file.stem}", pixels, final.step, dataformats="HWC")
