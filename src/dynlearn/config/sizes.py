"""Upper limits on the keys that are sizes, and on the memory that their products ask for.

A limit lies beyond what a machine could do, so that no stored run is refused for its size.
"""

import math
import mmap
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from dynlearn.config.schema import Limit, Section, Settings
from dynlearn.config.tree import Config, flatten
from dynlearn.config.unused import GENERATION
from dynlearn.environment import machine_memory
from dynlearn.errors import UserError


def _declared_limits(section: type[Section], prefix: str = "") -> Iterator[tuple[str, int]]:
    for name, field in section.model_fields.items():
        yield from ((prefix + name, int(x)) for x in field.metadata if isinstance(x, Limit))
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from _declared_limits(field.annotation, f"{prefix}{name}.")


# The sizes of the built-in systems' grids, which are arguments of their classes.
GRID = {"system.K": 10**7, "system.J": 10**7, "system.N": 10**7, "system.points": 10**5}
LIMITS = dict(_declared_limits(Settings)) | GRID
# Each of these spans of time, with the keys that may give its step.
SPANS = {
    "system.transient": ("system.dt",),
    "data.duration": ("system.dt",),
    "evaluation.duration": ("system.rollout_dt", "system.dt"),
    "evaluation.transient": ("system.rollout_dt", "system.dt"),
    "evaluation.capture.duration": ("system.rollout_dt", "system.dt"),
}
MOST_STEPS = 10**12  # in one span
MOST_BYTES = 10**12  # of one product
HISTOGRAM_BYTES = 2048  # of one member, for a single coordinate


def _in_use(settings: Settings) -> Config:
    """The numbers that this run reads. One that it ignores may have any size."""
    unused: tuple[str, ...] = ("source.",)
    diagnostics = set(settings.evaluation.diagnostics)
    if diagnostics <= {"heldout"}:
        unused += ("evaluation.members", "evaluation.duration", "evaluation.transient")
    if not diagnostics:
        unused += ("evaluation.",)
    if not diagnostics & {"capture", "random_capture"}:
        unused += ("evaluation.capture.",)
    if settings.data.sampler == "recorded":
        unused += GENERATION
    return {
        key: value
        for key, value in flatten(settings.model_dump()).items()
        if isinstance(value, int | float) and not key.startswith(unused)
    }


def _products(sizes: Config) -> Iterator[tuple[str, tuple[str, ...], float]]:
    """What is held at once, the keys that decide its size, and the fewest bytes it can take."""

    def size(key: str, absent: int = 1) -> int:
        value = sizes.get(key, absent)  # a system checks its own parameters later
        return max(value, 0) if isinstance(value, int) else absent

    d = size("system.K") * (1 + size("system.J", 0)) * size("system.N") * size("system.points")
    d = max(d, size("system.dim"))
    network, batch = ("model.width", "model.depth"), ("data.batch_size", "m")
    width, depth = size("model.width"), size("model.depth")
    segment = 4 * (size("m") + 1) * d
    yield "the spectral operators", ("system.points",), 32 * size("system.points") ** 2
    # With their gradients, and the optimiser's two moments.
    yield "the weights", network, 16 * width * (width * (depth - 1) + 2)
    yield "a batch", (*batch, *GRID), size("data.batch_size") * segment
    yield "a batch's activations", (*batch, *network), 4 * math.prod(map(size, batch + network))
    yield "the pool", ("data.pool", "m", *GRID), size("data.pool", 0) * segment
    starts = 16 * size("data.trajectories", 0) * d
    yield "the trajectories' starts", ("data.trajectories", *GRID), starts
    ensemble = size("evaluation.members", 0) * (16 * d + HISTOGRAM_BYTES)
    yield "an ensemble", ("evaluation.members", *GRID), ensemble
    if "evaluation.members" in sizes:
        tangents = 4 * d * min(size("evaluation.exponents"), d)
        yield "a member's tangents", ("evaluation.exponents", *GRID), tangents


def _require_bytes(sizes: Config, most: float, bound: str) -> None:
    for what, keys, needed in _products(sizes):
        if needed > most:
            given = ", ".join(f"{key}={sizes[key]}" for key in keys if key in sizes)
            raise UserError(
                f"{given}: {what} would take at least {needed / 1e9:,.0f} GB, and {bound} "
                f"{most / 1e9:,.0f} GB. Use smaller values."
            )


def require_within_limits(settings: Settings, automatic: Collection[str] = ()) -> None:
    """Refuse a size that no machine could run.

    Args:
        settings: The run's settings.
        automatic: The keys that are still to be worked out, whose values mean nothing yet.
    """
    sizes = _in_use(settings)
    for key, limit in LIMITS.items():
        if sizes.get(key, 0) > limit:
            raise UserError(f"{key}={sizes[key]} is above its limit of {limit:,}. Lower it.")
    for key, steps in SPANS.items():
        step = next(x for x in steps if x in sizes)
        known = key not in automatic and step not in automatic
        if known and sizes.get(key, 0) > MOST_STEPS * sizes[step]:
            raise UserError(
                f"{key}={sizes[key]:g} with {step}={sizes[step]:g} is above the limit of "
                f"{MOST_STEPS:,} steps. Shorten it, or lengthen the step."
            )
    known_sizes = {key: value for key, value in sizes.items() if key not in automatic}
    _require_bytes(known_sizes, MOST_BYTES, "the limit is")


def address_space() -> float:
    """The bytes that this process may still map, under a limit such as that of `ulimit -v`."""
    with suppress(ImportError, OSError):  # only Linux tells, and enforces it
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return limit - int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
    return math.inf


def usable_memory() -> float:
    """In bytes: the machine's, or what a limit on this process leaves of it."""
    return min(machine_memory(), address_space())


def require_room(settings: Settings) -> None:
    """Refuse work that is about to start, if this machine's memory cannot hold it.

    Args:
        settings: The run's settings.
    """
    sizes = _in_use(settings)
    if settings.source is not None:  # an evaluation trains nothing
        training = ("model.", "data.batch_size", "data.pool")
        sizes = {key: x for key, x in sizes.items() if not key.startswith(training)}
    _require_bytes(sizes, usable_memory(), "this machine has")
