"""Tangents of a user's function by forward differences, all in one batch with the states.

For a small PyTorch function that is ten times as quick as autograd. A black box needs one call for
each tangent, where central differences need two.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.numerics.fields import Field
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.jit import Kernel, jit
from dynlearn.numerics.wrapped import Wrapped

STEP = 3e-8  # in scales: about the root of float64's rounding, which balances the two errors
AGREEMENT = 1e-5  # far below what moves an exponent; a function that rounds to float32 misses it
TRIED = 4  # states


class Differenced(Wrapped):
    """A `field` whose kernel takes differences, with steps that suit its `scale`, `[full]`."""

    def __init__(self, field: Field, scale: Tensor) -> None:
        super().__init__(field)
        self.scale, self.dim = scale.double().numpy(), len(scale)

    def kernel(self, dtype: torch.dtype) -> Kernel:
        def run(z: np.ndarray, out: np.ndarray) -> None:
            points, steps = _points(z, self.scale)
            with torch.no_grad():
                values = self.inner.forward(torch.from_numpy(points.reshape(-1, z.shape[2])))
            _quotients(np.ascontiguousarray(values.numpy(), float).reshape(z.shape), steps, out)

        return run

    def compiled(self, states: Tensor) -> bool:
        return False


@jit
def _points(z: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    batch, rows, d = z.shape
    points, steps = np.empty(z.shape), np.zeros((batch, rows))
    for member in range(batch):
        size = 1.0  # a state that is far from zero, in scales, rounds more coarsely
        for i in range(d):
            size = max(size, abs(z[member, 0, i]) / scale[i])
        for row in range(rows):
            length = 1e-300
            for i in range(d):
                length = max(length, abs(z[member, row, i]) / scale[i])
            steps[member, row] = STEP * np.sqrt(size) / length if row else 0.0
            for i in range(d):
                points[member, row, i] = z[member, 0, i] + steps[member, row] * z[member, row, i]
    return points, steps


@jit
def _quotients(values: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    for member in range(len(out)):
        for i in range(out.shape[2]):
            here = out[member, 0, i] = values[member, 0, i]
            for row in range(1, out.shape[1]):
                out[member, row, i] = (values[member, row, i] - here) / steps[member, row]


def by_differences(flow: Flow, states: Tensor, scale: Tensor) -> Flow:
    """Return the `flow` with such tangents, or as it is if they would be slower or less exact.

    Args:
        flow: Of a user's function.
        states: On the attractor, `[n, full]`. The differences are checked at a few.
        scale: Each coordinate's spread, `[full]`.
    """
    if not (flow.integrator.tableau and states.is_cpu) or flow.compiled(states):
        return flow
    field, states = Differenced(flow.field, scale), states[:TRIED].double()
    directions = scale * torch.randn(states.shape, generator=torch.Generator().manual_seed(0))
    directions[:, flow.space.dim :] = 0
    z = torch.stack([states, directions.double()], 1)
    ours, own = (x.jvp(z)[:, 1] / scale for x in (field, flow.field))
    return replace(flow, field=field) if (ours - own).norm() <= AGREEMENT * own.norm() else flow
