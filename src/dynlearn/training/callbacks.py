"""What happens around the steps: the progress bar and the checkpoints."""

import io
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.apply_func import apply_to_collection

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.weights import write_checkpoint
from dynlearn.errors import notice
from dynlearn.progress import Tick
from dynlearn.training.signals import StopRequest, install


class Bar(Callback):
    """Advances a progress bar to the share of the steps, or of the time, that is spent.

    Args:
        open_bar: Shows a bar of this many ticks, and returns what advances it.
    """

    def __init__(self, open_bar: Callable[[int], Tick]) -> None:
        self.open_bar = open_bar

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.shown = module.state.step
        self.tick = self.open_bar(module.settings.trainer.max_steps - self.shown)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        self._show(round(module.settings.trainer.max_steps * module.state.step / module.horizon))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self._show(module.settings.trainer.max_steps)

    def _show(self, ticks: int) -> None:
        self.tick(ticks - self.shown)
        self.shown = ticks


def _plain_states(callbacks: list[Callback]) -> dict[str, Any]:
    """Each callback's state, if a checkpoint can give it back without running any code."""
    states = {}
    for callback in callbacks:
        if not (state := callback.state_dict()):
            continue
        state, buffer = apply_to_collection(state, np.generic, np.generic.item), io.BytesIO()
        try:
            torch.save(state, buffer)
            torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
            states[callback.state_key] = state
        except Exception:
            notice(
                f"The state of {type(callback).__name__} will not survive a resume. Let its "
                "state_dict return only tensors, numbers, text, lists and dictionaries."
            )
    return states


class Resumable(Callback):
    """Writes the run's checkpoint: at the start, every few seconds, on a signal and at the end.

    It does so before a step, since the validation of the step before must be in the checkpoint.

    Args:
        folder: The run folder, or None to write nothing.
        stop: Is made to wait for the checkpoint, when a signal comes during a step.
        handlers: The signal handlers from before Lightning installed its own.
        states: The callbacks' states in the checkpoint from which the run resumes.
    """

    def __init__(
        self,
        folder: RunFolder | None,
        stop: StopRequest,
        handlers: dict[int, Any],
        states: dict[str, Any] | None = None,
    ) -> None:
        self.folder, self.stop, self.handlers = folder, stop, handlers
        self.states, self.saved_at = states or {}, -math.inf
        self.callbacks: list[Callback] = []

    def _save(self, module: Any) -> None:
        if self.folder is not None and all(x.isfinite().all() for x in module.parameters()):
            states = _plain_states(self.callbacks)
            write_checkpoint(self.folder, module.snapshot() | {"callbacks": states})
        self.saved_at = time.monotonic()

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        self.callbacks = trainer.callbacks
        for callback in self.callbacks:
            if callback.state_key in self.states:
                callback.load_state_dict(self.states[callback.state_key])

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        install(self.handlers)  # Lightning's own handler would end a terminated run with status 0
        self.stop.deferred = True

    def on_train_batch_start(self, trainer: Trainer, module: Any, *args: Any) -> None:
        stopping = self.stop.signal_number is not None
        waited = time.monotonic() - self.saved_at
        if stopping or waited >= module.settings.trainer.checkpoint_seconds:
            self._save(module)
        if stopping:
            self.stop.check()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        module.state.stalled |= not module.finished  # a callback's stop holds for a resumed run too
        self._save(module)
        self.stop.deferred = False
        self.stop.check()
