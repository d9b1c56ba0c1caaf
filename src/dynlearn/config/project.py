"""The user's own folders of options, and what the files that a command chooses there say."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dynlearn.config.tree import CONF, Config
from dynlearn.errors import UserError, notice

SEARCHPATH = "hydra.searchpath"
# An entry of a defaults list, as in "override /model@package".
DEFAULT = re.compile(r"(?:(?:override|optional) +)*(?P<path>[^@]*)")


def _folder(entry: str) -> Path:
    scheme, _, place = entry.rpartition("://")
    folder = Path(place).expanduser()
    if scheme == "pkg":
        package, *inner = re.split(r"[./]", place)
        homes = getattr(find_spec(package), "submodule_search_locations", None) or [package]
        folder = Path(list(homes)[0], *inner)
    if not folder.is_dir():
        raise UserError(f"There is no folder {place}. Check --config-dir or {SEARCHPATH}.")
    return folder


def read(file: Path) -> Config:
    """The content of a file of options, with nothing interpolated."""
    try:
        content: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (OSError, UnicodeError, yaml.YAMLError, OmegaConfBaseException) as error:
        reason = " ".join(str(error).split())[:400]
        raise UserError(f"{file} cannot be read as YAML: {reason}") from None
    if not isinstance(content, dict) or not isinstance(content.get("defaults", []), list):
        raise UserError(f"{file} must hold lines of key: value, and its defaults must be a list.")
    return content


def listed(value: Any) -> list[Any]:
    """The options in a group's value, which is one, a list of them, or None."""
    return value if isinstance(value, list) else [] if value is None else [value]


@dataclass(frozen=True)
class Project:
    """The folders of `--config-dir` and `hydra.searchpath`. Hydra looks there after `conf/`."""

    folders: tuple[Path, ...] = ()

    @classmethod
    def at(cls, searchpath: Any) -> "Project":
        """From the value of `hydra.searchpath`."""
        return cls(tuple(_folder(str(entry)) for entry in listed(searchpath)))

    def file(self, path: str) -> Path | None:
        """The user's file that Hydra reads for a path such as `method/mine`, if it reads one."""
        name = f"{path.removesuffix('.yaml')}.yaml"
        found = next((x / name for x in self.folders if (x / name).is_file()), None)
        if found is None or not (CONF / name).exists():
            return found
        notice(f"{found} is not read, since {path} is built in. Give it another name.")
        return None

    def files(self, group: str, value: Any) -> list[Path]:
        """The user's files that the override `group=value` chooses."""
        is_group = any((folder / group).is_dir() for folder in self.folders)
        found = [self.file(f"{group}/{name}") for name in listed(value) if is_group]
        return [file for file in found if file]

    def follow(self, chosen: Config) -> tuple[dict[Path, Config], Config]:
        """Follow the defaults lists of the user's files, before Hydra can.

        Hydra needs every option to exist, and some exist only once a plug-in, which one of these
        files may list, has been imported.

        Args:
            chosen: The command line's keys and groups, with their values.

        Returns:
            The content of each file, and `chosen` with the groups that the files choose.
        """
        files: dict[Path, Config] = {}
        chosen = dict(chosen)
        waiting = [
            f"{group}/{name}"
            for group, x in chosen.items()
            if self.files(group, x)
            for name in listed(x)
        ]
        waiting.sort(key=lambda path: not path.startswith("experiment/"))
        while waiting:
            path = waiting.pop(0)
            file = self.file(path)
            if file is None or file in files:
                continue
            files[file] = read(file)
            for entry, option in _defaults(files[file], path.rpartition("/")[0]):
                if option is ...:
                    waiting.insert(0, entry)
                elif entry not in chosen:
                    chosen[entry] = option
                    waiting += [f"{entry}/{name}" for name in listed(option)]
        return files, chosen


def _defaults(content: Config, group: str) -> Iterator[tuple[str, Any]]:
    """Each group in a file's defaults list with its option, and each included file with `...`."""
    for entry in content.get("defaults", []):
        for text, option in (entry if isinstance(entry, dict) else {entry: ...}).items():
            path = DEFAULT.match(str(text))["path"]  # type: ignore[index]
            yield path[1:] if path.startswith("/") else f"{group}/{path}", option
