"""Kuramoto–Sivashinsky, u_t = −u·u_x − u_xx − u_xxxx, on a periodic grid with zero mean."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics.composite import Filtered, Hybrid, Linear
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.systems.base import System, normal, require_count
from dynlearn.systems.family import Family, Ranges

SMOOTHING_WAVENUMBER = 1.5  # perturbations fade beyond it, as the attractor's own spectrum does


def fourier_multiplier(symbol: Tensor, points: int) -> Tensor:
    """The matrix that multiplies each Fourier mode of a grid function by `symbol`."""
    modes = torch.fft.rfft(torch.eye(points, dtype=torch.float64), dim=0)
    return torch.fft.irfft(symbol[:, None] * modes, points, dim=0)


class Burgers(Field):
    """−u·u_x, as −(u²/2)_x."""

    def __init__(self, derivative: Tensor) -> None:
        super().__init__()
        self.derivative = Linear(derivative)

    def forward(self, u: Tensor) -> Tensor:
        return self.derivative.forward(-0.5 * u * u)

    def jvp(self, z: Tensor) -> Tensor:
        u = z[:, :1]
        return self.derivative.forward(-u * torch.cat([0.5 * u, z[:, 1:]], 1))


class InLength(Field):
    """Σ (L₀/L)ᵖ·f_p(u), for full states (u, L): a derivative of order p scales so with the length.

    Args:
        fields: The f_p at the length L₀, by their order p.
        length: L₀.
    """

    def __init__(self, fields: dict[int, Field], length: float) -> None:
        super().__init__()
        self.orders, self.fields = list(fields), nn.ModuleList(fields.values())
        self.length = length

    def forward(self, u: Tensor) -> Tensor:
        return self.jvp(u.reshape(-1, 1, u.shape[-1])).reshape(u.shape)

    def jvp(self, z: Tensor) -> Tensor:
        length, total = z[:, :1, -1:], torch.zeros_like(z[..., :-1])
        stretch = pad(z[:, 1:, -1:], (0, 0, 1, 0)) / length
        fields: Any = self.fields
        for order, field in zip(self.orders, fields, strict=True):
            own = field.jvp(z[..., :-1])
            total = total + (self.length / length) ** order * (own - order * stretch * own[:, :1])
        return pad(total, (0, 1))


class LinearInLength(InLength):
    """−u_xx − u_xxxx. The solver is exact in its value at one length, and steps the difference."""

    solver = "etdrk4"

    def __init__(self, points: int, length: float) -> None:
        q = 2 * math.pi / length * torch.arange(points // 2 + 1, dtype=torch.float64)
        second, fourth = (Linear(fourier_multiplier(x, points)) for x in (q**2, -(q**4)))
        super().__init__({2: second, 4: fourth}, length)
        matrix = second.matrix + fourth.matrix
        self.matrix = pad(matrix, (0, 1, 0, 1))
        self.rest = InLength({2: second, 4: fourth, 0: Linear(-matrix)}, length)

    def stiff_split(self) -> tuple[Tensor, Field]:
        return self.matrix, self.rest


class Lengths(Family):
    """Kuramoto–Sivashinsky over a range of L, on a grid that stretches with it."""

    def __init__(self, make: Callable[..., System], ranges: Ranges) -> None:
        super().__init__(make, ranges)
        one = torch.ones(1, 1, dtype=torch.float64)
        self.projection = torch.block_diag(self.middle.projection, one)

    def _fields(self, make: Callable[..., System], ranges: Ranges) -> tuple[Field, Field]:
        low, high = ranges["L"]
        shortest, _ = make(L=low), make(L=high)  # each end must be resolved
        if shortest.known is None:
            raise UserError("system.vary needs the linear terms known. Use system.learn=nonlinear.")
        # Halfway in stiffness, the difference that is stepped never outweighs the exact part.
        length = ((low**-4 + high**-4) / 2) ** -0.25
        return InLength({1: shortest.target}, low), LinearInLength(shortest.dim, length)

    def project(self, w: Tensor) -> Tensor:
        return w @ self.projection.to(w)

    def surrogate(self, learned: Field) -> Surrogate:
        return super().surrogate(Filtered(learned, self.projection))


class KuramotoSivashinsky(System):
    """`learn="nonlinear"` keeps the linear terms as known physics; `"all"` learns them too."""

    family = Lengths

    def __init__(self, L: float = 22.0, points: int = 64, learn: str = "nonlinear") -> None:
        require_count("points", points, 8)
        if not L > 0 or 2 * math.pi / L * (points // 3) < 2:
            raise UserError(
                f"system.L={L} with system.points={points} does not resolve the damped modes. "
                "Use a positive L and at least as many points; three times L is ample."
            )
        if learn not in ("nonlinear", "all"):
            raise UserError(f"system.learn={learn}: use nonlinear or all.")
        mode = torch.arange(points // 2 + 1, dtype=torch.float64)
        q = 2 * math.pi / L * mode
        kept = ((mode > 0) & (mode < points / 3)).double()  # zero mean, and the 2/3 rule
        projection = fourier_multiplier(kept, points)
        linear = Linear(fourier_multiplier(q**2 - q**4, points), solver="etdrk4")
        nonlinear = Filtered(Burgers(fourier_multiplier(1j * q * kept, points)), projection)
        whole = Hybrid(linear, nonlinear, points, points)
        smoothing = fourier_multiplier(kept * torch.exp(-((q / SMOOTHING_WAVENUMBER) ** 2)), points)
        basis = smoothing / smoothing[0].norm()  # unit variance at each point
        space = Space.of(points, names=[f"u{i}" for i in range(points)], lattice=True, basis=basis)
        target, known = (whole, None) if learn == "all" else (nonlinear, linear)
        super().__init__(target, points, known, whole=whole, space=space)
        self.projection, self.length = projection, L
        self.integrator = Integrator("etdrk4", 0.25)

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        assert self.space.basis is not None
        return normal(generator, count, self.dim) @ self.space.basis

    def surrogate(self, learned: Field) -> Surrogate:
        return super().surrogate(Filtered(learned, self.projection))
