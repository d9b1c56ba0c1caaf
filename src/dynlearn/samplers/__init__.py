"""Samplers, by name: where the simulator is called, and how its samples become batches."""

from dynlearn.config.schema import Settings
from dynlearn.errors import UserError
from dynlearn.samplers.active import ActiveLearning
from dynlearn.samplers.base import Sampler, Segments
from dynlearn.samplers.path import OwnPath
from dynlearn.samplers.recorded import RecordedRows

SAMPLERS: dict[str, type[Sampler]] = {
    "segments": Segments,
    "active": ActiveLearning,
    "recorded": RecordedRows,
    "path": OwnPath,
}


def sampler_class(settings: Settings) -> type[Sampler]:
    """The sampler that `data.sampler` of these `settings` names."""
    name = settings.data.sampler
    if name not in SAMPLERS:
        raise UserError(f"data.sampler={name} is not known. Choose from: {', '.join(SAMPLERS)}.")
    return SAMPLERS[name]
