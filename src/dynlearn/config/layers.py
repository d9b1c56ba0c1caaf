"""Where the user's own files stand among ours: above every preset, and below the command line.

Hydra merges a method before the presets, and looks those up by the option's name. So a last layer
is added, with the presets of the options that the user's ones extend, and then the user's values.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import OmegaConf

from dynlearn.config.project import SEARCHPATH, Project, read
from dynlearn.config.registered import options
from dynlearn.config.tree import CONF, Config, updated
from dynlearn.errors import UserError

TUNED = ("recipe", "system", "method", "model", "evaluation")  # the groups that choose presets
PRESETS = ("preset/", "evaluation/sizes/")
GROUP = "last_layer"


def _defaults_list(overrides: list[str]) -> Any:
    loader = GlobalHydra.instance().config_loader()
    return loader.compute_defaults_list("train", overrides, RunMode.RUN)


def _placed(file: Path, package: str) -> Config:
    """A file's values, in their place in the whole configuration."""
    content = read(file)
    content.pop("defaults", None)
    if package == "experiment":
        raise UserError(f"{file} must begin with the line: # @package _global_")
    return updated({}, {package: content}) if package else content


@dataclass(frozen=True)
class Layers:
    """The user's files in a composition, and what they build on."""

    files: dict[Path, Config]  # in Hydra's order, each with its values in place
    bases: dict[str, str]  # for each group in TUNED, the built-in option that is used or extended

    @classmethod
    def of(cls, project: Project, overrides: list[str]) -> "Layers":
        """Find them for these checked `overrides`, within a `hydra_session`."""
        found = _defaults_list(overrides)
        files, bases = {}, {group: found.overrides.known_choices[group] for group in TUNED}
        for default in found.defaults:
            group, _, name = default.config_path.partition("/")
            if file := project.file(default.config_path):
                files[file] = _placed(file, default.package)
            elif group in TUNED and name in options(group):
                bases[group] = name
        return cls(files, bases)

    def store(self, overrides: list[str], plugins: list[str]) -> str:
        """Store the last layer as an option, and return the override that appends it."""
        searchpath = [text for text in overrides if text.startswith(SEARCHPATH)]
        chosen = [f"{group}={name}" for group, name in self.bases.items()]
        defaults = _defaults_list(searchpath + chosen).defaults
        tuned = {
            CONF / f"{x.config_path}.yaml": x for x in defaults if x.config_path.startswith(PRESETS)
        }
        presets = [_placed(file, x.package) for file, x in tuned.items() if file.exists()]
        layer: Any = OmegaConf.merge(*presets, *self.files.values(), {"plugins": plugins})
        layer.pop("hydra", None)  # no preset has touched it
        name = hashlib.sha256(repr(layer).encode()).hexdigest()[:12]
        ConfigStore.instance().store(f"h{name}", layer, GROUP, package="_global_")
        return f"+{GROUP}=h{name}"
