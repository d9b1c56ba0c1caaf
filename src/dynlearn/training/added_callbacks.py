"""The Lightning callbacks that the user adds to the `callbacks` group."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from lightning import Callback
from lightning.pytorch import callbacks as lightnings

from dynlearn.config.schema import Settings
from dynlearn.errors import RunFailed, UserError
from dynlearn.optimizers.least_squares import LeastSquares
from dynlearn.pipeline.optimizers import Shooting, optimizer_class
from dynlearn.simulators.code import describe
from dynlearn.training.targets import built, users_file

UNFIT = {
    lightnings.GradientAccumulationScheduler: "each batch makes one step. Raise data.batch_size",
    lightnings.BatchSizeFinder: "the sampler draws the batches. Sweep over data.batch_size",
    lightnings.LearningRateFinder: "the optimiser sets its own rate. Sweep over optimizer.lr",
    lightnings.StochasticWeightAveraging: "it counts in epochs, and there are none. Leave it out",
}
MEASURED = {"lyapunov": "val/lambda1", "wasserstein": "val/w1", "hessian_norm": "val/hessian_norm"}


def _made(key: str, entry: object, settings: Settings) -> Callback:
    if not isinstance(entry, dict) or "_target_" not in entry:
        raise UserError(
            f"{key} is none of {', '.join(MEASURED)}, and names no class. "
            f"Add +{key}._target_=CLASS, or leave it out."
        )
    callback = built(key, entry, settings.tree.get("plugins") or ())
    named = f"{key}._target_={entry['_target_']}{users_file(type(callback))}"
    if not isinstance(callback, Callback):
        raise UserError(f"{named} is no callback. Name a subclass of lightning.pytorch.Callback.")
    for kind, reason in UNFIT.items():
        if isinstance(callback, kind):
            raise UserError(f"{named} cannot work here: {reason}.")
    if isinstance(callback, lightnings.LearningRateMonitor):
        _require_rate(named, settings)
    return callback


def _require_rate(named: str, settings: Settings) -> None:
    """Refuse a run that has no learning rate to log, or no logger for it."""
    if not settings.logger.names:
        raise UserError(f"{named} needs a logger. Add logger=csv, or leave it out.")
    solves = issubclass(optimizer_class(settings), LeastSquares | Shooting)
    if solves or "optimizer.name" in settings.automatic:
        raise UserError(
            f"{named} needs a learning rate, and Gauss–Newton, which this run would choose, has "
            "none. Leave it out, or use recipe=fast."
        )


def _require_logged(key: str, monitor: str | None, settings: Settings) -> None:
    """Refuse a metric to watch that dynlearn will not log."""
    measuring = [x for x in MEASURED if getattr(getattr(settings.callbacks, x), "every", None)]
    logged = ["val/loss", *(MEASURED[name] for name in measuring)]
    if monitor in (None, "step", *logged) or str(monitor).startswith(("train/", "validation/")):
        return
    needed = [f"set callbacks.{name}.every, or " for name in MEASURED if MEASURED[name] == monitor]
    raise UserError(
        f"{key}.monitor={monitor} is not logged in this run: {''.join(needed)}monitor "
        f"{', '.join(logged)}, validation/TERM or train/TERM."
    )


def added_callbacks(settings: Settings, others: bool = False) -> dict[str, Callback]:
    """The callbacks that are named by `_target_`, made and checked, by their dotted keys.

    Args:
        settings: Of a run that trains.
        others: Whether the run has further callbacks, which may log metrics of their own.
    """
    entries = {f"callbacks.{name}": x for name, x in (settings.callbacks.model_extra or {}).items()}
    added = {key: _made(key, x, settings) for key, x in entries.items() if x is not None}
    watchers = (lightnings.EarlyStopping, lightnings.ModelCheckpoint)
    if not others and all(isinstance(x, watchers) for x in added.values()):
        for key, callback in added.items():
            _require_logged(key, getattr(callback, "monitor", None), settings)
    return added


@contextmanager
def blaming(added: dict[str, Callback]) -> Iterator[None]:
    """Shorten an error that one of these callbacks raises to its key and the user's line."""
    try:
        yield
    except Exception as error:
        owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
        for key, callback in added.items():
            if any(owner is callback for owner in owners):
                raise RunFailed(f"{key} failed.\n{describe(error)}") from error
        raise
