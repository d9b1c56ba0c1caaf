"""`dynlearn.fit` and `dynlearn.judge`: the commands as functions."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, cast

import torch
from lightning import Callback
from torch import nn

from dynlearn.config.implied import CLOSURE, ON_GRIDS, STRUCTURE_KEYS, path_key
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.progress import bars, heartbeat, silent
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed
from dynlearn.systems.registry import keys_of, make_system, system_class
from dynlearn.training.arguments import configure, kinds_of, named_system, plain
from dynlearn.training.job import Handed, Job
from dynlearn.training.signals import StopRequest

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class FitRecord:
    """What a run folder's `config.yaml` and `metrics.json` would hold."""

    config: Config  # with all that was worked out
    metrics: Config
    verdict: Config


def _run(
    settings: Settings, system: System, handed: Handed, folder: Folder, progress: bool
) -> tuple[FitRecord, Surrogate]:
    if folder is None and settings.logger.names:
        raise UserError("A logger needs a folder. Give folder=, or leave the logger out.")
    job = Job(
        settings.tree,
        None if folder is None else RunFolder(folder),
        progress=bars if progress else silent,
    )
    with heartbeat() if progress else nullcontext(), torch.enable_grad():
        results, model = job.run(StopRequest(), system, handed)
    return FitRecord(results.config, results.metrics, results.verdict), model


def _checked(callbacks: Any) -> list[Callback]:
    listed = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    for callback in listed:
        if not isinstance(callback, Callback):
            raise UserError(
                f"callbacks holds {callback!r}. Give instances of lightning.pytorch.Callback, as "
                'in callbacks=[EarlyStopping(monitor="val/loss")].'
            )
    return listed


def fit(
    f: Any,
    u0: Any = None,
    dt: float | None = None,
    method: str | None = None,
    seed: int | None = None,
    *,
    steps: int | None = None,
    known: Callable[..., Any] | None = None,
    jac: Callable[..., Any] | None = None,
    model: nn.Module | Callable[[int], nn.Module] | str | None = None,
    baseline: Callable[..., Any] | None = None,
    executor: Executor | None = None,
    callbacks: Iterable[Callback] | Callback | None = None,
    overrides: dict[str, Any] | None = None,
    folder: Folder = None,
    progress: bool = True,
) -> Surrogate:
    """Train a surrogate of `f`.

    Args:
        f: A `solve_ivp` right-hand side `f(t, u)`, a PyTorch `f(u)` or `f(t, u)` on `[batch, d]`
            states, or the name of a system. With `overrides={"system": "stepper"}` or `"map"`, a
            step. Or data: an xarray `DataArray` or `Dataset`, or a list of them for several runs.
        u0: A start state of any shape, real or complex, or a `.npy` file.
        dt: The sampling interval, and the default length of the model's `step`.
        method: `naive`, `mc`, `jac`, `hes` or `mcjac`; by default the system's own.
        seed: Of the weights and the batches; by default 32.
        steps: Training steps. Giving it keeps a black box on `recipe=fast`.
        known: A part of the field in PyTorch, `[batch, d]` to `[batch, d]`, which is not learned.
        jac: `jac(t, u)`, giving the `[d, d]` Jacobian.
        model: Your own module from `[batch, d]` to `[batch, d]`, which is copied; a function
            `build(dim)` that returns one; or an option of the `model` group.
        baseline: Your own cheap step of the model's state, as a stepper's. The model is that step
            and a learned correction, which `model.correct` gives alone.
        executor: A `concurrent.futures.Executor` on which to call a NumPy simulator.
        callbacks: Lightning's callbacks, such as `EarlyStopping` and `ModelCheckpoint`. They can
            monitor `val/loss`, which is logged every `trainer.validate_every` steps and at the
            end. A run that one of them stops is stored and evaluated like any other.
        overrides: Any keys or groups of the command line, as `{"system.max_calls": 2000}`.
        folder: Where to write a run folder. Without it no file is written, and nothing is
            evaluated unless `overrides` has an `evaluation`.
        progress: Whether to show bars and messages.

    Returns:
        The model, as `load` would give it. Its `record` holds `config`, `metrics` and `verdict`.

    Raises:
        UserError: For a bad argument, or a simulator that cannot be learned as it is given.
        RunFailed: If the run cannot go on, as when its loss turns non-finite.
    """
    if folder is not None:
        RunFolder(folder).require_free("folder")
    callbacks = _checked([] if callbacks is None else callbacks)
    given = {"system.u0": u0, "system.dt": dt, "system.known": known, "system.jac": jac}
    given |= {"trainer.max_steps": steps, "seed": seed, "method": method, "logger": "none"}
    given |= {"model" if isinstance(model, str) else "model.factory": model}
    given["system.baseline"] = baseline
    given["evaluation"] = "none" if folder is None else "quick"
    settings, system = configure(f, given, overrides)
    factory = (given | (overrides or {})).get("model.factory")
    handed = Handed(factory, executor, callbacks=callbacks)
    record, trained = _run(settings, system, handed, folder, progress)
    trained.record = record  # type: ignore[assignment]
    trained.zero_grad()
    return trained.requires_grad_(False).eval()


def _candidate(f: Any, settings: Settings, system: System, overrides: Config) -> Dynamics:
    """`f` as a system that is called like the reference, with `system.args` if it takes them."""
    if isinstance(f, Dynamics):
        return f
    if isinstance(f, str):
        return make_system(f)
    section, space, refusals = settings.system, system.space, []
    u0 = section.parameters.get("u0")
    keys = {"u0": u0, "dt": section.dt, "period": space.period, "angles": list(space.angles)}
    steps, stepper = system.steps, "map" if system.whole_times else "stepper"
    if system.along_path:  # the candidate takes observed states, and may draw noise
        start = cast(Observed, system).first_seen
        keys["u0"] = start if space.grid else system.view.seen.flat(start)
        keys["vary"] = space.parameters
        keys["stochastic"], steps = space.grid is None, True
    elif u0 is None:
        keys["u0"] = system.initial_states(1, torch.Generator())[0, : system.dim]
    calling = {key: section.parameters.get(key) for key in ("vectorized", "tfirst")}
    calling["args"] = overrides.get("system.args")
    for kind in [stepper] if steps else kinds_of(f):
        accepted = keys_of(system_class(kind))
        shared = {key: x for key, x in calling.items() if x is not None and key in accepted}
        for extra in (shared, {k: x for k, x in shared.items() if k != "args"}, {}):
            try:
                return make_system(kind, **{"step" if steps else "field": f}, **keys, **extra)
            except UserError as refusal:
                refusals.append(refusal)
    raise UserError(f"The candidate cannot be called. {refusals[0]}")


def judge(
    candidate: Any,
    reference: Any,
    u0: Any = None,
    dt: float | None = None,
    overrides: dict[str, Any] | None = None,
    folder: Folder = None,
    *,
    progress: bool = True,
) -> FitRecord:
    """Give any model the verdict, the metrics and the report that a trained one gets.

    Args:
        candidate: The model: whatever `fit` takes as `f`, or what `load` returns. Its calls are
            taken to be free.
        reference: The true system, in any of the same forms.
        u0: A start state for the reference, of any shape.
        dt: The sampling interval, or a stepper's step.
        overrides: Any keys or groups of the command line, which describe the reference. With
            `{"system": "map"}` or `"stepper"`, both functions are steps.
        folder: Where to write the report and `metrics.json`.
        progress: Whether to show bars and messages.

    Returns:
        A record with the `config`, the `metrics` and the `verdict`.

    Raises:
        UserError: For a bad argument, or if the two do not have the same coordinates.
    """
    if folder is not None:
        RunFolder(folder).require_free("folder")
    overrides = dict(overrides or {})
    given = {"system.u0": u0, "system.dt": dt, "logger": "none", "recipe": "fast", "model": "mlp"}
    given |= {"method": "naive", "precision": "float64", "judged": plain(candidate)}
    given |= {"recipe": CLOSURE["recipe"]} if path_key(overrides) else {}
    if isinstance(candidate, Dynamics) and candidate.space.grid is not None:
        given["system.grid"] = candidate.space.grid.kinds
    if isinstance(candidate, ReducedModel) and reference != "data":
        given["system.reduce"] = candidate.modes.count
    if any((given | overrides).get(key) for key in STRUCTURE_KEYS) or reference in ON_GRIDS:
        given |= CLOSURE
    if isinstance(reference, str) and "u0" not in keys_of(system_class(reference)):
        del given["system.u0"]  # a built-in system has starts of its own
    if isinstance(candidate, Dynamics) and not isinstance(reference, str):
        space = candidate.space
        given |= {"system.period": space.period, "system.angles": list(space.angles) or None}
        if dt is None and not named_system(overrides).whole_times:
            given["system.dt"] = candidate.dt
    if isinstance(candidate, Dynamics) and candidate.is_map:
        given["system.learn_as"] = "map"
    settings, system = configure(reference, given, overrides)
    judged = _candidate(candidate, settings, system, overrides)
    return _run(settings, system, Handed(candidate=judged), folder, progress)[0]
