"""The least-squares problem of multiple shooting, and its Levenberg–Marquardt step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from dynlearn.measurements.paths import follow, network_of, path_jacobian
from dynlearn.measurements.windows import Windows
from dynlearn.numerics.flow import Flow
from dynlearn.optimizers.levenberg_marquardt import (
    DAMPING_FACTOR,
    DampedSystem,
    levenberg_marquardt,
)

CHUNK_NUMBERS = 1_000_000  # of the Jacobian, held at one time
LEAST_DAMPING = 1e-14  # less would be lost in the rounding of the curvature
TRIES = 12  # of ever stronger dampings, in one step
START_MOVES = (1.0, 0.25)  # the shares of a start's Gauss–Newton move that are tried


@dataclass(frozen=True)
class Misfit:
    """The squared distance of paths from the data, in noise levels, plus the squared weights.

    Throughout, `starts` are `[windows, lead * columns]` and `paths` are `[windows, span, columns]`,
    where `lead` is the number of rows in a state.
    """

    flow: Flow
    windows: Windows
    noise: np.ndarray  # [columns]
    free: bool  # whether the starts are fitted; if not, they are the data's

    def part(self, which: np.ndarray) -> "Misfit":
        """The same problem on the windows with these indices."""
        return replace(self, windows=self.windows[which])

    def paths(self, starts: np.ndarray) -> np.ndarray:
        """The model's trajectory over each window, from these starts."""
        return follow(self.flow, starts, self.windows.longest, len(self.noise))

    def starts_of(self, paths: np.ndarray) -> np.ndarray:
        """The start states of these paths."""
        return paths[:, : self.windows.lead].reshape(len(paths), -1).copy()

    def residuals(self, paths: np.ndarray) -> np.ndarray:
        """The paths less the data, in noise levels; zero in the padding."""
        return np.where(self.windows.real[..., None], (paths - self.windows.rows) / self.noise, 0)

    def costs(self, paths: np.ndarray) -> np.ndarray:
        """Each window's sum of squared residuals, `[windows]`."""
        return np.square(self.residuals(paths)).sum((1, 2))

    @torch.no_grad()
    def loss(self, paths: np.ndarray) -> float:
        """What is minimised: all the costs, and the squared weights as a prior."""
        return float(self.costs(paths).sum() + network_of(self.flow).vector().square().sum())

    @property
    def _start_units(self) -> np.ndarray:
        return np.tile(self.noise, self.windows.lead)

    def _linearised(self, paths: np.ndarray, weights: int = 0) -> Iterator[tuple[np.ndarray, ...]]:
        """Some windows at a time: which, their residuals `[n, m, 1]`, and the Jacobian.

        Windows of like length go together, so that little of the work is on padding.
        """
        windows, columns, residuals = self.windows, len(self.noise), self.residuals(paths)
        # The network's own pass holds about as much for a row as a hundred unknowns do.
        per_row = columns * max(len(self._start_units) + weights, 100)
        waiting = np.argsort(-windows.steps, kind="stable")
        while len(waiting):
            span = windows.lead + windows.steps[waiting[0]]
            which, waiting = np.split(waiting, [max(CHUNK_NUMBERS // (span * per_row), 1)])
            jacobian = path_jacobian(self.flow, paths[which, :span], self.noise, weights)
            jacobian[~windows.real[which, :span]] = 0
            shape = (len(which), span * columns, -1)
            yield which, residuals[which, :span].reshape(shape), jacobian.reshape(shape)

    def settled(self, starts: np.ndarray, rounds: int = 1) -> np.ndarray:
        """The paths after some Gauss–Newton steps of each free start, taken where they help."""
        paths = self.paths(starts)
        for _ in range(rounds if self.free else 0):
            starts, move = self.starts_of(paths), np.empty_like(starts)
            for which, residuals, jacobian in self._linearised(paths):
                basis, triangle = np.linalg.qr(jacobian)
                move[which] = np.linalg.solve(triangle, basis.mT @ residuals)[..., 0]
            costs, waiting = self.costs(paths), np.arange(len(paths))
            for share in START_MOVES:
                part = self.part(waiting)
                moved = part.paths(starts[waiting] - share * self._start_units * move[waiting])
                better = part.costs(moved) <= costs[waiting]
                paths[waiting[better], : moved.shape[1]] = moved[better]
                if not len(waiting := waiting[~better]):
                    break
        return paths

    def noise_left(self, paths: np.ndarray) -> np.ndarray:
        """The noise `[columns]` that the residuals imply, allowing for the fitted starts."""
        freedom = np.full(len(self.noise), float(self.windows.steps.sum()))
        if self.free:
            freedom += len(paths) * self.windows.lead
            for _, _, jacobian in self._linearised(paths):
                leverage = np.square(np.linalg.qr(jacobian)[0]).sum((0, 2))
                freedom -= leverage.reshape(-1, len(self.noise)).sum(0)
        return self.noise * np.sqrt(np.square(self.residuals(paths)).sum((0, 1)) / freedom.clip(1))

    def amplification(self, paths: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """By how much each window can magnify an error of its start, in units of `scale`."""
        lead, found = self.windows.lead, np.empty(len(paths))
        units = (self.noise / scale)[:, None] / np.tile(self.noise / scale, lead)
        for which, _, jacobian in self._linearised(paths):
            by_row = jacobian.reshape(len(which), -1, *units.shape)
            last = by_row[np.arange(len(which)), lead + self.windows.steps[which] - 1]
            found[which] = np.linalg.norm(last * units, 2, axis=(1, 2))
        return found

    def _normal_equations(self, paths: np.ndarray, weights: int) -> tuple[np.ndarray, ...]:
        """JᵀJ and Jᵀr with the starts eliminated, and free starts' response to the weights."""
        dim = len(self._start_units)
        curvature, gradient = np.zeros((weights, weights)), np.zeros(weights)
        response = np.empty((len(paths) if self.free else 0, dim, weights), np.float32)
        for which, residuals, jacobian in self._linearised(paths, weights):
            by_start, by_weight = jacobian[..., :dim], jacobian[..., dim:]
            if self.free:
                basis, triangle = np.linalg.qr(by_start)
                absorbed = basis.mT @ by_weight
                response[which] = np.linalg.inv(triangle) @ absorbed
                by_weight = by_weight - basis @ absorbed
            else:
                by_weight, residuals = by_weight[:, dim:], residuals[:, dim:]
            rows = np.ascontiguousarray(by_weight).reshape(-1, weights)
            curvature += rows.T @ rows
            gradient += residuals.reshape(-1) @ rows
        return curvature, gradient, response

    @torch.no_grad()
    def descend(self, paths: np.ndarray, damping: float) -> tuple[np.ndarray, float]:
        """Move the weights and the starts by one step that lowers the loss, if there is any.

        Args:
            paths: At the present weights.
            damping: The first to try, relative to the mean curvature.

        Returns:
            The new paths, and the damping for the next step.
        """
        network = network_of(self.flow)
        theta, starts, loss = network.vector().numpy(), self.starts_of(paths), self.loss(paths)
        curvature, gradient, response = self._normal_equations(paths, len(theta))

        def attempt(system: DampedSystem) -> np.ndarray | None:
            move = system.move(gradient + theta)
            network.assign(torch.from_numpy(theta + move))
            shift = response @ move.astype(np.float32) if self.free else 0
            moved = self.settled(starts - shift * self._start_units)
            return moved if self.loss(moved) < loss else None

        dampings = (damping * DAMPING_FACTOR**failures for failures in range(TRIES))
        unit = curvature.diagonal().mean()
        found = levenberg_marquardt(curvature, dampings, lambda x: 1 + x * unit, attempt)
        if found is None:
            network.assign(torch.from_numpy(theta))
            return paths, damping
        return found[0], max(found[1], LEAST_DAMPING)
