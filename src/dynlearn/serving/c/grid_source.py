"""The C source of `model=conv`: its step, or its correction, with an FFT of its own."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.models.conv import Conv, Evolution
from dynlearn.models.grid_network import GATE
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.serving.c.source import FUNCTIONS, Source, rendered
from dynlearn.serving.c.tables import Tables

MOST_NUMBERS = 4_000_000  # in the tables; compilers need gigabytes for more
# Each stage as a sum of terms: a factor, the place of a multiplier, and the array that it acts on.
ETDRK4 = [
    [(1, 0, "stage", 0), (1, 2, "slope", 0)],
    [(1, 0, "stage", 0), (1, 2, "slope", 1)],
    [(1, 0, "stage", 1), (2, 2, "slope", 2), (-1, 2, "slope", 0)],
    [(1, 1, "stage", 0), *((1, k, "slope", i) for i, k in enumerate((3, 4, 4, 5)))],
]
ONE_PASS = [[(1, 0, "stage", 0), (1, 1, "slope", 0)]]


def _by_mode(x: Tensor, modes: int) -> ndarray:
    """Complex `[*channels, 1, *modes]` as `[modes, channels, 2]`."""
    return torch.view_as_real(x.to(torch.complex128).reshape(-1, modes).T.contiguous()).numpy()


def _add_waves(conv: Conv, tables: Tables) -> None:
    waves, grid = conv.waves, conv.grid
    turns = np.concatenate([2 * np.pi * np.arange(n) / n for n in waves.periods])
    tables.add(ROOTS=np.stack([np.cos(turns), np.sin(turns)], 1))
    if waves.walls:
        size = math.prod(grid.points)
        tables.add(MIRROR_POINT=waves.extended(torch.arange(size).view(grid.points)).numpy())
        factor = torch.ones(1) if waves.factor is None else waves.factor
        factor = factor.expand(grid.fields, 1, *waves.periods).flatten(1)
        tables.add(
            MIRROR_FACTOR=factor.T.int().numpy(), WALL_MARKS=conv.products.marks.T.int().numpy()
        )


def _add_weights(conv: Conv, tables: Tables) -> None:
    network, modes, n = conv.products, math.prod(conv.waves.modes), conv.grid.fields
    prepared = conv.prepared(torch.float64)
    first, last, *between = prepared["symbols"]
    for name, x in (("FIRST_FILTERS", first), ("LAST_FILTERS", last)):
        tables.add(**{name: _by_mode(torch.cat([torch.ones_like(x[:1]), x]), modes)})
    tables.add(**{f"FILTERS{i}": _by_mode(x, modes) for i, x in enumerate(between)})
    for name, weights in (
        ("INNER", network.inner),
        ("BIAS", network.biases),
        ("OUTER", network.outer),
    ):
        tables.add(**{f"{name}{i}": x.T.numpy() for i, x in enumerate(weights)})
    if prepared["source"] is not None:
        tables.add(SOURCE=_by_mode(prepared["source"], modes))
    multipliers = prepared["multipliers"]
    if not isinstance(conv, Evolution):  # its multipliers are the diagonals of those matrices
        multipliers = [torch.eye(n)[..., None] * x.reshape(n, 1, modes) for x in multipliers]
    tables.add(MULTIPLIERS=np.stack([_by_mode(x, modes) for x in multipliers]))
    tables.add(PRESENT=conv.conserved.present.flatten(1).T.int().numpy())
    tables.add(
        CONSERVED=conv.conserved.means.numpy(), LEVEL=conv.level.numpy(), SPREAD=conv.spread.numpy()
    )


@torch.no_grad()
def write_grid_source(model: Surrogate, name: str) -> Source:
    """Write out a float64 `model` whose learned part is a `Conv`, under the prefix `name`."""
    conv, tables = model.learned, Tables()
    network, waves, corrects = conv.products, conv.waves, not isinstance(conv, Evolution)
    _add_waves(conv, tables)
    _add_weights(conv, tables)
    if (numbers := sum(map(len, tables.arrays.values()))) > MOST_NUMBERS:
        raise UserError(
            f"This model's filters hold {numbers:,} numbers, and the limit for C is "
            f"{MOST_NUMBERS:,}. Train it on a coarser grid, or with fewer model.filters."
        )
    n, size, modes = conv.grid.fields, math.prod(conv.grid.points), math.prod(waves.modes)
    own, read, sums = (
        len(network.outer[-1]),
        network.inner[0].shape[1],
        ONE_PASS if corrects else ETDRK4,
    )
    handed = network.inner[-1].shape[1] - read
    plane = math.prod(waves.periods) * (widest := max(own, handed))
    scratch = {"buffer": (2, 2 * plane), "in": (size, read + handed), "out": (size, widest)}
    scratch_of_waves = {"before": (), "stage": (len(sums) + 1,), "slope": (len(sums),)}
    shapes = scratch | {key: (*x, modes, n, 2) for key, x in scratch_of_waves.items()}
    facts: dict[str, Any] = {"scratch": shapes, "work": sum(map(math.prod, shapes.values()))}
    facts |= {"points": conv.grid.points, "periods": waves.periods, "walls": waves.walls}
    facts |= {"fields": n, "size": size, "mode_count": modes, "plane": plane, "widest": widest}
    facts |= {"own": own, "read": read, "handed": handed, "width": network.width}
    facts |= {"depth": len(network.inner), "limit": float(network.limit), "tables": tables}
    facts |= {"sums": sums, "substeps": 1 if corrects else conv.substeps, "corrects": corrects}
    facts["gate"] = GATE * (len(network.multipliers) > 2)
    facts |= {"functions": {} if corrects else {"step": FUNCTIONS["step"]}}
    return rendered(model, model.integrator, name, "grid", facts)
