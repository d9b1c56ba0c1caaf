"""What all the commands share: Hydra's arguments, short errors and the exit status."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import hydra
import yaml
from hydra.types import RunMode

from dynlearn.config.compose import compose_raw
from dynlearn.config.overrides import GROUPS, parse, written
from dynlearn.config.project import SEARCHPATH, Project, listed
from dynlearn.config.registered import options
from dynlearn.config.request import naming_files
from dynlearn.config.tree import CONF, Config
from dynlearn.errors import Interrupted, Notice, RunFailed, UserError
from dynlearn.experiments.hydra_private import get_args_parser
from dynlearn.progress import heartbeat, say

PATHS = (
    "run",
    "runs",
    "resume",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "system.path",
    "system.answers",
)


@dataclass(frozen=True)
class Arguments:
    """A command line, after the command's name."""

    overrides: list[str]  # of the configuration
    hydra: list[str]  # of Hydra's own settings, and those that choose files of the user's
    multirun: bool
    show_config: bool


def take(overrides: list[str], key: str) -> tuple[str | None, list[str]]:
    """The value of `key`, as the text that was typed, and the other overrides."""
    values = [text.partition("=")[2] for text in overrides if text.partition("=")[0] == key]
    rest = [text for text in overrides if text.partition("=")[0] != key]
    value = values[-1] if values else None
    if value and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    return None if value in ("", "null") else value, rest


def literal(key: str, value: object) -> str:
    """An override whose value Hydra reads as plain text."""
    escaped = str(value).replace("'", "\\'")
    return f"{key}='{escaped}'"


def _tolerant(text: str) -> str:
    """Quote a path for Hydra, since the folders of a sweep have = and , in their names."""
    key, _, value = text.partition("=")
    if key not in PATHS or not value or value[0] in "'\"[" or "${" in value:
        return text
    try:
        several = parse([text])[0].is_sweep_override()
    except UserError:
        return literal(key, value)
    return literal(key, value) if not several or os.path.exists(value) else text


def _help(application: str, project: Project) -> str:
    """The help page. Hydra would take seconds over it, and list its internal groups too."""
    page = yaml.safe_load((CONF / "hydra" / "help" / f"{application}.yaml").read_text("utf-8"))
    known = {group: ", ".join(options(group, project.folders)) for group in GROUPS}
    groups = "".join(f"  {group}: {names}\n" for group, names in known.items() if names)
    return page["template"].replace("$APP_CONFIG_GROUPS", groups)


def read_arguments(application: str) -> Arguments:
    """Parse `sys.argv`. A request for help is answered here, and ends the process."""
    parsed = get_args_parser().parse_intermixed_args()
    paths = [text for text in parsed.overrides if text.lstrip("+").startswith(f"{SEARCHPATH}=")]
    entries = [entry for override in parse(paths[-1:]) for entry in listed(override.value())]
    project = Project.at(listed(parsed.config_dir) + entries)
    overrides = [_tolerant(text) for text in parsed.overrides if text not in paths]
    if parsed.help:
        print(_help(application, project))
        sys.exit(0)
    if (
        parsed.hydra_help
        or parsed.info
        or parsed.shell_completion
        or parsed.cfg in ("hydra", "all")
    ):
        hydra.main(str(CONF), application, version_base="1.3")(lambda config: None)()
        sys.exit(0)
    if parsed.config_path or parsed.config_name:
        raise UserError(
            "The main configuration cannot be replaced. Write conf/experiment/NAME.yaml, and use "
            "--config-dir conf experiment=NAME."
        )
    own = [text for text in overrides if text.lstrip("+~").startswith(("hydra.", "hydra/"))]
    rest = [text for text in overrides if text not in own]
    multirun = parsed.multirun or "hydra.mode=MULTIRUN" in own
    if not project.folders:
        return Arguments(rest, own, multirun, parsed.cfg == "job")
    # The user's files may set Hydra's keys too, such as its sweeper.
    searchpath = f"{SEARCHPATH}={written(project.folders)}"
    single = [x for x in parse(rest) if not x.is_sweep_override()]
    files = [
        x for x in single if x.key_or_group == "plugins" or project.files(x.key_or_group, x.value())
    ]
    own = [searchpath, *(x.input_line or "" for x in files), *own]
    multirun = multirun or compose_raw("train", own).hydra.mode == RunMode.MULTIRUN
    return Arguments([searchpath, *rest], own, multirun, parsed.cfg == "job")


def required_folder(
    application: str, key: str, arguments: Arguments, allowed: tuple[str, ...] = ()
) -> tuple[str, list[str]]:
    """Read the arguments of a command that works on one folder, and that logs nothing.

    Args:
        application: The command's name.
        key: The key that names the folder.
        arguments: The command line.
        allowed: The other keys that the command takes.

    Returns:
        The folder, and the other overrides.
    """
    folder, rest = take(arguments.overrides, key)
    for text in rest:
        name = text.partition("=")[0]
        if name not in (*allowed, SEARCHPATH) and text != "logger=none":
            known = ", ".join((key, *allowed))
            raise UserError(f"{name} is not a setting of {application}, which takes: {known}.")
    if arguments.show_config:
        show_config({key: folder})
        sys.exit(0)
    if folder is None:
        raise UserError(f"{key} is missing. Name a folder, as {key}=DIR.")
    return folder, rest


def show_config(config: Config) -> None:
    """Print it as YAML, for `--cfg job`."""
    print(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), end="")


@contextmanager
def plain_notices() -> Iterator[None]:
    """Print each notice once, as one line. Warnings from the user's own code stay as they are."""
    shown: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: Any, filename: str, *args: Any, **kwargs: Any) -> None:
        if issubclass(category, Notice):
            if str(message) not in shown:
                shown.add(str(message))
                say(f"Note: {message}")
        elif not (
            issubclass(category, DeprecationWarning | FutureWarning) and "site-packages" in filename
        ):
            usual(message, category, filename, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = show
        yield


def run_command(application: str, command: Callable[[Arguments], int]) -> None:
    """Run `command` on the arguments, and exit: 1 for an error, 128 plus a signal's number."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal that lacks λ is no reason to fail
    try:
        with plain_notices(), heartbeat():
            arguments = read_arguments(application)
            with naming_files(arguments.overrides):
                status = command(arguments)
    except (UserError, RunFailed) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 1
    except (Interrupted, KeyboardInterrupt) as stop:
        print("Interrupted.", file=sys.stderr)
        status = 128 + getattr(stop, "signal_number", signal.SIGINT)
    sys.exit(status)
