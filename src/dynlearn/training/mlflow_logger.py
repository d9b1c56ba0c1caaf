"""Logging to MLflow: to the server or the store that the user names, or else to a local one."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from lightning.pytorch.loggers import MLFlowLogger

from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config, flatten
from dynlearn.environment import environment
from dynlearn.errors import UserError, notice
from dynlearn.runs.folder import RunFolder
from dynlearn.training.logged import Final, run_name, without_epoch

# A store of plain files needs no database, and MLflow wants to be told that one is meant.
DEFAULTS = {"MLFLOW_ALLOW_FILE_STORE": "true", "MLFLOW_DISABLE_TELEMETRY": "true"}
DEFAULTS["MLFLOW_LOGGING_LEVEL"] = logging.getLevelName(logging.WARNING)
DEFAULTS["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"
IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": 0, "MLFLOW_HTTP_REQUEST_TIMEOUT": 15}


def _configured() -> AbstractContextManager[None]:
    return environment({key: x for key, x in DEFAULTS.items() if key not in os.environ})


def _given_address(settings: LoggerSettings) -> str | None:
    return settings.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")


def _experiment(address: str, name: str) -> tuple[Any, str]:
    """A client, and the id of the experiment, which is made if it is new."""
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from mlflow.utils.file_utils import local_file_uri_to_path

    # A store of files would let two jobs make the experiment twice.
    lock: Any = nullcontext()
    if address.startswith("file:") or ":" not in address:
        store = Path(local_file_uri_to_path(address))
        lock = FileLock(store.with_name(f".{store.name}.lock"))
    with lock:
        client = MlflowClient(address)
        if client.get_experiment_by_name(name) is None:
            with suppress(MlflowException):  # another job may just have made it
                client.create_experiment(name)
        found = client.get_experiment_by_name(name)
    if found is None or found.lifecycle_stage != "active":
        raise UserError(f"logger.project={name} is deleted or closed in MLflow. Choose another.")
    return client, found.experiment_id


def require_address(settings: LoggerSettings) -> None:
    """Refuse a tracking address that does not answer."""
    if not (address := _given_address(settings)):
        return
    try:
        with _configured(), environment(IMPATIENT):
            _experiment(address, settings.project)
    except Exception as error:
        key = "logger.tracking_uri" if settings.tracking_uri else "MLFLOW_TRACKING_URI"
        raise UserError(
            f"{key}={address} cannot be used. Correct it, or leave it out to log locally. "
            f"A database needs the whole of mlflow installed.\n{str(error).strip()[:300]}"
        ) from None


class MLflow(MLFlowLogger):
    """A run that stays open for the final results, and leaves MLflow's global state alone."""

    client: Any
    config: Config
    own_store: str | None  # the local store's address, unless the user gave one

    @classmethod
    @contextmanager
    def opened(
        cls, settings: LoggerSettings, folder: RunFolder, config: Config, done: int
    ) -> Iterator["MLflow"]:
        # The runs of a group share a store, since MLflow compares only those of one.
        home = folder.path.resolve().parent if settings.group else folder.path.resolve()
        given = _given_address(settings)
        address = given or (home / "mlruns").as_uri()
        # MLflow's tags are pairs, whose keys take few signs.
        tags = {re.sub(r"[^\w-]", "_", tag): tag for tag in settings.tags}
        tags["dynlearn.id"] = str(settings.id)
        tags |= {"group": settings.group} if settings.group else {}
        with _configured():
            client, experiment = _experiment(address, settings.project)
            earlier = client.search_runs([experiment], f"tags.`dynlearn.id` = '{settings.id}'")
            name = run_name(settings, folder, config)
            run = earlier[0] if earlier else client.create_run(experiment, None, tags, name)
            logger = cls(settings.project, tracking_uri=address, run_id=run.info.run_id)
            logger.client, logger.config = client, config
            logger.own_store = None if given else address
            status = "FAILED"
            try:
                client.update_run(run.info.run_id, status="RUNNING")
                # MLflow refuses a new value for a parameter that it has.
                flat = flatten(config | {"logger": {}})
                logger.log_hyperparams(
                    {k: str(x) for k, x in flat.items() if k not in run.data.params}
                )
                yield logger
                status = "FINISHED"
            finally:
                with suppress(Exception):  # a run is not lost for want of its log
                    client.set_terminated(run.info.run_id, status)

    @property
    def experiment(self) -> Any:
        return self.client

    @property
    def save_dir(self) -> None:
        """None, so that a `ModelCheckpoint` writes in the run folder and not in the store."""

    @property
    def name(self) -> str:
        return "mlflow"

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        super().log_metrics(without_epoch(metrics), step)

    def publish(self, final: Final) -> None:
        self.log_metrics({key: float(x) for key, x in final.numbers.items()}, final.step)
        for key, value in (("outcome", "outcome"), ("mlflow.note.content", "text")):
            self.client.set_tag(self.run_id, key, final.verdict.get(value))
        # The address is read from the store's files, which may have come from anywhere.
        address = self.client.get_run(self.run_id).info.artifact_uri
        if self.own_store and (not address.startswith(f"{self.own_store}/") or ".." in address):
            notice("MLflow's store has moved, so it does not get the figures or the model.")
            return
        for file in final.figures:
            self.client.log_artifact(self.run_id, str(file), "figures")
        for file in (final.folder.model, final.folder.config, final.folder.record):
            if file.exists():
                self.client.log_artifact(self.run_id, str(file), "model")
