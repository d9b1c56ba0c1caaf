"""Samplers, by name: where the simulator is called, and how its samples become batches."""

from dynlearn.config.implied import CLOSURE
from dynlearn.config.schema import Settings
from dynlearn.errors import UserError
from dynlearn.sampling.active import ActiveLearning
from dynlearn.sampling.base import Sampler, Segments
from dynlearn.sampling.path import OwnPath
from dynlearn.sampling.recorded import RecordedRows

SAMPLERS: dict[str, type[Sampler]] = {
    "segments": Segments,
    "active": ActiveLearning,
    "recorded": RecordedRows,
    "path": OwnPath,
}


def sampler_class(settings: Settings) -> type[Sampler]:
    """The sampler that `data.sampler` of these `settings` names."""
    name = settings.data.sampler
    if name not in SAMPLERS and settings.source is None:
        raise UserError(f"data.sampler={name} is not known. Choose from: {', '.join(SAMPLERS)}.")
    return SAMPLERS.get(name, Segments)  # a stored model is evaluated without its sampler


def path_sampler_class(settings: Settings, stored: bool) -> type[OwnPath]:
    """The sampler of a system that is learned along its path. A recipe's own gives way to it.

    Args:
        settings: Name the sampler.
        stored: Whether the path has been followed already, in which case no name is refused.
    """
    name = settings.data.sampler
    named = SAMPLERS.get(name, Segments) if stored else sampler_class(settings)
    by_recipe = named in (Segments, ActiveLearning) and settings.recipe.name != CLOSURE["recipe"]
    if not (issubclass(named, OwnPath) or by_recipe or stored):
        raise UserError(
            f"data.sampler={name} cannot follow the simulator's path, as this system needs. Leave "
            "it out."
        )
    return named if issubclass(named, OwnPath) else OwnPath
