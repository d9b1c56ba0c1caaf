"""Gauss–Newton steps for a dense network, with geodesic acceleration (Transtrum, Sethna 2012)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dsyrk
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.models.network import Network
from dynlearn.optimizers.levenberg_marquardt import (
    DAMPING_FACTOR,
    DampedSystem,
    levenberg_marquardt,
)

Residuals = Callable[[], list[Tensor]]  # each [rows, k], as `Network.sensitivities` needs them
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-18, 1e6
PROBE = 0.1  # the share of a step at which the residuals' curvature is measured
LARGEST_BEND = 0.75  # a larger correction, relative to the step, is not to be trusted


class GaussNewton(torch.optim.Optimizer):
    """Minimises the residuals' sum of squares, plus `penalty` times that of the weights.

    A step costs one product JᵀJ, of residuals × weights² operations, and little else.

    Args:
        network: Holds the weights, in float64 on the CPU.
        penalty: The weight of the squared weights in the loss.
    """

    def __init__(self, network: Network, penalty: float = 0.0) -> None:
        super().__init__(network.parameters(), {"damping": FIRST_DAMPING})
        self.network, self.penalty = network, penalty
        self._memory = np.empty(0)
        self._factor: Any = None

    def restart(self) -> None:
        """Raise the damping for new residuals, or reset it if no step helped on the old ones."""
        group = self.param_groups[0]
        group["damping"] = (
            FIRST_DAMPING if self.stuck else min(100 * group["damping"], FIRST_DAMPING)
        )

    def leverage(self, outputs: Callable[[], Tensor]) -> Tensor:
        """How uncertain the fit of the last step leaves some outputs of the network.

        Args:
            outputs: Computes them, `[rows, k]`.

        Returns:
            Each row's variance, `[rows]`, for residuals of unit variance.
        """
        _, pieces = self._linearise(lambda: [outputs()])
        if self._factor is None:
            return torch.ones(pieces[0].shape[1])
        whitened = (solve_triangular(self._factor[0], x, "T", check_finite=False) for x in pieces)
        return torch.from_numpy(np.sum([np.square(x).sum(0) for x in whitened], 0))

    @property
    def stuck(self) -> bool:
        """Whether even the shortest step no longer helps."""
        return self.param_groups[0]["damping"] > MOST_DAMPING

    def _linearise(self, residuals: Residuals) -> tuple[np.ndarray, list[np.ndarray]]:
        """The residuals as one vector, and their Jacobian as pieces `[weights, rows]` in turn."""
        with torch.enable_grad():
            blocks = residuals()
        weights = sum(x.numel() for x in self.network.parameters())
        size = weights * sum(x.numel() for x in blocks)
        if len(self._memory) < size:
            self._memory = np.empty(size)
        self._memory[:size], pieces, used = 0, [], 0
        for block in blocks:
            out = self._memory[used : used + weights * block.numel()]
            out = out.reshape(block.shape[1], weights, len(block))
            self.network.sensitivities(block, out)
            pieces += list(out)
            used += out.size
        return _joined(blocks), pieces

    def _dampings(self) -> Iterator[float]:
        while not self.stuck:
            yield self.param_groups[0]["damping"]
            self.param_groups[0]["damping"] *= DAMPING_FACTOR

    @torch.no_grad()
    def step(self, residuals: Residuals) -> float:  # type: ignore[override]
        """Take one step that lowers the loss, if there is any, and return the loss after it.

        Args:
            residuals: Computes the residuals at the present weights, as blocks `[rows, k]`. A row
                depends on no other row's inputs. It is called several times.
        """
        start = self.network.vector().numpy()
        r, pieces = self._linearise(residuals)
        ends = np.cumsum([x.shape[1] for x in pieces])[:-1]

        def vjp(values: np.ndarray) -> Any:
            return sum(x @ y for x, y in zip(pieces, np.split(values, ends), strict=True))

        def at(theta: np.ndarray) -> np.ndarray:
            self.network.assign(torch.from_numpy(theta))
            return _joined(residuals())

        loss = float(r @ r + self.penalty * start @ start)
        if not np.isfinite(loss):
            return loss
        gradient = vjp(r) + self.penalty * start

        def attempt(system: DampedSystem) -> float | None:
            self._factor, move = system.factor, system.move(gradient)
            # Jᵀ of the second derivative along the move; JᵀJ·move is known from the solve.
            linear = -gradient - system.ridge * move
            bend = 2 / PROBE * (vjp(at(start + PROBE * move) - r) / PROBE - linear)
            correction = system.move(bend) / 2
            if np.linalg.norm(correction) <= LARGEST_BEND * np.linalg.norm(move):
                move = move + correction
            after = at(start + move)
            lower = float(after @ after + self.penalty * (start + move) @ (start + move))
            return lower if lower < loss else None

        found = levenberg_marquardt(
            gram(pieces), self._dampings(), lambda damping: damping + self.penalty, attempt
        )
        if found is None:
            self.network.assign(torch.from_numpy(start))
            return loss
        self.param_groups[0]["damping"] = max(found[1], LEAST_DAMPING)
        return found[0]


def keeps_rows_apart(network: Network, errors: Tensor) -> bool:
    """Whether `sensitivities` gives the true Jacobian of these `[rows, ...]` `errors`.

    It is compared with automatic differentiation, for one random sum of them.
    """
    errors = errors.reshape(len(errors), -1)
    weights = [x for layer in zip(network.weights, network.biases, strict=True) for x in layer]
    shares = torch.randn(errors.shape, generator=torch.Generator().manual_seed(0)).to(errors)
    jacobian = np.zeros((errors.shape[1], sum(x.numel() for x in weights), len(errors)))
    try:
        network.sensitivities(errors, jacobian)
    except (RuntimeError, UserError):  # other rows than the network's, or weights read directly
        return False
    ours = np.einsum("kwr,rk->w", jacobian, shares.numpy())
    parts = torch.autograd.grad(errors, weights, shares, materialize_grads=True)
    true = torch.cat([x.flatten() for x in parts]).numpy()
    return bool(np.linalg.norm(ours - true) <= 1e-6 * np.linalg.norm(true))


def gram(pieces: list[np.ndarray]) -> np.ndarray:
    """The upper triangle of JᵀJ, from pieces of Jᵀ that are each `[weights, rows]`."""
    total = np.zeros((len(pieces[0]),) * 2, order="F")
    for piece in pieces:
        total = dsyrk(1.0, piece.T, 1.0, total, trans=1, overwrite_c=True)
    return total


def _joined(blocks: list[Tensor]) -> np.ndarray:
    return torch.cat([x.detach().T.flatten() for x in blocks]).numpy()
