"""From overrides to a checked job: a new training, a resumed one, or an evaluation."""

from dataclasses import dataclass

from dynlearn.config.checks import notice_unused, validate
from dynlearn.config.compose import compose
from dynlearn.config.overrides import single_valued
from dynlearn.config.request import Request
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import Settings
from dynlearn.config.stored import (
    EVALUATION_KEYS,
    INCIDENTAL,
    asked,
    differences,
    disarmed,
    named,
    overlay,
    require_code,
    training_code,
)
from dynlearn.config.tree import Config, updated
from dynlearn.errors import UserError
from dynlearn.experiments.application import take
from dynlearn.experiments.scores import require_measured
from dynlearn.training.devices import usable_accelerator


@dataclass(frozen=True)
class JobPlan:
    """What to run, in which folder, and whether that folder already holds its beginning."""

    config: Config
    folder: RunFolder
    resume: bool = False


def _checked(config: Config) -> Settings:
    settings = validate(config)
    usable_accelerator(settings.trainer.accelerator)
    require_measured(settings)
    return settings


def _stored(folder: RunFolder) -> Config:
    folder.status()  # refuses a damaged metrics.json
    return folder.stored_config()


def chosen_study(overrides: list[str]) -> str | None:
    """The option of the `sweep` group that the overrides, or their experiment, choose."""
    return Request.of(single_valued(overrides)).chosen.get("sweep")


def training_config(overrides: list[str]) -> Config:
    """The checked configuration of a new training."""
    config = compose(overrides)
    settings = _checked(config)
    if settings.source is not None:
        raise UserError("source is set by dynlearn evaluate. Leave it out.")
    request = Request.of(overrides)
    notice_unused(settings, [*request.experiment_keys(), *request.typed])
    return config


def resume_plan(path: str, overrides: list[str]) -> JobPlan:
    """Continue the run in `path`. An override that would change its training is refused."""
    folder = RunFolder(path)
    stored = _stored(folder)
    config = overlay(stored, overrides)
    require_code(stored, overrides, training_code(config))
    config = disarmed(config, named(overrides))
    _checked(config)
    if changed := differences(stored, config, INCIDENTAL):
        raise UserError(
            f"resume cannot change the training: {'; '.join(changed.values())}. Leave that out, "
            "or start a new run."
        )
    if "id" in config["logger"] and "id" in stored["logger"]:
        config = updated(config, {"logger.id": stored["logger"]["id"]})
    return JobPlan(config, folder, resume=True)


def evaluation_config(overrides: list[str]) -> Config:
    """The checked configuration for evaluating the model of `run=`, which is its `source`."""
    path, overrides = take(overrides, "run")
    if path is None:
        raise UserError("run is missing. Name the run folder to evaluate, as run=DIR.")
    source = RunFolder(path)
    stored = _stored(source)
    source.require_model()
    unevaluated = not stored["evaluation"]["diagnostics"]
    unevaluated &= "evaluation" not in asked(overrides)[0]
    config = overlay(stored, ["evaluation=quick"] * unevaluated + overrides)
    require_code(stored, overrides)
    config["optimized_metric"] = named(overrides).get("optimized_metric")
    _checked(config)
    changed = differences(stored, config, EVALUATION_KEYS)
    if any(key.startswith("system.") for key in changed):
        from dynlearn.systems.registry import system_class  # imports PyTorch

        free = system_class(stored["system"]["kind"]).known_parameters
        changed = {key: x for key, x in changed.items() if key.removeprefix("system.") not in free}
    if changed:
        raise UserError(
            f"That contradicts the stored model: {'; '.join(changed.values())}. Leave it out, or "
            "train a new model with it."
        )
    trained_on = (stored.get("source") or stored)["system"]
    own: Config = {"source": {"run": str(source.path), "system": trained_on}}
    if "id" in config["logger"] and take(overrides, "logger.id")[0] is None:
        own["logger.id"] = None
    return updated(disarmed(config, named(overrides)), own)


def configure(overrides: list[str]) -> Config:
    """An evaluation's configuration if the overrides name a `run`, else a training's."""
    evaluates = any(text.startswith("run=") for text in overrides)
    return evaluation_config(overrides) if evaluates else training_config(overrides)
