"""Finding the runs below a folder, and reading each as plain data."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from dynlearn.config.run_folder.arrays import Arrays, read_arrays
from dynlearn.config.run_folder.folder import RunFolder, damaged
from dynlearn.config.tree import Config, flatten
from dynlearn.errors import UserError
from dynlearn.evaluation.scores import PREFIX

RUN_FILES = {"config.yaml", "metrics.json", "model.safetensors"}
RUN_SUBFOLDERS = {"checkpoints", "figures", "csv"}
LOGS = {"wandb", "mlruns"}  # hold copies of runs' files, in a sweep's folder too
# Short names for the keys that every comparison shows.
RENAMED = {
    "system.kind": "system",
    "method.name": "method",
    "recipe.name": "recipe",
    "source.run": "source",
    "source.system.F": "train_F",
}
LEADING = ("system", "method", "recipe", "seed", "m")
WHOLE_LISTS_UP_TO, FIRST_OF_LONGER = 10, 3


@dataclass(frozen=True)
class Run:
    """What a comparison knows of one run folder."""

    folder: RunFolder
    name: str  # its path below the compared folder
    status: str  # as in metrics.json, or "unreadable"
    reason: str = ""  # why it is not finished
    settings: Config = field(default_factory=dict)  # flat, with each value a number or text
    metrics: Config = field(default_factory=dict)
    numbers: dict[str, float | None] = field(default_factory=dict)  # lists entry by entry
    outcome: str = ""
    overrides: Config = field(default_factory=dict)  # all that is known of a job with no config

    @cached_property
    def scores(self) -> Arrays:
        """Its errors by held-out state. The tables stand without them, if they are lost."""
        try:
            arrays = read_arrays(self.folder.arrays)
        except (UserError, OSError):
            return {}
        return {key: x for key, x in arrays.items() if key.startswith(PREFIX)}


def _is_number(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and abs(value) < 1e300


def _numbers(metrics: Config) -> dict[str, float | None]:
    """The scalar metrics, then the entries of lists, as `lyapunov/learned/1`."""
    numbers = {key: x for key, x in metrics.items() if not isinstance(x, list)}
    for key, items in metrics.items():
        if isinstance(items, list) and not key.startswith("limits/"):
            shown = items if len(items) <= WHOLE_LISTS_UP_TO else items[:FIRST_OF_LONGER]
            numbers |= {f"{key}/{i}": item for i, item in enumerate(shown, 1)}
    for i in range(1, FIRST_OF_LONGER + 1):
        for prefix in ("lyapunov", "off_attractor/lyapunov"):
            ours, true = (numbers.get(f"{prefix}/{side}/{i}") for side in ("learned", "reference"))
            if _is_number(ours) and _is_number(true):
                numbers[f"{prefix}/error/{i}"] = abs(ours - true)  # type: ignore[operator]
    return {key: value if _is_number(value) else None for key, value in numbers.items()}


def _settings(folder: RunFolder) -> Config:
    flat = {RENAMED.get(key, key): x for key, x in flatten(folder.read_config()).items()}
    if not all(key in flat for key in LEADING):
        raise damaged(folder.config, "it lacks the system, method, recipe, seed or m")
    return {key: x if x is None or _is_number(x) else str(x) for key, x in flat.items()}


def _overrides(texts: Any) -> Config:
    pairs = (str(text).partition("=") for text in (texts if isinstance(texts, list) else ()))
    return {key: value for key, _, value in pairs}


def _require_whole_weights(folder: RunFolder) -> None:
    """Check the file's length against its header, without reading the weights."""
    try:
        if folder.model.is_file():
            safe_open(folder.model, "numpy")
    except SafetensorError as error:
        raise damaged(folder.model, error) from None


def _read(folder: RunFolder, name: str) -> Run:
    settings: Config = {}
    try:
        if folder.config.exists():
            settings = _settings(folder)
        record = folder.read_record()
        if not settings and record["status"] != "failed":  # a refused job has no configuration
            folder.read_config()
        _require_whole_weights(folder)
    except (UserError, OSError, RecursionError) as error:
        reason = str(error).replace(f"{folder.path}{os.sep}", "")
        return Run(folder, name, "unreadable", reason, settings)
    if record["status"] != "finished":
        reason = str(record.get("error") or "It is still running, or was stopped: resume it.")
        overrides = _overrides(record.get("overrides"))
        return Run(folder, name, record["status"], reason, settings, overrides=overrides)
    verdict, metrics = record.get("verdict"), record["metrics"]
    outcome = str(verdict.get("outcome", "")) if isinstance(verdict, dict) else ""
    return Run(folder, name, "finished", "", settings, metrics, _numbers(metrics), outcome)


def find_runs(root: Path) -> Iterator[Run]:
    """Yield each run below `root` once, even if links lead to it twice."""
    seen: set[str] = set()
    closed: list[OSError] = []
    for place, folders, files in os.walk(root, onerror=closed.append, followlinks=True):
        if (real := os.path.realpath(place)) in seen:
            folders.clear()
            continue
        seen.add(real)
        is_run = bool(RUN_FILES.intersection(files))
        skipped = LOGS | RUN_SUBFOLDERS if is_run else LOGS
        folders[:] = sorted(x for x in folders if not x.startswith(".") and x not in skipped)
        if is_run:
            yield _read(RunFolder(place), os.path.relpath(place, root))
    for error in closed:
        name = os.path.relpath(error.filename, root)
        yield Run(RunFolder(error.filename), name, "unreadable", str(error.strerror))
