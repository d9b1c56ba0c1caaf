"""The robust least-squares problem of multiple shooting, and its Levenberg–Marquardt step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from dynlearn.dynamics.flow import Flow
from dynlearn.optimizers.levenberg_marquardt import (
    DAMPING_FACTOR,
    DampedSystem,
    levenberg_marquardt,
)
from dynlearn.optimizers.shooting.paths import (
    follow,
    network_of,
    path_jacobian,
    prediction_jacobians,
)
from dynlearn.optimizers.shooting.windows import Windows

CHUNK_NUMBERS = 500_000  # of the Jacobian, held at one time
LEAST_DAMPING = 1e-14  # less would be lost in the rounding of the curvature
TRIES = 12  # of ever stronger dampings, in one step
START_MOVES = (1.0, 0.25)  # the shares of a start's Gauss–Newton move that are tried
# In noise levels. A larger residual pulls no harder, as in Huber's loss. Normal noise gets this far
# once in 16,000 rows, and a rare event that the model still misses keeps some of its weight.
HUBER = 4.0


@dataclass(frozen=True)
class _Linear:
    """Some windows' residuals, to first order. Every row is scaled by its robust weight.

    A start's move is counted in its own scaled residuals, so that their Jacobian is the identity.
    Below, a start has `dim` numbers, and a window predicts `m`.
    """

    which: np.ndarray  # [n]: the windows
    trust: np.ndarray  # [n, dim]: the scaling of the start's rows
    at_start: np.ndarray  # [n, dim, 1]
    predicted: np.ndarray  # [n, m, 1]
    by_start: np.ndarray  # [n, m, dim]: S
    by_weight: np.ndarray  # [n, m, weights]: W

    @property
    def short(self) -> bool:
        """Whether the start has more numbers than are predicted from it."""
        return self.by_start.shape[1] < self.by_start.shape[2]

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Thin A and B with A Bᵀ = (I + SᵀS)⁻¹ Sᵀ. They come from QR, since S may be huge."""
        tall = self.by_start.mT if self.short else self.by_start
        size = tall.shape[2]
        identity = np.broadcast_to(np.eye(size), (len(tall), size, size))
        top, rest = np.split(np.linalg.qr(np.concatenate([identity, tall], 1))[0], [size], 1)
        return (rest, top) if self.short else (top, rest)

    @property
    def innovations(self) -> np.ndarray:
        """The residuals of the predictions, if they began at the measured rows."""
        return self.predicted - self.by_start @ self.at_start

    def start_excess(self) -> np.ndarray:
        """By how many noise levels the starts lie beyond their best places, `[n, dim]`."""
        left, right = self.factors
        return (self.at_start + left @ (right.mT @ self.innovations))[..., 0] / self.trust

    def leverage(self) -> np.ndarray:
        """The share of each number that the fitted starts take up, summed: `[dim + m]`."""
        left, right = self.factors
        shares = (left @ right.mT) * self.by_start.mT
        return np.append((1 - shares.sum(2)).sum(0), shares.sum((0, 1)))

    def eliminated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobian in the weights and the residuals, once the starts follow; and Bᵀ W."""
        left, right = self.factors
        absorbed = right.mT @ self.by_weight
        if self.short:  # Bᵀ then whitens the residuals
            return absorbed, right.mT @ self.innovations, absorbed
        rows = np.concatenate([-left @ absorbed, self.by_weight - right @ absorbed], 1)
        return rows, np.concatenate([self.at_start, self.predicted], 1), absorbed


@dataclass(frozen=True)
class Misfit:
    """The robust distance of paths from the data, in noise levels, plus the squared weights.

    Throughout, `starts` are `[windows, lead * columns]` and `paths` are `[windows, span, columns]`,
    where `lead` is the number of rows in a state. Inputs are taken as they were measured.
    """

    flow: Flow
    windows: Windows
    noise: np.ndarray  # [predicted columns]
    free: bool  # whether the starts are fitted; if not, they are the data's
    decay: float = 1.0  # the factor on the squared weights

    def part(self, which: np.ndarray) -> "Misfit":
        """The same problem on the windows with these indices."""
        return replace(self, windows=self.windows[which])

    def paths(self, starts: np.ndarray) -> np.ndarray:
        """The model's trajectory over each window, from these starts."""
        windows = self.windows
        inputs = windows.rows[:, windows.lead :, len(self.noise) :]
        return follow(self.flow, starts, windows.longest, windows.series.shape[1], inputs)

    def starts_of(self, paths: np.ndarray) -> np.ndarray:
        """The start states of these paths."""
        return paths[:, : self.windows.lead].reshape(len(paths), -1).copy()

    def residuals(self, paths: np.ndarray) -> np.ndarray:
        """The paths' predicted columns less the data, in noise levels; zero in the padding."""
        errors = self.flow.space.difference(paths, self.windows.rows)[..., : len(self.noise)]
        return np.where(self.windows.real[..., None], errors / self.noise, 0)

    def costs(self, paths: np.ndarray) -> np.ndarray:
        """Each window's sum of Huber's loss, `[windows]`. Up to `HUBER`, that is the square."""
        sizes = abs(self.residuals(paths))
        capped = np.minimum(sizes, HUBER)
        return (capped * (2 * sizes - capped)).sum((1, 2))

    @torch.no_grad()
    def loss(self, paths: np.ndarray) -> float:
        """What is minimised: all the costs, and the squared weights as a prior."""
        prior = self.decay * network_of(self.flow).vector().square().sum()
        return float(self.costs(paths).sum() + prior)

    def _moved(self, starts: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The starts less `[windows, lead * predicted columns]` noise levels."""
        rows = starts.reshape(len(starts), self.windows.lead, -1).copy()
        rows[..., : len(self.noise)] -= excess.reshape(*rows.shape[:2], -1) * self.noise
        return rows.reshape(starts.shape)

    def _chunks(self, weights: int) -> Iterator[tuple[np.ndarray, int]]:
        """Some windows at a time, and their span. Like lengths go together, to spare padding."""
        windows, columns = self.windows, len(self.noise)
        # The network's own pass holds about as much for a row as a hundred unknowns do.
        per_row = columns * max(windows.lead * columns + weights, 100)
        waiting = np.argsort(-windows.steps, kind="stable")
        while len(waiting):
            steps = windows.steps[waiting[0]]
            which, waiting = np.split(waiting, [max(CHUNK_NUMBERS // (steps * per_row), 1)])
            yield which, windows.lead + steps

    def _linearised(self, paths: np.ndarray, weights: int = 0) -> Iterator[_Linear]:
        residuals, dim = self.residuals(paths), self.windows.lead * len(self.noise)
        trust = np.sqrt(HUBER / np.maximum(abs(residuals), HUBER)) * self.windows.real[..., None]
        for which, span in self._chunks(weights):
            by_start, by_weight = prediction_jacobians(
                self.flow, paths[which, :span], self.noise, weights
            )
            own, errors = (x[which, :span].reshape(len(which), -1, 1) for x in (trust, residuals))
            by_start *= own[:, dim:] / own[:, :dim].mT
            doubted = own[:, dim:, 0] < 1
            by_weight[doubted] *= own[:, dim:][doubted]
            at_start, predicted = np.split(own * errors, [dim], 1)
            yield _Linear(which, own[:, :dim, 0], at_start, predicted, by_start, by_weight)

    def settled(self, starts: np.ndarray, rounds: int = 1) -> np.ndarray:
        """The paths after some Gauss–Newton steps of each free start, taken where they help."""
        paths = self.paths(starts)
        for _ in range(rounds if self.free else 0):
            starts = self.starts_of(paths)
            excess = np.empty((len(starts), self.windows.lead * len(self.noise)))
            for linear in self._linearised(paths):
                excess[linear.which] = linear.start_excess()
            costs, waiting = self.costs(paths), np.arange(len(paths))
            for share in START_MOVES:
                part = self.part(waiting)
                moved = part.paths(self._moved(starts[waiting], share * excess[waiting]))
                better = part.costs(moved) <= costs[waiting]
                paths[waiting[better], : moved.shape[1]] = moved[better]
                if not len(waiting := waiting[~better]):
                    break
        return paths

    def noise_left(self, paths: np.ndarray) -> np.ndarray:
        """The noise `[predicted columns]` that the residuals imply, allowing for the fitted starts.

        A residual counts as `HUBER` of the present noise levels at most.
        """
        freedom = np.full(len(self.noise), float(self.windows.steps.sum()))
        if self.free and len(self.noise) > 1:  # one column gives its starts just their own number
            freedom += len(paths) * self.windows.lead
            for linear in self._linearised(paths):
                freedom -= linear.leverage().reshape(-1, len(self.noise)).sum(0)
        squares = np.square(self.residuals(paths).clip(-HUBER, HUBER)).sum((0, 1))
        return self.noise * np.sqrt(squares / freedom.clip(1))

    def amplification(self, paths: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """By how much each window can magnify an error of its start, in units of `scale`."""
        lead, found = self.windows.lead, np.empty(len(paths))
        for which, span in self._chunks(0):
            by_row = path_jacobian(self.flow, paths[which, :span], scale, 0)
            last = by_row[np.arange(len(which)), lead + self.windows.steps[which] - 1]
            found[which] = np.linalg.norm(last, 2, axis=(1, 2))
        return found

    def _normal_equations(
        self, paths: np.ndarray, weights: int
    ) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, ...]]]:
        """JᵀJ and Jᵀr with the starts eliminated, and factors of their response to the weights."""
        curvature, gradient = np.zeros((weights, weights)), np.zeros(weights)
        responses: list[tuple[np.ndarray, ...]] = []
        for linear in self._linearised(paths, weights):
            rows, residuals = linear.by_weight, linear.predicted
            if self.free:
                rows, residuals, absorbed = linear.eliminated()
                left = linear.factors[0] / linear.trust[..., None]
                responses.append((linear.which, left, absorbed.astype(np.float32)))
            rows = rows.reshape(-1, weights)
            curvature += rows.T @ rows
            gradient += residuals.reshape(-1) @ rows
        return curvature, gradient, responses

    @torch.no_grad()
    def fixed_weights(self, paths: np.ndarray) -> float:
        """How many combinations of the weights are set by the data, and not by their decay."""
        curvature = self._normal_equations(paths, len(network_of(self.flow).vector()))[0]
        values = np.linalg.eigvalsh(curvature).clip(0)
        return float((values / (values + self.decay)).sum())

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
        curvature, gradient, responses = self._normal_equations(paths, len(theta))

        def attempt(system: DampedSystem) -> np.ndarray | None:
            move = system.move(gradient + self.decay * theta)
            network.assign(torch.from_numpy(theta + move))
            excess = np.zeros((len(starts), self.windows.lead * len(self.noise)))
            for which, left, absorbed in responses:
                excess[which] = (left @ (absorbed @ move.astype(np.float32))[..., None])[..., 0]
            moved = self.settled(self._moved(starts, excess))
            return moved if self.loss(moved) < loss else None

        dampings = (damping * DAMPING_FACTOR**failures for failures in range(TRIES))
        unit = curvature.diagonal().mean()
        found = levenberg_marquardt(curvature, dampings, lambda x: self.decay + x * unit, attempt)
        if found is None:
            network.assign(torch.from_numpy(theta))
            return paths, damping
        return found[0], max(found[1], LEAST_DAMPING)
