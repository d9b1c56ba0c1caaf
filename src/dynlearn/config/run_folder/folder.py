"""A run folder's layout, its two text files and its lock. Imports no PyTorch."""

import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import Timeout

from dynlearn._compat.config import upgraded
from dynlearn.config.checks import validate
from dynlearn.config.run_folder.atomic import TEMPORARY, write_atomically
from dynlearn.config.run_folder.locks import holding
from dynlearn.config.tree import Config
from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.systems.simulators.code import NO_ROOM

FORMAT = 5
STATUSES = ("finished", "interrupted", "failed")
LARGEST_TEXT = 50_000_000  # bytes; real ones are a thousand times smaller


class RunFolder:
    """The paths of a run's files, whether or not they exist yet. See docs/run-folder.md."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.record = self.path / "metrics.json"
        self.model = self.path / "model.safetensors"
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self.arrays = self.path / "results.npz"
        self.survey = self.path / "survey.npz"
        self.labels = self.path / "labels.json"
        self.answers = self.path / "answers"
        self.onnx = self.path / "field.onnx"
        self.report = self.path / "report.html"
        self.figures = self.path / "figures"

    def holds_run(self) -> bool:
        """Whether any file of a run is here."""
        files = (self.config, self.record, self.model, self.checkpoint, self.report)
        return any(os.path.exists(file) for file in files)

    def require_free(self, key: str = "hydra.run.dir") -> None:
        """Refuse a folder that holds a run or cannot be written. `key` is how it was named."""
        require_writable(self.path, key)
        if self.holds_run():
            raise UserError(
                f"{self.path} already holds a run or its files. Choose another {key}, or "
                f"continue that run with resume={self.path}."
            )

    def create(self, config: Config) -> list[Path]:
        """Make the folder and its configuration in one step, so that the run can be resumed.

        Returns the folders that this made, the innermost first.
        """
        self.require_free()
        made = [x for x in (self.path, *self.path.parents) if not x.exists()]
        if self.path.exists():
            with self.locked():
                self.require_free()
                self._begin(config)
            return made
        draft = RunFolder(self.path.with_name(f".{secrets.token_hex(8)}{TEMPORARY}"))
        try:
            draft._begin(config)
            draft.path.rename(self.path)
        except OSError as error:
            self.require_free()
            raise UserError(f"Cannot make {self.path}: {error.strerror}. Choose another.") from None
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)
        return made

    def discard(self, made: list[Path]) -> None:
        """Undo `create`, for a run that was refused before it began."""
        if self.path in made:
            shutil.rmtree(self.path, ignore_errors=True)
        with suppress(OSError):
            for file in (self.config, self.record, self.path / ".lock"):
                file.unlink(missing_ok=True)
            for parent in made[1:]:
                parent.rmdir()

    def _begin(self, config: Config) -> None:
        self.write_config(config)
        self.write_record("interrupted")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes from writing here, where the file system has locks.

        A full disk inside the block is a `RunFailed`, even if it is a logger that meets it.
        """
        with ExitStack() as stack:
            try:
                held = stack.enter_context(holding(self.path / ".lock", wait=False))
            except Timeout:
                raise UserError(
                    f"Another process is writing {self.path}. Wait for it to end, or stop it."
                ) from None
            except OSError as error:
                raise UserError(f"Cannot write in {self.path}: {error.strerror}.") from None
            if held:
                for folder in (self.path, self.checkpoint.parent, self.figures):
                    for leftover in folder.glob(f".*.*.????????{TEMPORARY}"):
                        leftover.unlink()
            else:
                notice(
                    f"{self.path} is on a file system without locks. See to it that only one "
                    "process writes there."
                )
            try:
                yield
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise
                raise RunFailed(
                    f"Cannot write {error.filename or f'in {self.path}'}: {error.strerror}. Free "
                    "some space, then run the command again or resume."
                ) from None

    def write_config(self, config: Config) -> None:
        """Write `config.yaml`."""
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # a start may have a million numbers
        text = yaml.dump(strict(config), Dumper=dumper, sort_keys=False, allow_unicode=True)
        write_atomically(self.config, text)

    def write_record(self, status: str, metrics: Config | None = None, **extra: Any) -> None:
        """Write `metrics.json`, with `extra` entries such as the verdict or the error."""
        record = {"format": FORMAT, "status": status, **extra, "metrics": metrics or {}}
        write_atomically(self.record, json.dumps(strict(record), indent=1, allow_nan=False))

    def _read(self, file: Path, parse: Any) -> Config:
        if not self.path.is_dir():
            raise UserError(f"There is no run folder {self.path}. Check the path.")
        if not file.is_file():
            raise UserError(f"{file} is missing. Name a run folder, and copy such folders whole.")
        try:
            if file.stat().st_size > LARGEST_TEXT:
                raise ValueError("it is far too large")
            content = parse(file.read_text(encoding="utf-8-sig"))
            if not isinstance(content, dict):
                raise ValueError("it holds no mapping")
        except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
            raise damaged(file, error) from None
        return content

    def read_record(self) -> Config:
        """The contents of `metrics.json`. A damaged file or a newer format is refused."""
        record = self._read(self.record, json.loads)
        version = record.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise UserError(
                f"{self.record} has format {version}, and this dynlearn reads up to {FORMAT}. "
                "Upgrade dynlearn to open it."
            )
        valid = record.get("status") in STATUSES and isinstance(record.get("metrics"), dict)
        if version not in range(1, FORMAT + 1) or not valid:
            raise damaged(self.record, "it lacks a format, a status or the metrics")
        return record

    def status(self) -> str:
        """One of `STATUSES`."""
        return self.read_record()["status"] if self.record.exists() else "interrupted"

    def read_config(self) -> Config:
        """`config.yaml` as plain data: nothing is interpolated, instantiated or imported."""
        with suppress(Damaged):  # a model can be loaded without its metrics
            self.status()  # refuses a newer format
        return upgraded(self._read(self.config, _parse_yaml))

    def stored_config(self) -> Config:
        """`read_config`, checked against the schema."""
        config = self.read_config()
        try:
            validate(config)
        except (UserError, AttributeError, TypeError, RecursionError) as error:
            raise damaged(self.config, error) from None
        return config

    def require_model(self) -> None:
        """Refuse a folder that has no weights."""
        if not self.model.is_file():
            raise UserError(
                f"{self.model} is missing. If the run was interrupted, finish it with "
                f"dynlearn train resume={self.path}"
            )


def _parse_yaml(text: str) -> Any:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    # Nested aliases let a small file stand for more data than any memory holds.
    if "*" in text and any(isinstance(x, yaml.AliasEvent) for x in yaml.parse(text, loader)):
        raise ValueError("it uses YAML aliases")
    return yaml.load(text, loader)


class Damaged(UserError):
    """A file of a run folder is there, but does not hold what it should."""


def damaged(file: Path, cause: object, remedy: str = "train again") -> UserError:
    """The error for a damaged file, with the first line of its cause."""
    if isinstance(cause, Damaged):
        return cause
    reason = (str(cause).strip().splitlines() or [type(cause).__name__])[0][:200]
    return Damaged(f"{file} is damaged ({reason}). Restore it from a copy, or {remedy}.")


def require_writable(path: Path, key: str) -> None:
    """Refuse a path at which no folder can be made. `key` is how the user named it."""
    existing = next(p for p in (path.absolute(), *path.absolute().parents) if os.path.lexists(p))
    trial = existing / f".{secrets.token_hex(8)}{TEMPORARY}"
    try:
        if any(len(os.fsencode(part)) > 255 for part in path.parts):
            raise OSError(0, "the name is too long")
        trial.mkdir()
        trial.rmdir()
    except OSError as error:
        raise UserError(
            f"{key}={path} cannot be written ({existing}: {error.strerror}). Choose another folder."
        ) from None


def strict(value: Any) -> Any:
    """A copy that shares no part with itself, in which a number that is not finite is None."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):  # NumPy's too, which YAML cannot write
        return float(value) if math.isfinite(value) else None
    return value
