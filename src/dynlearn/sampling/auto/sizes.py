"""The settings that follow from the size of the state and the kind of model, with no call."""

from dynlearn.config.checks import PLACEHOLDERS
from dynlearn.config.tree import Config
from dynlearn.dynamics.space import Space
from dynlearn.models import Model
from dynlearn.sampling.auto.scales import WIDEST_ETA
from dynlearn.systems.problem import Problem

FULL_JACOBIAN_UP_TO = 8  # dimensions; beyond it two Jacobian actions are the better buy
SMALL_UP_TO = 10  # inputs; with more, one wide layer beats several narrow ones
WHOLE_SPECTRUM_UP_TO = 40  # dimensions; the QR method's cost goes with the square


def usual_exponents(problem: Problem) -> int:
    """How many Lyapunov exponents of this `problem` are computed by default."""
    return problem.space.dim if problem.space.dim <= WHOLE_SPECTRUM_UP_TO else 20


def batch_size(space: Space, model: type[Model]) -> int:
    """Segments in a batch. A local `model` learns from each site of `space`, and needs fewer."""
    return max(model.batch_sites // space.compared, 8) if model.local else 256


def network_size(space: Space, precise: bool) -> Config:
    """A dense network's size in this `space`. If `precise`, small enough for Gauss–Newton."""
    inputs = space.read + len(space.circles)
    if inputs > SMALL_UP_TO + 6 * bool(space.angles):
        return {"model.width": min(max(8 * inputs, 128), 512), "model.depth": 1}
    if not precise:
        return {"model.width": 48, "model.depth": 3}
    return {"model.width": 24 if inputs <= 4 else 28 if inputs <= 8 else 32, "model.depth": 2}


def one_layer_width(space: Space, width: int, kinks: int = 0) -> int:
    """Of one hidden layer with as many weights as two of this `width` have.

    Its inputs are those of the `space`, and one for each of so many `kinks`.
    """
    inputs = space.read + len(space.circles) + kinks
    return width + width * (width + 1) // (inputs + space.compared + 1)


def first_estimates(problem: Problem, model: type[Model], precise: bool) -> Config:
    """The values with which the calibration of a `problem` for a `model` starts.

    `precise` says that the samples are a fixed set, which Gauss–Newton can fit.
    """
    return network_size(problem.space, precise) | {
        "m": 1,
        "method.directions": None if problem.space.compared <= FULL_JACOBIAN_UP_TO else 2,
        "method.eta": WIDEST_ETA,
        "method.alpha_mcjac": 1,
        "evaluation.exponents": usual_exponents(problem),
        "evaluation.members": PLACEHOLDERS["evaluation.members"],
        "evaluation.heldout": 2000,
        "data.pool": 32_768,
        "data.calls": None,
        "data.batch_size": batch_size(problem.space, model),
        "system.derivatives": "given",
        "system.lattice": model.local,
        "model.keeps_mean": False,
        "model.input_scale": 2,
        "model.radius": 2,
        "model.filters": 1,
        "model.walls": None,
        "model.kinks": None,
        "model.forcing": False,
        "system.grid": problem.space.grid and problem.space.grid.kinds,
        "model.reason": None,
        "trainer.keep": PLACEHOLDERS["trainer.keep"],
    }
