"""One job of a sweep: skip it, resume it or start it, and never let it stop the others."""

import gc
import hashlib
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from dynlearn.cli.application import plain_notices
from dynlearn.cli.plans import JobPlan, configure
from dynlearn.cli.single import execute
from dynlearn.config.overrides import parse
from dynlearn.config.plugins import Registrations
from dynlearn.config.project import SEARCHPATH
from dynlearn.config.request import naming_files
from dynlearn.config.stored import INCIDENTAL, differences, disarmed, named, training_code
from dynlearn.config.tree import Config, flatten, matches, updated
from dynlearn.errors import RunFailed, UserError
from dynlearn.progress import bars, silent
from dynlearn.runs.folder import RunFolder
from dynlearn.training.logged import short_name

LONGEST_NAME = 180  # file systems allow 255 bytes


def folder_name(overrides: list[str]) -> str:
    """Distinct overrides give distinct names, and no value can nest a folder."""
    pairs = {}
    for override in parse(overrides):
        value = override.value()
        if override.key_or_group == "run":
            value = f"{Path(str(value)).name}-{_short_hash(str(Path(str(value)).resolve()))}"
        if isinstance(value, list):
            value = "+".join(map(str, value))
        pairs[override.key_or_group] = "null" if value is None else str(value).replace(" ", "")
    pairs.pop(SEARCHPATH, None)
    name = quote(",".join(f"{key}={pairs[key]}" for key in sorted(pairs)), safe="=,+") or "default"
    return name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}-{_short_hash(name)}"


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


@dataclass(frozen=True)
class SweepJob:
    """One combination of a sweep's overrides, its folder, and the W&B group of the sweep."""

    overrides: list[str]
    folder: RunFolder
    group: str
    varied: tuple[str, ...] = ()  # the keys that tell the sweep's jobs apart

    def plan(self) -> JobPlan | None:
        """Whether to start the job or to resume it. None if its folder holds it finished."""
        with naming_files(self.overrides):
            config, folder = configure(self.overrides), self.folder
        given = named(self.overrides)
        if "group" in config["logger"] and "logger.group" not in given:
            config = updated(config, {"logger.group": self.group[:128]})
        if config["logger"].get("run_name", "") is None:
            values = flatten(config) | {x.key_or_group: x.value() for x in parse(self.overrides)}
            varied = {key: values[key] for key in self.varied if key in values}
            config = updated(config, {"logger.run_name": short_name(config, varied)})
        if config["system"].get("answers", "") is None and not config.get("source"):
            config = updated(config, {"system.answers": str(self._shared_store(config))})
        if not folder.config.exists():
            return JobPlan(config, folder)
        stored = folder.stored_config()
        # What an evaluation job measures is the whole of its work.
        ignored = [key for key in INCIDENTAL if key != "evaluation" or not config.get("source")]
        if changed := differences(stored, config, (*ignored, "source.run")):
            raise UserError(
                f"{folder.path} holds a run with other settings: {'; '.join(changed.values())}. "
                "Choose another hydra.sweep.dir."
            )
        if folder.status() == "finished":
            return None
        # The user's code and the accelerator are named by the command line, never by the folder.
        renewed = tuple(key for key in INCIDENTAL if key not in ("evaluation", "logger"))
        values = {key: x for key, x in flatten(config).items() if matches(key, renewed)}
        values |= {key: x for key, x in flatten(config).items() if key in training_code(config)}
        return JobPlan(disarmed(updated(stored, values), flatten(config)), folder, resume=True)

    def _shared_store(self, config: Config) -> Path:
        """The store of samples, which all the jobs of one simulator share."""
        keys: tuple[str, ...] = (
            "kind",
            "name",
            "field",
            "step",
            "args",
            "vary",
            "dt",
            "u0",
            "period",
            "tfirst",
        )
        keys += tuple(key for key in ("command", "url", "returns") if key in config["system"])
        simulator = _short_hash(str([config["system"].get(key) for key in keys]))
        return self.folder.path.parent.absolute() / "answers" / simulator

    def record_refusal(self, message: str) -> None:
        """A job that never began still leaves a record, so that the comparison lists it."""
        if not self.folder.config.exists():
            with suppress(RunFailed):
                self.folder.write_record("failed", error=message, overrides=self.overrides)

    def run(self, title: str, side_by_side: int) -> str | None:
        """Run the job, with `title` before its messages. Return what went wrong, or None."""
        try:
            with plain_notices(), naming_files(self.overrides):
                plan = self.plan()
                if plan is None:
                    return None
                if not plan.resume:
                    self.folder.record.unlink(missing_ok=True)  # of an earlier refusal
                print(f"{title} {'resuming' if plan.resume else 'starting'}", flush=True)
                _, verdict = execute(plan, bars if side_by_side == 1 else silent, side_by_side)
            print(f"{title} finished. {verdict['text']}", flush=True)
            return None
        except (UserError, RunFailed) as error:
            message = str(error)
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and "submitit" in traceback.format_exc():
                raise  # it has requeued the job
            traceback.print_exc()
            message = f"{type(error).__name__}: {error}"
        finally:
            gc.collect()  # Lightning's objects refer to each other, and hold the trajectories
        print(f"{title} failed: {message}", file=sys.stderr, flush=True)
        self.record_refusal(message)
        return message


@dataclass(frozen=True)
class Task:
    """What a Hydra launcher calls, in whichever process it likes, with the job's number."""

    jobs: list[SweepJob]
    side_by_side: int
    registrations: Registrations = Registrations()  # so that the process knows the user's classes

    def __call__(self, config: Config) -> str | None:
        index = int(config["job"][0])
        job = self.jobs[index]
        return job.run(f"[{index + 1}/{len(self.jobs)}] {job.folder.path.name}:", self.side_by_side)
