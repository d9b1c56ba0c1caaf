"""Pooling runs that differ in nothing but the seed, and naming what tells the pools apart."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from dynlearn.analysis.figure_style import METHODS
from dynlearn.config.tree import Config, matches
from dynlearn.experiments.comparison.records import Run

T = TypeVar("T")
# These have no bearing on a result.
IMMATERIAL = (
    *("plugins", "optimized_metric"),
    *("logger", "source", "trainer.checkpoint_seconds", "evaluation.workers"),
    *(f"system.{key}" for key in ("region", "answers", "workers", "dask", "timeout")),
)
TERMS = "method.terms."  # begins the keys of the terms that a user adds
# Where several keys would tell the same groups apart, the first of these is shown.
PREFERRED = (
    *("method", "m", "train_F", "system.F", "system.name", "system.dt", "method.eta"),
    *("model.name", "evaluation.name", "solver.name", "trainer.max_steps"),
)


@dataclass(frozen=True)
class Group:
    """Runs that differ in nothing but the seed."""

    settings: Config
    runs: list[Run]  # one a seed

    def values(self, key: str) -> list[float]:
        """This metric in each run that has it."""
        return [x for run in self.runs if (x := run.numbers.get(key)) is not None]


def material(key: str) -> bool:
    """Whether this setting can change a result."""
    return key.startswith("source.") or not matches(key, IMMATERIAL)


def collect(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """The items in lists that share a key, in the order of first appearance."""
    found: dict[Hashable, list[T]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return list(found.values())


def without(settings: Config, *keys: str) -> frozenset[tuple[str, Any]]:
    """The other settings, in a form that can be hashed."""
    return frozenset(pair for pair in settings.items() if pair[0] not in keys)


def order(key: str, value: Any) -> tuple[float, str]:
    """A sort key: methods as the paper lists them, numbers by size, and then text."""
    if key == "method" and value in METHODS:
        return list(METHODS).index(value), ""
    return (value, "") if isinstance(value, int | float) else (float("inf"), str(value))


def pool(runs: list[Run]) -> list[Group]:
    """Group the runs. A second run of one seed is no new sample, and goes in another group."""
    kept = {key for run in runs for key in run.settings if material(key) and key != "seed"}
    shared = {run.name: {k: x for k, x in run.settings.items() if k in kept} for run in runs}
    groups = []
    for alike in collect(runs, lambda run: without(shared[run.name])):
        alike.sort(key=lambda run: order("seed", run.settings["seed"]))
        seeds = collect(alike, lambda run: run.settings["seed"])
        for repeat in range(max(map(len, seeds))):
            members = [same[repeat] for same in seeds if repeat < len(same)]
            groups.append(Group(shared[alike[0].name] | {"repeat": repeat + 1}, members))
    return groups


def telling_keys(groups: list[Group], given: tuple[str, ...] = ()) -> list[str]:
    """Few keys whose values, with those of `given`, tell all the groups apart.

    Added terms come first, since the model and the optimiser may differ because of them.
    """
    others = sorted({key for group in groups for key in group.settings} - {"repeat"})
    of_terms = [key for key in others if key.startswith(TERMS)]

    def values(keys: Iterable[str]) -> list[Hashable]:
        return [tuple(map(group.settings.get, keys)) for group in groups]

    # Each term whose weight varies is named, even where another's absence would do.
    weights = [key for key in of_terms if key.endswith(".weight")]
    keys = [x for x in weights if len(set(values((*given, x)))) > len(set(values(given)))]
    for key in (*of_terms, *PREFERRED, *others, "repeat"):
        told_apart = len(set(values((*given, *keys))))
        if told_apart == len(groups):
            break
        if len(set(values((*given, *keys, key)))) > told_apart:
            keys.append(key)
    return keys


def arranged(groups: list[Group], keys: list[str]) -> list[Group]:
    """The groups, sorted by these settings."""
    return sorted(groups, key=lambda x: [order(key, x.settings.get(key)) for key in keys])


def shown(value: Any) -> str:
    """A setting's value as the text of a cell."""
    return "–" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def label(group: Group, keys: list[str]) -> str:
    """These settings of the group, as `key=value, key=value`."""
    values = {key.removeprefix(TERMS): group.settings.get(key) for key in keys}
    return ", ".join(f"{key}={shown(x)}" for key, x in values.items() if x is not None)
