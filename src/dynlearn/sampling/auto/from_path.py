"""What a path of observed states shows: its pace, its symmetry and how much its past matters.

An observed step is no function that could be probed. So each question is put to a quick
regression of the step on some inputs, and is answered by its error on held-out steps.

A path is `[pieces, time, row]`. A row is the observed columns, any parameters, and then any time.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy import ndarray

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.config.unused import derivative_key
from dynlearn.dynamics.sampling import held_out, stacked
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.time_series.climate import correlation_steps, smooth_coordinates
from dynlearn.errors import UserError
from dynlearn.models import model_class
from dynlearn.progress import Progress
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.auto.structure import SMALLEST_RING
from dynlearn.systems.observed import Observed

MOST_ROWS, UNITS, QUADRATIC_UP_TO = 6000, 160, 12  # the size of one regression
RING_SLACK = 1.1  # a ring's shared regression may miss by this much more than a dense one
SHIFT_SLACK = 1.5  # a short path is not quite alike at every site, so a shift costs a little
SHIFT_LOSS = 0.1  # of the explained variance; where noise dominates, any fit is within the slack
LOCAL_SLACK = 3  # if windows miss by more than this, the ring is not local
WIDEST_RADIUS = 4
NEARLY = 1.05  # of the least error: as good as it, for a smaller model
DELAYS = (2, 3, 4, 6, 8, 12)
MOST_INPUTS = 64  # of a model with memory
MOSTLY_NOISE = 0.5  # of a step; under less, even a drift that has levelled off holds a rollout
SEMILINEAR_UP_TO = 32  # coordinates; with the features of angles, more could pass its limit
MEMORY_GAIN = 0.8  # memory must cut the error to this share; red noise stands for less
DETERMINED = 0.01  # an error below this share of a step's motion leaves nothing for noise
LONGEST_MOVE = 1.0  # spreads in one step, beyond which no field is seen in the steps
SOLVER_MOVE = 0.5  # spreads in one step of the solver
FEWEST_STEPS, MOST_STEPS = 1500, 2500  # of SOAP, which by then is within the samples' noise
LONGEST_SEGMENT = 8  # steps; the cost of training grows with it
SEGMENT_TIMES = 2  # correlation times, over which chaos does not yet drown a segment's errors
SEGMENT_ERROR = 0.25  # spreads; beyond it, the mean of noisy paths is no path without noise
BATCH, BATCH_SITES = 256, 1024
MOST_EXPONENTS = 8
LONG_RUN = 10  # the evaluation's, in lengths of a piece, so that it sees what the fit could not


def memory_steps(path: ndarray, space: Space) -> int:
    """The correlation time, in steps, that is usual among the pieces of a `path` in `space`."""
    moving = smooth_coordinates(np.delete(path, space.varied, -1), replace(space, parameters={}))
    return int(np.median([correlation_steps(piece) for piece in moving]))


def regression_error(inputs: ndarray, targets: ndarray) -> float:
    """The held-out RMS error of a ridge regression on fixed features, as a share of the targets'.

    Args:
        inputs: `[..., p]`, in the order of time.
        targets: `[..., q]`.
    """
    inputs, targets = (a.reshape(-1, a.shape[-1]) for a in (inputs, targets))
    rows = np.unique(np.linspace(0, len(inputs) - 1, MOST_ROWS).astype(int))
    x, y = ((a - a.mean(0)) / (a.std(0) + 1e-300) for a in (inputs[rows], targets[rows]))
    p, draw = x.shape[1], np.random.default_rng(0).standard_normal
    i, j = np.triu_indices(p if p <= QUADRATIC_UP_TO else 0)
    units = np.tanh(x @ draw((p, UNITS)) / math.sqrt(p) + draw(UNITS))
    features, test = np.c_[np.ones(len(x)), x, x[:, i] * x[:, j], 0.3 * units], held_out(len(x))
    known, unknown = features[~test], features[test]
    values, vectors = np.linalg.eigh(known.T @ known)
    pull, turned = vectors.T @ (known.T @ y[~test]), unknown @ vectors
    ridges = len(known) * np.logspace(-10, 0, 11)
    fits = (turned @ (pull / (values.clip(0) + ridge)[:, None]) for ridge in ridges)
    return min(float(np.sqrt(np.mean((fit - y[test]) ** 2))) for fit in fits)


def windows(states: ndarray, radius: int) -> ndarray:
    """Each site's neighbours on a ring, `[n * sites, 2 * radius + 1]`, of `[n, sites]` states."""
    sites = states.shape[1]
    index = (np.arange(sites)[:, None] + np.arange(-radius, radius + 1)) % sites
    return states[:, index].reshape(-1, index.shape[1])


@dataclass(frozen=True)
class Form:
    """The model that a path calls for."""

    error: float  # that the best regression leaves, as a share of a step's motion
    move: float  # the RMS length of a step, in spreads
    radius: int | None = None  # if the coordinates are equivalent sites of a ring
    delays: int | None = None  # steps in the state, if the past tells what the present does not


def _radius(rows: ndarray, steps: ndarray, dense: float, is_map: bool) -> tuple[int | None, float]:
    d = steps.shape[-1]
    x, given = np.hsplit(rows.reshape(-1, rows.shape[-1]), [d])
    steps, spread = steps.reshape(-1, d), x.std(0)
    if d < SMALLEST_RING or spread.max() > 2 * spread.min() or np.ptp(x.mean(0)) > spread.mean():
        return None, dense
    radii, targets = range(1, min(WIDEST_RADIUS, (d - 1) // 2) + 1), steps.reshape(-1, 1)
    at_sites = given.repeat(d, 0)
    errors = [regression_error(np.c_[windows(x, r), at_sites], targets) for r in radii]
    shared = min(errors)
    if shared > RING_SLACK * dense:
        # A step may reach beyond any window. On a ring, what was fitted holds one site on too.
        held = held_out(len(x))[:, None]
        turned, turned_steps = (np.where(held, np.roll(a, 1, 1), a) for a in (x, steps))
        shifted = regression_error(np.c_[turned, given], turned_steps)
        lost = shifted**2 - dense**2 > SHIFT_LOSS * (1 - dense**2)
        if lost or shifted > SHIFT_SLACK * dense or shared > LOCAL_SLACK * dense:
            return None, dense
    if not is_map:  # a step reaches farther than its field, which is seen at the step's middle
        middles = x + steps / 2
        errors = [regression_error(np.c_[windows(middles, r), at_sites], targets) for r in radii]
    return next(r for r in radii if errors[r - 1] <= NEARLY**2 * min(errors)), shared


def _delays(rows: ndarray, steps: ndarray, alone: float) -> tuple[int | None, float]:
    d, errors = steps.shape[-1], {1: alone}
    for k in DELAYS:
        if k * d > MOST_INPUTS or min(errors.values()) < DETERMINED:
            break
        pasts = stacked(rows[..., :d], k).reshape(len(rows), -1, k, d)
        differences = (np.diff(pasts, n, axis=2)[:, :, -1] for n in range(k))  # are less alike
        inputs = np.concatenate([*differences, rows[:, k - 1 :, d:]], -1)
        errors[k] = regression_error(inputs, steps[:, k - 1 :])
    k = next(k for k, error in errors.items() if MEMORY_GAIN * error <= min(errors.values()))
    return (k if k > 1 else None), errors[k]


def _centred(path: ndarray, space: Space) -> ndarray:
    """The observed columns `[n, d]` of all the pieces, with spreads that are true of angles too."""
    return space.centred(np.concatenate(path))[:, : space.dim]


def examine_path(path: ndarray, space: Space, whole_times: bool) -> Form:
    """Find the form of a `path` in `space`, which with `whole_times` is a map's."""
    path = path.reshape(-1, *path.shape[-2:])  # a single piece may come as it is
    rows, steps = path[:, :-1], space.difference(path[:, 1:], path[:, :-1])[..., : space.dim]
    move = float(np.sqrt(np.mean((steps / _centred(path, space).std(0)) ** 2)))
    move = math.inf if whole_times else move
    error = regression_error(smooth_coordinates(rows, space), steps)
    if space.circles:
        return Form(error, move)
    radius, error = _radius(rows, steps, error, move > LONGEST_MOVE)
    if radius is not None:
        return Form(error, move, radius)
    delays, error = _delays(rows, steps, error)
    return Form(error, move, None, delays)


def suited_model(form: Form, d: int, count: int, stochastic: bool = False) -> Config:
    """The keys of the model and its training.

    Args:
        form: What the path calls for.
        d: Its coordinates.
        count: Its steps.
        stochastic: Whether the simulator draws its own noise.
    """
    as_map = form.delays or form.move > LONGEST_MOVE
    values: Config = {
        "system.learn_as": "map" if as_map else "field",
        "system.substeps": 1 if as_map else math.ceil(form.move / SOLVER_MOVE),
        "system.lattice": form.radius is not None,
        "model.name": "mlp",
        "model.reason": f"no structure was found in its {d} observed coordinates",
    }
    if form.error > DETERMINED:
        # Samples that are mostly noise fix few weights, and further ones would fit that noise.
        information = count * d * max(form.error**-2 - 1, 0)
        width = int(np.clip(0.8 * information**0.25, max(6, d), max(48, 2 * d)))
        values |= {"model.width": width, "model.depth": 2, "optimizer.name": "soap"}
        steps = int(np.clip(100 * width, FEWEST_STEPS, MOST_STEPS))
        values |= {"trainer.max_steps": steps, "trainer.validate_every": steps // 5}
        # The held-out loss is mostly noise too, and would pick weights that have not yet settled.
        values["trainer.keep"] = "last"
    if stochastic and form.error > MOSTLY_NOISE and not form.delays and d <= SEMILINEAR_UP_TO:
        values["model.name"] = "semilinear"
        values["model.reason"] = "its noise can go beyond the samples, and linear terms pull back"
    if form.delays:
        values["model.reason"] = f"its last {form.delays} states tell what one alone does not"
    if form.radius is not None:
        values |= {"model.name": "stencil", "model.width": 24, "model.depth": 2}
        # One site more tells of the past, and so of the hidden variables.
        values["model.radius"] = min(form.radius + 1, (d - 1) // 2)
        values["model.reason"] = (
            f"one rule fits every site of a ring, and a site reaches {form.radius} each way"
        )
    return values


def segment_steps(form: Form, memory: int) -> int:
    """The steps in a training segment, for a path of this `form` and correlation time, `memory`.

    Hidden variables remember, so what one step leaves is not independent of the steps that follow.
    A fit to single steps then has a biased long run. Longer segments take in that delayed effect.
    """
    if form.delays or form.move > LONGEST_MOVE or form.error <= DETERMINED:
        return 1
    accurate = SEGMENT_ERROR / (form.error * form.move)
    return int(max(min(LONGEST_SEGMENT, SEGMENT_TIMES * memory, accurate), 1))


def spin_up(path: ndarray) -> int:
    """How many leading states of a `[n, d]` path are still on their way to the attractor."""
    later, least = path[len(path) // 2 :], max(len(path) // 100, 10)
    margin = 0.25 * np.ptp(later, axis=0)
    outside = ((path < later.min(0) - margin) | (path > later.max(0) + margin)).any(1)
    calm = np.convolve(outside, np.ones(least), "valid") == 0
    return int(calm.argmax()) + least


class Coordinates:
    """Reads a path whose state is a list of coordinates. `Fields` does the same for a grid.

    Args:
        system: Whose path it is.
        settings: The run's, with their `auto` keys open.
        path: From its start.
        first: The step at which it has reached the attractor.
        hidden: Some of the simulator's own states from then on, `[n, full]`.

    Attributes:
        delays: The steps that the model's state is to hold, if it needs a memory.
        samples: What else was found, for the run folder to keep.
        at_once: How many perturbed states are stepped together.
    """

    fewest_steps = 200  # with fewer, the held-out blocks are too short to choose anything by
    usual_steps, most_steps = 4000, 20_000  # of a path whose length is left open
    long_run = 2 * LONG_RUN  # with the transients of its members
    twin_share = 0.0  # of the steps, which follow a twin of the path, for its λ₁
    held_numbers = 10**10  # of each set of samples that is held in memory
    large = False  # one state may be a whole batch
    eta, perturbed_weight = 0.3, 1 / 3  # a quarter of the calls are then at perturbed states
    rounds = 0  # in which some of those are asked where a first model strays
    samples: ClassVar[dict[str, ndarray]] = {}

    @staticmethod
    def seen(
        system: Observed, settings: Settings, path: ndarray, first: int, progress: Progress
    ) -> tuple[Observed, ndarray]:
        """The `system` and its `path` in the model's view, if that had to wait for the path."""
        return system, path

    def __init__(
        self, system: Observed, settings: Settings, path: ndarray, first: int, hidden: ndarray
    ) -> None:
        _require_motion(path[:, first:], system.plain)
        form = examine_path(path[:, first:], system.plain, system.whole_times)
        dense = "model.name" in settings.automatic or settings.model.name == "mlp"
        plain = system.baseline is None and not derivative_key(settings)  # a past has no Jacobian
        found = form.delays if dense and plain else None
        self.delays = found if "system.delays" in settings.automatic else settings.system.delays
        form = replace(form, delays=self.delays, radius=None if self.delays else form.radius)
        if model_class(settings.model.name).noisy_map:
            form = replace(form, move=math.inf, radius=None)
        if system.baseline is not None:  # its correction is a map of its result alone
            exact = not (system.hides or system.stochastic)
            form = replace(form, move=math.inf, error=form.error * (not exact))
        self.system, self.form, self.first = system, form, first
        self.at_once = 64 if system.full.is_map or system.simulator is None else 1

    @staticmethod
    def probing_calls(system: Observed) -> int:
        """The calls that reading a `system`'s path takes."""
        return 0

    @staticmethod
    def require_memory(system: Observed, settings: Settings, mapped: float) -> None:
        """Refuse a `system` that is too large to train on, beside a path of `mapped` bytes."""

    @staticmethod
    def outline(piece: ndarray, space: Space) -> ndarray:
        """The few numbers `[time, k]` that show when a `[time, row]` piece has settled."""
        return piece[:, : space.dim]

    def suited_settings(self, path: ndarray, calibration: Calibration) -> Config:
        """The keys of the model, its training and its evaluation, for the whole `path`."""
        system, space, dt = self.system, self.system.plain, self.system.dt or 1
        values = suited_model(self.form, space.dim, path[..., 0].size, system.stochastic)
        chosen, path = calibration.with_values(values), path[:, self.first :]
        lattice, length = chosen.settings.system.lattice or chosen.model.local, len(path[0])
        states, memory = _centred(path, space), memory_steps(path, space)
        self.scale = np.full(space.dim, states.std()) if lattice else states.std(0)
        rates = space.difference(path[:, 1:], path[:, :-1])[..., : space.dim] / self.scale / dt
        # A simulator's own noise is new at each step, and biases no fit to single ones.
        single = system.stochastic or system.baseline is not None
        delays, members = self.delays or 1, chosen.settings.evaluation.members
        return values | {
            "m": 1 if single else segment_steps(self.form, memory),
            "system.lattice": lattice,
            "system.scale": np.tile(self.scale, delays).tolist(),
            "system.time_scale": float(np.mean(rates**2) ** -0.5),
            "data.duration": length * dt,
            "data.batch_size": max(BATCH_SITES // space.dim, 8) if chosen.model.local else BATCH,
            "evaluation.transient": min(max(20 * memory, 100), length // 8) * dt,
            "evaluation.duration": LONG_RUN * length // members * dt,
            "evaluation.exponents": min(space.dim * delays, MOST_EXPONENTS if delays == 1 else 2),
        }

    def perturbed(self, x: ndarray, eta: float, draw: np.random.Generator) -> ndarray:
        """Observed states `x`, `[n, d]`, moved by `eta` spreads. It follows `suited_settings`."""
        return x + eta * self.scale * draw.standard_normal(x.shape)

    def directions(self, count: int, draw: np.random.Generator) -> ndarray:
        """`[count, d]` random moves of a spread, along which Jacobians are matched."""
        return self.scale * draw.choice([-1, 1], (count, len(self.scale)))

    def usable(self, pairs: ndarray, eta: float) -> ndarray:
        """Which steps `[n, 2, row]` from such states have stayed in the simulator's domain."""
        return np.isfinite(pairs).all((1, 2))


def _require_motion(path: ndarray, space: Space) -> None:
    later = path[:, len(path[0]) // 2 :, : space.dim]
    if (still := (np.ptp(later, axis=1) <= 1e-9 * abs(later).max(1)).all(0)).any():
        raise UserError(
            f"{space.names[still.argmax()]} stays at {later[0, -1, still.argmax()]:.6g} along the "
            "simulator's path, so there is nothing to learn of it. List only the others in "
            "system.observe, or start from another system.u0."
        )
