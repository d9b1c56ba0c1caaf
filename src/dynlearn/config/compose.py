"""From Hydra overrides to a resolved configuration."""

import difflib
import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dynlearn.config.implied import implied_groups
from dynlearn.config.layers import Layers
from dynlearn.config.loggers import name_loggers
from dynlearn.config.plugins import import_plugins
from dynlearn.config.project import SEARCHPATH, Project, listed
from dynlearn.config.registered import options, registered_systems, store_option
from dynlearn.config.schema import LightningSettings
from dynlearn.config.tree import AUTO, CONF, Config, flatten, matches, updated
from dynlearn.errors import UserError

GROUPS = (
    "system",
    "method",
    "model",
    "trainer",
    "recipe",
    "solver",
    "callbacks",
    "evaluation",
    "logger",
    "sweep",
    "experiment",
)
LIGHTNING_KEYS = tuple(f"trainer.{key}" for key in LightningSettings.model_fields)
# These keys, and those below them, may be set though no file has them.
OPEN = ("method.terms", "model.args", "callbacks", *LIGHTNING_KEYS)

# Hydra names default folders to the second, so two launches would collide.
OmegaConf.register_new_resolver("dynlearn.token", lambda: secrets.token_hex(2), replace=True)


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


def parse(overrides: list[str]) -> list[Override]:
    """Parse overrides by Hydra's grammar, and name the first that cannot be read."""
    parsed = []
    for text in overrides:
        try:
            parsed += OverridesParser.create().parse_overrides([text])
        except HydraException:
            raise UserError(
                f"Cannot read the argument {text!r}. Write key=value, and quote a value that "
                "holds other signs, as in \"key='a=b, c'\"."
            ) from None
    return parsed


def single_valued(overrides: list[str]) -> list[str]:
    """The overrides that sweep over nothing."""
    return [x.input_line or "" for x in parse(overrides) if not x.is_sweep_override()]


def written(value: Any) -> str:
    """In the grammar of Hydra's overrides, with quotes where that needs them."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{written(x)}" for key, x in value.items()) + "}"
    if not isinstance(value, str | Path):
        return json.dumps(value)
    with suppress(UserError):
        (read,) = parse([f"key={value}"])
        if not read.is_sweep_override() and read.value() == str(value):
            return str(value)
    return QuotedString(str(value), Quote.double).with_quotes()


def choices(values: Config) -> list[str]:
    """Remove from `values` what decides which files are read, and return it as overrides."""
    keys = [key for key in values if key.lstrip("+") in (*GROUPS, SEARCHPATH, "plugins")]
    return [f"{key}={written(values.pop(key))}" for key in keys]


def unknown_key(key: str, config: Config) -> UserError:
    """The error for a key that `config` lacks, with the nearest key that it has."""
    close = difflib.get_close_matches(key, [*flatten(config), *GROUPS], n=1, cutoff=0.75)
    hint = f"Did you mean {close[0]}?" if close else "See the keys with --cfg job."
    return UserError(f"{key} is not a setting of this run. {hint}")


def with_values(config: Config, values: Config) -> Config:
    """Set dotted keys as Hydra would, but with nothing interpolated.

    Args:
        config: A whole configuration.
        values: A key that `config` lacks needs a `+`, unless it is in an open section. A `~`
            clears a key. A mapping is merged into its section.
    """
    known = flatten(config)
    for key, value in values.items():
        name = key.lstrip("+~")
        is_new = not any(matches(x, (name,)) for x in known)
        if is_new and not key.startswith("+") and not matches(name, OPEN):
            raise unknown_key(name, config)
        config = updated(config, flatten({name: None if key.startswith("~") else value}))
    return config


@dataclass(frozen=True)
class Request:
    """What the user asks for, in overrides and in the files of their own that those choose."""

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
        in_files = [name for x in files.values() for name in listed(x.get("plugins"))]
        plugins = typed.get("plugins", in_files)
        try:
            import_plugins(plugins)
        except UserError as error:
            listing = [
                file for file in files if "plugins" in files[file] and "plugins" not in typed
            ]
            raise _see(error, listing) from None
        texts = [_checked(override, project) for override in parsed]
        if "system" not in typed and str(chosen.get("system")) in registered_systems():
            texts += [_checked(*parse([f"system={chosen['system']}"]), project=project)]
        plugins = list(dict.fromkeys(listed(plugins)))
        return cls([x for x in texts if x], typed, chosen, project, list(files), plugins)

    def layers(self) -> Layers:
        """The user's files, with their values."""
        if not self.files:
            return Layers({}, {})
        with self.composing():
            return Layers.of(self.project, self.overrides)

    def in_files(self) -> Config:
        """The dotted keys to which the user's files give a value other than `auto`."""
        flat = {key: x for file in self.layers().files.values() for key, x in flatten(file).items()}
        flat |= {"plugins": self.plugins} if "plugins" in flat else {}
        return {key: x for key, x in flat.items() if x != AUTO}

    def experiment_keys(self) -> list[str]:
        """The dotted keys that the experiment sets, which get notices as if they were typed."""
        files = self.layers().files
        return [key for file in files if "experiment" in file.parts for key in flatten(files[file])]

    def given(self, values: Config) -> Config:
        """All that the user sets, with `values`. An option of theirs stands for what it extends."""
        in_files = {key: x for key, x in self.in_files().items() if x is not None}
        given = in_files | self.chosen | {key.lstrip("+"): x for key, x in values.items()}
        bases = self.layers().bases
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
            if key := next((x for x in self.typed if f"not override '{x}'" in message), None):
                deciding = (*GROUPS, SEARCHPATH, "plugins")
                valid = [
                    x.input_line or "" for x in parse(self.overrides) if x.key_or_group in deciding
                ]
                valid = [] if key in deciding else valid
                raise unknown_key(key, resolve(compose_raw("train", valid))) from None
            named = [x for x in self.files if f"{x.parent.name}/{x.stem}'" in message] or self.files
            where = f"Cannot use {' with '.join(map(str, named))}. " * bool(named)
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


def compose_raw(application: str, overrides: list[str]) -> DictConfig:
    """Compose `conf/<application>.yaml` with its `hydra` section, and shorten Hydra's errors."""
    request = Request.of(overrides)
    layers, checked = request.layers(), request.overrides
    with request.composing():
        last = [layers.store(checked, request.plugins)] if layers.files else []
        return hydra.compose(application, checked + last, return_hydra_config=True)


def resolve(raw: DictConfig) -> Config:
    """Plain dictionaries, without the sections that only serve the composition."""
    systems = OmegaConf.select(raw, "recipe.systems")
    if systems and raw.system.kind not in systems:
        raise UserError(
            f"recipe={raw.recipe.name} is published only for {' and '.join(systems)}. "
            f"Use recipe=fast with system={raw.system.kind}."
        )
    kept = [str(key) for key in raw if key not in ("hydra", "sweep", "resume")]
    try:
        config: Any = OmegaConf.to_container(OmegaConf.masked_copy(raw, kept), resolve=True)
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    config.get("recipe", {}).pop("systems", None)
    name_loggers(config)
    return config


def compose(overrides: list[str], values: Config | None = None) -> Config:
    """The training configuration that these command-line overrides give.

    Args:
        overrides: As on the command line.
        values: Dotted keys that the caller is going to set, and that may imply a group.
    """
    implied = implied_groups(Request.of(overrides).given(values or {}))
    return resolve(compose_raw("train", choices(implied) + overrides))


@contextmanager
def naming_files(overrides: list[str], values: Config | None = None) -> Iterator[None]:
    """To an error about a key that a user's file sets, and `values` does not, add that file."""
    try:
        yield
    except UserError as error:
        sources: dict[str, Path | None] = {}
        with suppress(UserError):
            request = Request.of(single_valued(overrides))
            sources = {
                key: file for file, x in request.layers().files.items() for key in flatten(x)
            }
            sources |= dict.fromkeys([*(values or ()), *(x.key_or_group for x in parse(overrides))])
        # A message names a key as `key=value` or `section.key`, or begins with it.
        words = re.findall(r"[\w.]+(?==)|\w+(?:\.\w+)+|^\w+(?= is |: )", str(error), re.MULTILINE)
        named = tuple(x for x in words if x not in GROUPS)
        blamed = [
            file for key, file in sources.items() if file and (key in words or matches(key, named))
        ]
        raise _see(error, blamed) from None
