"""What the user asks for, in overrides and in the files of their own that those choose."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from dynlearn.config.layers import Layers
from dynlearn.config.overrides import GROUPS, OPEN, only, parse, single_valued, written
from dynlearn.config.plugins import import_plugins
from dynlearn.config.project import SEARCHPATH, Project, listed
from dynlearn.config.registered import options, registered_systems, store_option
from dynlearn.config.tree import AUTO, CONF, Config, flatten, matches
from dynlearn.errors import UserError

# A message names a key as `key=value` or `section.key`, or begins with it.
NAMED_KEY = re.compile(r"[\w.]+(?==)|\w+(?:\.\w+)+|^\w+(?= is |: )", re.MULTILINE)
STUDY_STAGE = re.compile(r"^sweep\.\w+\.\+*")  # before each key of a named study


@contextmanager
def hydra_session() -> Iterator[None]:
    """Initialise Hydra on `conf/`, and restore a caller's own Hydra application afterwards."""
    state = GlobalHydra.instance()
    outer, state.hydra = state.hydra, None
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = outer


@dataclass(frozen=True)
class Request:
    """A command's overrides, checked, with the files and the plug-ins that they lead to."""

    overrides: list[str]  # as Hydra is to read them
    typed: Config  # the overrides' keys and groups, with their values
    chosen: Config  # the same, with the groups that the user's files choose
    project: Project
    files: list[Path]
    plugins: list[str]

    @classmethod
    def of(cls, overrides: list[str]) -> "Request":
        """Read the overrides and the user's files, and import the plug-ins that they list."""
        parsed = parse(overrides)
        typed = {x.key_or_group: x.value() for x in parsed if not x.is_sweep_override()}
        project = Project.at(typed.get(SEARCHPATH))
        files, chosen = project.follow(typed)
        lists = {file: x["plugins"] for file, x in files.items() if "plugins" in x}
        joined = list(dict.fromkeys(str(name) for x in lists.values() for name in listed(x)))
        plugins = typed.get("plugins", joined)
        try:
            import_plugins(plugins)
        except UserError as error:
            raise _see(error, [] if "plugins" in typed else list(lists)) from None
        system = str(chosen.get("system"))
        # A file may choose a registered system, which only becomes an option once it is checked.
        parsed += parse([f"system={system}"] if system in registered_systems() else [])
        texts = [_checked(override, project) for override in parsed]
        return cls([x for x in texts if x], typed, chosen, project, list(files), listed(plugins))

    @cached_property
    def layers(self) -> Layers:
        """The user's files, with their values."""
        if not self.files:
            return Layers({}, {})
        with self.composing():
            return Layers.of(self.project, self.overrides)

    def in_files(self) -> Config:
        """The dotted keys to which the user's files give a value other than `auto`."""
        flat = {key: x for file in self.layers.files.values() for key, x in flatten(file).items()}
        flat |= {"plugins": self.plugins} if "plugins" in flat else {}
        return {key: x for key, x in flat.items() if x != AUTO}

    def sources(self) -> dict[str, Path]:
        """Each dotted key that the user's files set, with the last file that does."""
        files = self.layers.files
        return {STUDY_STAGE.sub("", key): file for file in files for key in flatten(files[file])}

    def experiment_keys(self) -> list[str]:
        """The dotted keys that the experiment sets, which get notices as if they were typed."""
        folders = [folder / "experiment" for folder in self.project.folders]
        return [
            key for key, file in self.sources().items() if any(map(file.is_relative_to, folders))
        ]

    def given(self, values: Config) -> Config:
        """All that the user sets, with `values`. An option of theirs stands for what it extends."""
        in_files = {key: x for key, x in self.in_files().items() if x is not None}
        given = in_files | self.chosen | {key.lstrip("+"): x for key, x in values.items()}
        bases = self.layers.bases
        given |= {x: bases[x] for x in bases if x in given and bases[x] in options(x)}
        return given | ({"system": in_files["system.kind"]} if "system.kind" in in_files else {})

    @contextmanager
    def composing(self) -> Iterator[None]:
        """A `hydra_session` whose errors are short, and name the user's files."""
        try:
            with hydra_session():
                yield
        except UserError:
            raise
        except (HydraException, OmegaConfBaseException, ValueError, TypeError) as error:
            message = str(error).partition("Config search path")[0].strip()
            named = [x for x in self.files if f"{x.parent.name}/{x.stem}'" in message] or self.files
            where = f"Cannot use {' with '.join(map(str, named))}. " if named else ""
            lines = re.sub(r"\n\t", " ", where + message).replace("\n\n", "\n").splitlines()
            raise UserError("\n".join(lines[:8])) from None


def _see(error: UserError, files: list[Path]) -> UserError:
    """The error, with the names of those of the files that it does not name yet."""
    new = dict.fromkeys(str(file) for file in files if str(file) not in str(error))
    return UserError(f"{error}\nSee {' and '.join(new)}.") if new else error


def _checked(override: Override, project: Project) -> str:
    """The text to give Hydra. A list of values, or an option that is not known, is refused."""
    key, text = override.key_or_group, override.input_line or ""
    if override.is_sweep_override():
        raise UserError(
            f"{text} lists several values. Add -m to sweep over them, or write a list in brackets."
        )
    if key == SEARCHPATH:
        return f"{key}={written([f'file://{x.absolute()}' for x in project.folders])}"
    if matches(key, OPEN) and key not in GROUPS and not override.is_delete():
        return f"++{text.lstrip('+')}"  # whether or not a file has set it already
    value = override.value()
    if key not in GROUPS or override.is_delete() or isinstance(value, dict):
        return text
    if key in ("experiment", "sweep") and value is None:
        return ""
    known = options(key, project.folders)
    several = key in ("logger", "callbacks", "experiment") and isinstance(value, list)
    names = list(map(str, listed(value) if several else [value]))
    unknown = [x for x in names if x not in known and not project.file(f"{key}/{x}")]
    if not unknown or str(value).startswith("registered/"):
        return text.lstrip("+") if key == "experiment" else text
    if key == "system" and str(value) in registered_systems():
        return store_option(str(value))
    known += list(registered_systems()) * (key == "system")
    remedy = f" Choose {key} from: {', '.join(known)}." * bool(known)
    own = f"For one of your own, add --config-dir conf, with conf/{key}/{unknown[0]}.yaml"
    own += ", or the plugins=[FILE.py] that registers it" * (key == "system")
    raise UserError(f"{text} is not known.{remedy}\n{own}.")


@contextmanager
def naming_files(overrides: list[str], values: Config | None = None) -> Iterator[None]:
    """To an error about a key that a user's file sets, and `values` does not, add that file."""
    try:
        yield
    except UserError as error:
        sources: dict[str, Path] = {}
        with suppress(UserError):
            sources = (
                Request.of(single_valued(overrides)).sources()
                if only(overrides, (SEARCHPATH,))
                else {}
            )
            typed = [*(values or ()), *(x.key_or_group for x in parse(overrides))]
            sources = {key: file for key, file in sources.items() if key not in typed}
        words = NAMED_KEY.findall(str(error))
        sections = tuple(word for word in words if word not in GROUPS)
        blamed = [file for key, file in sources.items() if key in words or matches(key, sections)]
        raise _see(error, blamed) from None
