"""States like those that a stored model was trained on, at which an export is checked."""

import torch
from torch import Tensor

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.dynamics.surrogate import Surrogate

COUNT = 64


def typical_states(model: Surrogate, folder: RunFolder) -> Tensor:
    """Full float64 states `[COUNT, full]`, from the scaling of the `folder`'s `model`."""
    generator, space = torch.Generator().manual_seed(0), model.space
    input_scale = folder.read_config()["model"]["input_scale"] or 1
    states = 0.1 * torch.randn(COUNT, space.full, generator=generator, dtype=torch.float64)
    middle, spread = (x[: space.compared].double() for x in model.learned.extent())
    states[:, : space.compared] = middle + 10 * spread / input_scale * states[:, : space.compared]
    ranges = [*space.parameters.values(), *[(0, space.period or 0)] * space.forced]
    for i, (low, high) in enumerate(ranges, space.dim):
        states[:, i].uniform_(low, high, generator=generator)
    return states
