"""`dynlearn.fit`: the training command as a function."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch
from torch import nn

from dynlearn.config.checks import notice_unused, validate
from dynlearn.config.compose import GROUPS, compose, unknown_key
from dynlearn.config.stored import CODE_KEYS
from dynlearn.config.tree import Config, flatten, updated
from dynlearn.errors import UserError
from dynlearn.experiment.setup import build_system, prepare
from dynlearn.numerics.fields import Field, as_states
from dynlearn.numerics.jit import limit_threads
from dynlearn.progress import bars, silent
from dynlearn.runs.folder import RunFolder
from dynlearn.systems import make_system
from dynlearn.systems.user_code import count_matches
from dynlearn.training.job import Job
from dynlearn.training.loop import make_workers, resumed_module, train
from dynlearn.training.signals import StopRequest


@dataclass(frozen=True)
class FitRecord:
    config: Config  # with all that was worked out
    metrics: Config
    verdict: Config


def _plain(value: Any) -> Any:
    """As YAML can hold it. A function is recorded by its name."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return f"{getattr(value, '__module__', None)}:{name}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return value


def _kind(f: Any) -> str:
    if isinstance(f, str):
        return f
    if not callable(f):
        raise UserError(f"f must be a function or the name of a system, not {f!r}.")
    return "custom" if isinstance(f, Field) or count_matches(f, 1) else "scipy"


def fit(
    f: Callable[..., Any] | str,
    u0: Any = None,
    dt: float | None = None,
    method: str = "mcjac",
    seed: int = 32,
    *,
    steps: int | None = None,
    known: Callable[..., Any] | None = None,
    jac: Callable[..., Any] | None = None,
    overrides: dict[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> nn.Module:
    """Train a surrogate of `f`, and return it as `load` would.

    `f` is a PyTorch `f(u)` on `[batch, d]` states, a `solve_ivp` right-hand side `f(t, u)`, or
    the name of a system. `overrides` takes any key or group of the command line, such as
    `{"model.width": 64, "evaluation": "quick"}`. With a `folder`, the model is evaluated and a
    run folder is written; otherwise no file is, and evaluation is off unless asked for. The
    result's `record` holds the `config`, the `metrics` and the `verdict`.
    """
    if u0 is not None:
        u0 = as_states(u0, "u0").detach().double()
        u0 = u0[0] if u0.ndim == 2 and len(u0) == 1 else u0
    given = {"system.u0": u0, "system.dt": dt, "system.known": known, "system.jac": jac}
    given |= {"system.field": None if isinstance(f, str) else f, "trainer.max_steps": steps}
    values = {key: value for key, value in given.items() if value is not None}
    values |= {"seed": seed} | (overrides or {})
    groups = {"system": _kind(f), "method": method, "logger": "none"}
    groups["evaluation"] = "none" if folder is None else "quick"
    groups |= {key: values.pop(key) for key in GROUPS if key in values}
    config = compose([f"{key}={name}" for key, name in groups.items()])
    for key in values:
        if key not in flatten(config):
            raise unknown_key(key, config)
    config = updated(config, {key: _plain(value) for key, value in values.items()})
    settings = validate(config)
    notice_unused(settings, list(values))
    if settings.trainer.devices > 1 or (folder is None and settings.logger.name != "none"):
        raise UserError("fit uses one device, and a logger only with a folder. Use dynlearn.train.")
    if folder is not None:
        RunFolder(folder).require_free("folder")
    code = {key.removeprefix("system."): values[key] for key in CODE_KEYS if key in values}
    report = bars if progress else silent
    with limit_threads(settings.threads), torch.enable_grad():
        system = (
            make_system(groups["system"], **settings.system.parameters | code)
            if code
            else build_system(config)
        )
        if folder is None:
            module = resumed_module(prepare(config, report, system), None)
            results, model = train(module, make_workers(settings, report)), module.model
            config = module.experiment.config
        else:
            job = Job(config, RunFolder(folder), progress=report)
            results, model = job.run(StopRequest(), system)  # type: ignore[assignment]
            config = job.folder.read_config()
    model.record = FitRecord(config, results.metrics, results.verdict)  # type: ignore[assignment]
    model.zero_grad()
    return model.requires_grad_(False).eval()
