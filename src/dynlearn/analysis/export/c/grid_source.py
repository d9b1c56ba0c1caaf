"""The C source of `model=conv`: its step, or its correction, with an FFT of its own."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.analysis.export.c.method import ETDRK4, SLOPE, STAGE
from dynlearn.analysis.export.c.source import FUNCTIONS, Source, rendered
from dynlearn.analysis.export.c.tables import Tables
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.models.conv import Conv, Evolution
from dynlearn.models.grid_network import GATE

MOST_NUMBERS = 4_000_000  # in the tables; compilers need gigabytes for more
ONE_PASS = [[(1, 0, STAGE, 0), (1, 1, SLOPE, 0)]]  # a correction, in the form of `ETDRK4`


def _by_mode(x: Tensor, modes: int) -> ndarray:
    """Complex `[*channels, 1, *modes]` as `[modes, channels, 2]`."""
    return torch.view_as_real(x.to(torch.complex128).reshape(-1, modes).T.contiguous()).numpy()


def _wave_arrays(conv: Conv) -> dict[str, ndarray]:
    """What the transform reads, by the names in C."""
    waves, grid = conv.waves, conv.grid
    turns = np.concatenate([2 * np.pi * np.arange(n) / n for n in waves.periods])
    arrays = {"ROOTS": np.stack([np.cos(turns), np.sin(turns)], 1)}
    if waves.walls:
        points = torch.arange(math.prod(grid.points)).view(grid.points)
        factor = torch.ones(1) if waves.factor is None else waves.factor
        factor = factor.expand(grid.fields, 1, *waves.periods).flatten(1)
        arrays["MIRROR_POINT"] = waves.extended(points).numpy()
        arrays["MIRROR_FACTOR"] = factor.T.int().numpy()
        arrays["WALL_MARKS"] = conv.products.marks.T.int().numpy()
    return arrays


def _weight_arrays(conv: Conv) -> dict[str, ndarray]:
    """What was learned, by the names in C."""
    network, modes, n = conv.products, math.prod(conv.waves.modes), conv.grid.fields
    source, *multipliers = conv.coefficients(torch.zeros(1, 0, dtype=torch.float64))
    first, last, *between = network.symbols(torch.float64)
    unfiltered = torch.ones_like(first[:1])
    filters = {
        "FIRST_FILTERS": torch.cat([unfiltered, first]),
        "LAST_FILTERS": torch.cat([unfiltered, last]),
        **{f"FILTERS{i}": x for i, x in enumerate(between)},
    }
    arrays = {name: _by_mode(x, modes) for name, x in filters.items()}
    layers = {"INNER": network.inner, "BIAS": network.biases, "OUTER": network.outer}
    for name, weights in layers.items():
        arrays |= {f"{name}{i}": x.T.numpy() for i, x in enumerate(weights)}
    if conv.source is not None:
        arrays["SOURCE"] = _by_mode(source, modes)
    if not isinstance(conv, Evolution):  # its multipliers are the diagonals of those matrices
        multipliers = [torch.eye(n)[..., None] * x.reshape(n, 1, modes) for x in multipliers]
    return arrays | {
        "MULTIPLIERS": np.stack([_by_mode(x, modes) for x in multipliers]),
        "PRESENT": conv.conserved.present.flatten(1).T.int().numpy(),
        "CONSERVED": conv.conserved.means.numpy(),
        "LEVEL": conv.level.numpy(),
        "SPREAD": conv.spread.numpy(),
    }


@torch.no_grad()
def write_grid_source(model: Surrogate, name: str) -> Source:
    """Write out a float64 `model` whose learned part is a `Conv`, under the prefix `name`."""
    if model.space.parameters:
        raise UserError(
            "format=c holds the coefficients of model=conv as constants, so it cannot have "
            "system.vary. Train at the values that you need, with system.args."
        )
    conv, tables = model.learned, Tables()
    network, waves, corrects = conv.products, conv.waves, not isinstance(conv, Evolution)
    tables.add(**_wave_arrays(conv), **_weight_arrays(conv))
    if (numbers := sum(map(len, tables.arrays.values()))) > MOST_NUMBERS:
        raise UserError(
            f"This model's filters hold {numbers:,} numbers, and the limit for C is "
            f"{MOST_NUMBERS:,}. Train it on a coarser grid, or with fewer model.filters."
        )
    n, size, modes = conv.grid.fields, math.prod(conv.grid.points), math.prod(waves.modes)
    own, read = len(network.outer[-1]), network.inner[0].shape[1]
    sums = ONE_PASS if corrects else ETDRK4
    handed = network.inner[-1].shape[1] - read
    widest = max(own, handed)
    plane = math.prod(waves.periods) * widest
    scratch = {"buffer": (2, 2 * plane), "in": (size, read + handed), "out": (size, widest)}
    scratch_of_waves = {"before": (), "stage": (len(sums) + 1,), "slope": (len(sums),)}
    shapes = scratch | {key: (*x, modes, n, 2) for key, x in scratch_of_waves.items()}
    facts: dict[str, Any] = {
        "scratch": shapes,
        "work": sum(map(math.prod, shapes.values())),
        "points": conv.grid.points,
        "periods": waves.periods,
        "walls": waves.walls,
        "fields": n,
        "size": size,
        "mode_count": modes,
        "plane": plane,
        "widest": widest,
        "own": own,
        "read": read,
        "handed": handed,
        "width": network.width,
        "depth": len(network.inner),
        "limit": float(network.limit),
        "gate": GATE * (len(network.multipliers) > 2),
        "tables": tables,
        "sums": sums,
        "substeps": 1 if corrects else conv.substeps,
        "corrects": corrects,
        "functions": {} if corrects else {"step": FUNCTIONS["step"]},
    }
    return rendered(model, model.integrator, name, "grid", facts)
