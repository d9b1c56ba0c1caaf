"""What a path of observed states shows: its pace, its symmetry and how much its past matters.

An observed step is no function that could be probed. So each question is put to a quick
regression of the step on some inputs, and is answered by its error on held-out steps.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dynlearn.calibration.structure import SMALLEST_RING
from dynlearn.config.tree import Config
from dynlearn.diagnostics.climate import correlation_steps, smooth_coordinates
from dynlearn.numerics.sampling import stacked
from dynlearn.numerics.space import Space

BLOCKS, HELD_OUT = 48, 6  # a path is cut into so many blocks, of which every sixth is held out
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


def held_out(count: int) -> ndarray:
    """Which of `count` successive steps are held out. Blocks keep neighbours from leaking."""
    return np.arange(count) * BLOCKS // count % HELD_OUT == HELD_OUT // 2


def regression_error(inputs: ndarray, targets: ndarray) -> float:
    """The held-out RMS error of a ridge regression on fixed features, as a share of the targets'.

    Args:
        inputs: `[n, p]`, in the order of time.
        targets: `[n, q]`.
    """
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


def _radius(x: ndarray, steps: ndarray, dense: float, is_map: bool) -> tuple[int | None, float]:
    d, spread = x.shape[1], x.std(0)
    if d < SMALLEST_RING or spread.max() > 2 * spread.min() or np.ptp(x.mean(0)) > spread.mean():
        return None, dense
    radii, targets = range(1, min(WIDEST_RADIUS, (d - 1) // 2) + 1), steps.reshape(-1, 1)
    errors = [regression_error(windows(x, r), targets) for r in radii]
    shared = min(errors)
    if shared > RING_SLACK * dense:
        # A step may reach beyond any window. On a ring, what was fitted holds one site on too.
        held = held_out(len(x))[:, None]
        shifted = regression_error(*(np.where(held, np.roll(a, 1, 1), a) for a in (x, steps)))
        lost = shifted**2 - dense**2 > SHIFT_LOSS * (1 - dense**2)
        if lost or shifted > SHIFT_SLACK * dense or shared > LOCAL_SLACK * dense:
            return None, dense
    if not is_map:  # a step reaches farther than its field, which is seen at the step's middle
        errors = [regression_error(windows(x + steps / 2, r), targets) for r in radii]
    return next(r for r in radii if errors[r - 1] <= NEARLY**2 * min(errors)), shared


def _delays(x: ndarray, steps: ndarray, alone: float) -> tuple[int | None, float]:
    errors = {1: alone}
    for k in DELAYS:
        if k * x.shape[1] > MOST_INPUTS or min(errors.values()) < DETERMINED:
            break
        rows = stacked(x, k).reshape(-1, k, x.shape[1])
        differences = (np.diff(rows, n, axis=1)[:, -1] for n in range(k))  # are less alike
        errors[k] = regression_error(np.hstack(list(differences)), steps[k - 1 :])
    k = next(k for k, error in errors.items() if MEMORY_GAIN * error <= min(errors.values()))
    return (k if k > 1 else None), errors[k]


def examine_path(path: ndarray, space: Space, whole_times: bool) -> Form:
    """Find the form of a `[n, full]` path in `space`, which with `whole_times` is a map's."""
    d = space.dim
    x, steps = path[:-1], space.difference(path[1:], path[:-1])[:, :d]
    move = float(np.sqrt(np.mean((steps / space.centred(path)[:, :d].std(0)) ** 2)))
    move = math.inf if whole_times else move
    error = regression_error(smooth_coordinates(x, space), steps)
    if space.circles:
        return Form(error, move)
    radius, error = _radius(x, steps, error, move > LONGEST_MOVE)
    if radius is not None:
        return Form(error, move, radius)
    delays, error = _delays(x, steps, error)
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
        "system.delays": form.delays,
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


def segment_steps(form: Form, path: ndarray) -> int:
    """The steps in a training segment, for a `[n, d]` path of this `form`.

    Hidden variables remember, so what one step leaves is not independent of the steps that follow.
    A fit to single steps then has a biased long run. Longer segments take in that delayed effect.
    """
    if form.delays or form.move > LONGEST_MOVE or form.error <= DETERMINED:
        return 1
    accurate = SEGMENT_ERROR / (form.error * form.move)
    return int(max(min(LONGEST_SEGMENT, SEGMENT_TIMES * correlation_steps(path), accurate), 1))


def spin_up(path: ndarray) -> int:
    """How many leading states of a `[n, d]` path are still on their way to the attractor."""
    later, least = path[len(path) // 2 :], max(len(path) // 100, 10)
    margin = 0.25 * np.ptp(later, axis=0)
    outside = ((path < later.min(0) - margin) | (path > later.max(0) + margin)).any(1)
    calm = np.convolve(outside, np.ones(least), "valid") == 0
    return int(calm.argmax()) + least
