"""What a trained model leaves of the simulator's steps, and the noise that stands for it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import minimize
from scipy.spatial import KDTree

from dynlearn.dynamics.driven import Driven
from dynlearn.dynamics.noise import Noise, square_root
from dynlearn.dynamics.sampling import held_out
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.dynamics.tangents import Orbits
from dynlearn.dynamics.time_series.climate import (
    correlation_steps,
    lagged_products,
    smooth_coordinates,
)
from dynlearn.sampling.auto.from_path import windows

ITERATIONS, RELAXATION = 16, 0.8  # converges unless a step multiplies a tangent by more than 5
MOST_POINTS, NEIGHBOURS = 8000, 12
SIZE_GAIN = 0.002  # in log-likelihood a sample: a size that varies by 5% gains about this much
SIZE_INPUTS_UP_TO = 12  # with more coordinates, a size may depend on its own coordinate alone
MEMORIES = np.tanh(np.linspace(-3, 3, 1200))  # up to 0.995; at 1 the noise would be a random walk
MEMORY_TIMES = 4  # of the residual's correlation times, beyond which its autocorrelation is chance
MEMORY_SLACK = 0.1  # from the first lag, which one φ cannot give up for the later ones altogether
POOR_FIT = 0.5  # of a residual that nearby states share: most of it is then the error of the fit
OVERFITTED = 4  # standard errors by which held-out residuals must be larger, to set the size


@dataclass(frozen=True)
class Residual:
    """At each step of a path, the held forcing with which the model would have followed it.

    Attributes:
        states: The observed states at the steps' starts, and then any parameters, `[n, d + p]`.
        forcing: `[n, d]`, in the units of dx/dt.
        share: The held-out RMS error of a step as a share of its motion, in the worst coordinate.
        misfit: The share of the forcing's variance that nearby states have in common. That much
            is a function of the state, so it is the error of the fit and no noise.
        lattice: Whether the coordinates are equivalent sites of a ring.
        angles: The coordinates on which no size may depend.
        held: Which steps were held out of training, `[n]`; by default those of a single path.
    """

    states: ndarray
    forcing: ndarray
    share: float
    misfit: float
    lattice: bool
    angles: tuple[int, ...] = ()
    held: ndarray | None = None

    @classmethod
    def along(cls, model: Surrogate, paths: list[ndarray], d: int) -> "Residual":
        """Of a `model` along `[time, full]` `paths`, whose newest `d` coordinates are forced."""
        space, dim, driven = model.space, model.dim, Driven(model, Noise.white(np.ones(d)))
        flow = driven.flow_over(None, torch.empty(0))
        before = np.concatenate([path[:-1] for path in paths])
        after = np.concatenate([path[1:, :dim] for path in paths])

        def missing(forcing: ndarray) -> ndarray:
            starts = np.hstack([before[:, : driven.first], forcing, before[:, driven.first :]])
            ends = Orbits(flow, torch.from_numpy(starts).to(model.device)).run(1)[0][0]
            return space.difference(after, ends[:, :dim].cpu().numpy())[:, -d:] / flow.dt

        forcing = first = missing(np.zeros((len(before), d)))
        for _ in range(0 if model.is_map else ITERATIONS):
            forcing = forcing + RELAXATION * (left := missing(forcing))
            forcing = np.where(abs(left) < 10 * abs(first).max(0), forcing, first)
        motion = space.difference(after, before[:, :dim])[:, -d:] / flow.dt
        held = np.concatenate([held_out(len(path) - 1) for path in paths])
        share = error_shares(first[held], motion, space.lattice).max()
        smooth = smooth_coordinates(before, space)
        misfit = _misfit(smooth[:, np.ptp(smooth, axis=0) > 0], forcing, space.lattice)
        states = before[:, dim - d : driven.first]
        return cls(states, forcing, share, misfit, space.lattice, space.angles, held)

    @property
    def _held(self) -> ndarray:
        return held_out(len(self.forcing)) if self.held is None else self.held

    def noise(self, kind: str) -> Noise:
        """The `white` or `red` noise that is most like it.

        It matches the forcing's size, its correlation in time, and that between coordinates, which
        on a ring depends only on the distance between two sites.
        """
        sized, d = self._sized(), self.forcing.shape[1]
        sizes = sized.size(self.states)
        z, memory = self.forcing / sizes, self._memory(sizes) if kind == "red" else np.zeros(d)
        news = z[1:] - memory * z[:-1]
        covariance = news.T @ news / len(news)
        if self.lattice:
            offsets = (np.arange(d)[:, None] - np.arange(d)) % d
            covariance = (np.bincount(offsets.ravel(), covariance.ravel()) / d)[offsets]
        unit = np.sqrt((1 - memory**2) / np.diag(covariance))
        factor = self._size_factor(z)
        mixing = square_root(covariance * np.outer(unit, unit))
        return Noise(factor * sized.base, factor * sized.varying, memory, mixing)

    def memory_gain(self) -> float:
        """The share of the held-out variance that the step before foretells, where it is most."""
        z, held = self.forcing, self._held[1:]
        after, before = z[1:], z[:-1]
        memory = self._pooled(np.mean((after * before)[~held], 0) / np.mean(before[~held] ** 2, 0))
        left = np.mean((after - memory * before)[held] ** 2, 0) / np.mean(after[held] ** 2, 0)
        return float(1 - self._pooled(left).min())

    def _memory(self, sizes: ndarray) -> ndarray:
        """Each coordinate's φ, whose powers are nearest to the autocorrelation at several lags.

        A residual often fades sooner than its first lag suggests. Noise that matched that lag
        alone would push for too long, and spread an ensemble too fast.
        """
        lags = min(MEMORY_TIMES * correlation_steps(self.forcing), len(sizes) // 4)
        own, of_sizes = (self._pooled(lagged_products(x, lags)) for x in (self.forcing, sizes))
        found = (own / of_sizes)[1:] / (own / of_sizes)[0]
        powers = MEMORIES[:, None] ** np.arange(1, 1 + lags)
        misses = (powers**2).sum(1, keepdims=True) - 2 * powers @ found
        first = found[0].clip(MEMORIES[0], MEMORIES[-1])
        return MEMORIES[misses.argmin(0)].clip(first - MEMORY_SLACK, first + MEMORY_SLACK)

    def _pooled(self, values: ndarray) -> ndarray:
        """`[..., d]` values, which on a lattice are replaced by their mean over the sites."""
        return 0 * values + values.mean(-1, keepdims=True) if self.lattice else values

    def _size_factor(self, z: ndarray) -> float:
        """Above 1 if the fit has swallowed some of the noise of the steps that it saw."""
        squares = np.mean(z**2, 1)
        held = squares[self._held]
        overfitted = held.mean() - squares.mean() > OVERFITTED * held.std() / len(held) ** 0.5
        variance = (held.mean() + squares.mean()) / 2 if overfitted else squares.mean()
        return float(np.sqrt(variance))

    def _sized(self) -> Noise:
        """White noise whose size follows the state or the parameters, where clearly likelier."""
        x, forcing, d = self.states, self.forcing, self.forcing.shape[1]
        base = np.sqrt(self._pooled(np.mean(forcing**2, 0))).clip(1e-300)
        plain, varying = [i for i in range(d) if i not in self.angles], np.zeros((d, 1 + len(x.T)))
        given = [j for j in range(d, len(x.T)) if np.ptp(x[:, j])]
        if self.lattice:
            sites = np.c_[x[:, :d].ravel(), x[:, d:].repeat(d, 0)]
            choices = _with_and_without([[0]] * bool(plain), [j - d + 1 for j in given])
            if (found := _size(sites, forcing.ravel(), choices)) is not None:
                base[:], varying[:, 0], varying[:, 1 + d :] = found[0], found[1], found[3:]
                varying[:, 1 : 1 + d] = found[2] * np.eye(d)
        else:
            others = [[j] for j in plain] + [plain] if plain and d <= SIZE_INPUTS_UP_TO else []
            for i in range(d):
                choices = _with_and_without(others or [[i]] * (i in plain), given)
                if (found := _size(x, forcing[:, i], choices)) is not None:
                    base[i], varying[i] = found[0], found[1:]
        return replace(Noise.white(base), varying=varying) if varying.any() else Noise.white(base)


def _with_and_without(choices: list[list[int]], given: list[int]) -> list[list[int]]:
    """The `choices` of columns, and each of them, or none, with the `given` columns too."""
    return choices + [own + given for own in [[], *choices] if given]


def error_shares(errors: ndarray, motion: ndarray, lattice: bool) -> ndarray:
    """Each coordinate's RMS error as a share of its motion, `[d]`.

    Args:
        errors: Of steps, `[..., d]`.
        motion: What steps add to the state, `[..., d]`.
        lattice: Whether the coordinates are pooled.
    """
    d = errors.shape[-1]
    squares = np.mean(errors.reshape(-1, d) ** 2, 0) / motion.reshape(-1, d).var(0)
    return np.sqrt(np.full(d, squares.mean()) if lattice else squares)


def _misfit(states: ndarray, forcing: ndarray, lattice: bool) -> float:
    """The correlation of the forcing with that at the nearest state from another time."""
    apart, z = 10 * correlation_steps(forcing), forcing / (forcing.std(0) + 1e-300)
    times = np.arange(len(states))
    if lattice and states.shape == forcing.shape:
        times = times.repeat(states.shape[1])
        states, z = windows(states, 2), z.reshape(-1, 1)
    rows = np.unique(np.linspace(0, len(states) - 1, MOST_POINTS).astype(int))
    points, z, times = states[rows] / states.std(0), z[rows], times[rows]
    near = KDTree(points).query(points, NEIGHBOURS, eps=1)[1]
    distant = abs(times[near] - times[:, None]) > min(apart, len(forcing) // 20)
    other, usable = near[np.arange(len(near)), distant.argmax(1)], distant.any(1)
    if not usable.any():
        return 0.0
    products = np.mean(z[usable] * z[other[usable]], 1) / np.mean(z[usable] ** 2)
    lower = products.mean() - 3 * products.std() / len(products) ** 0.5
    return float(np.clip(lower, 0, 0.99))


def _size(x: ndarray, forcing: ndarray, choices: list[list[int]]) -> ndarray | None:
    """`[a, c, *b]` of the likeliest variance a² + (c + b·x)², or None if a constant does as well.

    Args:
        x: `[n, d]`.
        forcing: `[n]`.
        choices: The sets of coordinates on which it may depend.
    """
    unit, middle, spread = np.sqrt(np.mean(forcing**2)), x.mean(0), x.std(0)
    squares, best, least = (forcing / unit) ** 2, None, 0.5 - SIZE_GAIN
    # Heavy tails make a chance gain larger.
    penalty = np.log(len(x)) / len(x) * max(squares.var() / 2, 1)

    def loss(theta: ndarray, inputs: ndarray) -> tuple[float, ndarray]:
        size = inputs @ theta[1:]
        variance = theta[0] ** 2 + size**2 + 1e-6
        pull = (1 - squares / variance) / variance / len(size)
        gradient = np.append(theta[0] * pull.sum(), (pull * size) @ inputs)
        return float(np.mean(np.log(variance) + squares / variance) / 2), gradient

    for columns in choices if unit else []:
        inputs = np.c_[np.ones(len(x)), (x - middle)[:, columns] / spread[columns]]
        for constant, slope in ((0.7, 0.01), (0.01, 0.5)):
            start = np.array([0.7, constant, *[slope] * len(columns)])
            found = minimize(loss, start, (inputs,), "L-BFGS-B", jac=True)
            if (score := found.fun + penalty * (1 + len(columns))) < least:
                slopes = np.zeros(x.shape[1])
                slopes[columns] = found.x[2:] / spread[columns]
                constants = [np.hypot(found.x[0], 1e-3), found.x[1] - slopes @ middle]
                best, least = unit * np.append(constants, slopes), score
    return best
