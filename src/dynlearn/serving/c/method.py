"""One step of a fixed-step solver as a list of sums, which can be run forwards or backwards."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import circulant
from torch import Tensor

from dynlearn.errors import UserError, notice
from dynlearn.numerics import exponential
from dynlearn.numerics.fields import Field
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.runge_kutta import Tableau
from dynlearn.numerics.wrapped import Wrapped

MOST_SUBSTEPS = 4096  # a field that needs more of an explicit solver is too stiff for it
STAGE, SLOPE = "stage", "slope"
HALF, FULL, KICK, FIRST, MIDDLE, LAST = range(6)  # the coefficients of `exponential.stages`
# Each stage as a sum of terms: a factor, a coefficient, and the earlier array that they act on.
ETDRK4 = [
    [(1, HALF, STAGE, 0), (1, KICK, SLOPE, 0)],
    [(1, HALF, STAGE, 0), (1, KICK, SLOPE, 1)],
    [(1, HALF, STAGE, 1), (2, KICK, SLOPE, 2), (-1, KICK, SLOPE, 0)],
    [
        (1, FULL, STAGE, 0),
        (1, FIRST, SLOPE, 0),
        (1, MIDDLE, SLOPE, 1),
        (1, MIDDLE, SLOPE, 2),
        (1, LAST, SLOPE, 3),
    ],
]


@dataclass(frozen=True)
class Summand:
    """A number or a `[d, d]` matrix, times an earlier stage or the field's value at one."""

    factor: float | ndarray
    kind: str  # STAGE or SLOPE
    index: int


Sums = list[list[Summand]]  # sum i gives stage i + 1; stage 0 is the start, and the last the end


def runge_kutta_sums(tableau: Tableau, h: float) -> Sums:
    """The stages of an explicit Runge–Kutta step of length `h`."""
    return [
        [Summand(1.0, STAGE, 0), *(Summand(h * x, SLOPE, i) for i, x in enumerate(row) if x)]
        for row in tableau
    ]


def exponential_sums(linear: Tensor, h: float, dim: int) -> Sums:
    """The stages of ETDRK4, with the very coefficients that `exponential.step` uses."""
    if linear.ndim == 2:
        coefficients = exponential.matrix_coefficients(linear, h, torch.float64, linear.device)
        matrices = coefficients.mT.numpy()
    else:
        symbols = exponential.diagonal_coefficients(linear, h)
        matrices = np.stack([circulant(np.fft.irfft(x.numpy(), dim)) for x in symbols])
    # Terms with the same matrix share one array, and so one table in the source.
    scaled = {(factor, k): factor * matrices[k] for row in ETDRK4 for factor, k, _, _ in row}
    return [[Summand(scaled[factor, k], kind, i) for factor, k, kind, i in row] for row in ETDRK4]


class Plain(Wrapped):
    """A field by its `forward` alone, with no compiled kernel. Its rows hold no tangents."""

    def jvp(self, z: Tensor) -> Tensor:
        return self.forward(z[:, 0])[:, None]

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        split = self.inner.stiff_split()
        return split and (split[0], Plain(split[1]))


def with_fixed_steps(field: Field, own: Integrator, states: Tensor) -> Integrator:
    """The integrator itself if its steps are fixed, and otherwise one that can stand for it.

    In the place of an adaptive solver comes Tsit5, with enough substeps that halving them moves
    none of the `[n, full]` states by more than that solver's tolerance.
    """
    if own.tableau is not None:
        return own
    if own.exponential:
        return own if field.stiff_split() else replace(own, solver="rk4")
    fixed, plain = replace(own, solver="tsit5"), Plain(field)
    coarse = fixed.advance(plain, states[:, None])
    while fixed.substeps <= MOST_SUBSTEPS:
        finer = replace(fixed, substeps=2 * fixed.substeps)
        fine = finer.advance(plain, states[:, None])
        if ((coarse - fine).abs() <= torch.tensor(own.atol) + own.rtol * fine.abs()).all():
            notice(
                f"solver={own.solver} chooses its own steps, which the C code does not. It takes "
                f"{fixed.substeps} of tsit5 instead, enough for solver.rtol={own.rtol:g} at "
                "typical states."
            )
            return fixed
        fixed, coarse = finer, fine
    raise UserError(
        f"solver={own.solver} chooses its own steps, which the C code does not, and "
        f"{MOST_SUBSTEPS} fixed ones miss solver.rtol={own.rtol:g}. Train with solver=tsit5 and "
        "system.substeps, or use format=onnx."
    )
