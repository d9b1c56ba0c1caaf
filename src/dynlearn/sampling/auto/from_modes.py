"""What a path shows of a large state's leading modes, and the model of their coefficients."""

import math

import numpy as np
from numpy import ndarray

from dynlearn.config.schema import Settings
from dynlearn.config.sizes import usable_memory
from dynlearn.config.tree import Config
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto.from_path import LONGEST_MOVE, SOLVER_MOVE, Coordinates, Form
from dynlearn.sampling.auto.state import Calibration
from dynlearn.systems.observed import Observed
from dynlearn.systems.reduction import describe_modes, find_modes

STEPS_A_MODE = 36  # of the path. With fewer, and as many beside it, a model's step is too rough
PRODUCTS_A_MODE, FEWEST_PRODUCTS = 5, 32
TRAINING_STEPS, BATCH = 3000, 192
USUAL_MODES = 28  # with more, each step of training is dearer, and there are fewer
PRODUCT_BYTES = 400  # of one product of one sample, through the stages of a step and back
OUTLINE = 32  # numbers of a state that show when it has settled
BLOWN_UP = 10  # times the path's usual step: such a one has left the simulator's domain


def product_count(modes: int) -> int:
    """The width of `model=products` for so many `modes`."""
    return max(PRODUCTS_A_MODE * modes, FEWEST_PRODUCTS)


class Coefficients(Coordinates):
    """Reads a path whose state is to be reduced. Its members are those of `Coordinates`."""

    usual_steps = most_steps = 6000
    long_run = 2
    # Perturbations must be wide. At a third of this, every rollout of a trial blew up.
    eta, perturbed_weight, rounds = 0.5, 1.0, 2

    @staticmethod
    def seen(
        system: Observed, settings: Settings, path: ndarray, first: int, progress: Progress
    ) -> tuple[Observed, ndarray]:
        if system.modes is not None:  # those of a model that is judged
            return system, path
        section, settled, d = settings.system, path[:, first:], system.columns
        count = None if "system.reduce" in settings.automatic else section.reduce
        most = max(settled[..., 0].size // STEPS_A_MODE, 1)
        layout, runs = system.view.layout, list(settled)
        weights, nodes = system.mesh
        modes, found = find_modes(runs, layout, count, weights, nodes, most, progress)
        tell(progress, describe_modes(modes))
        extras = settled[..., d:] if settled.shape[2] > d else np.empty((*settled.shape[:2], 0))
        rows = np.concatenate([np.array(found), extras], 2)
        # The steps on the way to the attractor are never read again.
        return system.reduced_to(modes), np.pad(rows, ((0, 0), (first, 0), (0, 0)), "edge")

    def __init__(
        self, system: Observed, settings: Settings, path: ndarray, first: int, hidden: ndarray
    ) -> None:
        coefficients = path[:, first:, : system.columns]
        self.motion = math.sqrt(np.square(np.diff(coefficients, axis=1)).sum(2).mean())
        spread = math.sqrt(coefficients.var((0, 1)).sum())
        self.system, self.first = system, first
        self.delays = None if "system.delays" in settings.automatic else settings.system.delays
        as_map = system.whole_times or model_class(settings.model.name).noisy_map
        move = math.inf if as_map else self.motion / spread
        self.form = Form(1.0, move, delays=self.delays)
        batched = system.full.is_map or system.simulator is None
        self.at_once = int(np.clip(4_000_000 // system.full.dim, 1, 64)) if batched else 1

    @staticmethod
    def require_memory(system: Observed, settings: Settings, mapped: float) -> None:
        width = 0 if "model.width" in settings.automatic else settings.model.width
        if (needed := PRODUCT_BYTES * BATCH * width) > usable_memory():
            raise UserError(
                f"model.width={width}: a batch would take about {needed / 1e9:,.0f} GB, and this "
                f"machine has {usable_memory() / 1e9:,.0f}. Lower it."
            )

    @staticmethod
    def outline(piece: ndarray, space: Space) -> ndarray:
        return piece[:, np.linspace(0, space.dim - 1, OUTLINE).astype(int)]

    def suited_settings(self, path: ndarray, calibration: Calibration) -> Config:
        count, length = self.system.columns, path.shape[1] - self.first
        values = super().suited_settings(path, calibration)
        values["evaluation.duration"] = self.long_run * length * (self.system.dt or 1)
        if self.delays:
            return values
        as_map = self.form.move > LONGEST_MOVE
        steps = int(TRAINING_STEPS * min(USUAL_MODES / count, 1) ** 1.5)
        return values | {
            "m": 1,
            "model.name": "products",
            "model.reason": f"its state is the coefficients of {count} modes",
            "model.width": product_count(count),
            "model.depth": 1,
            "model.input_scale": 1,
            "system.learn_as": "map" if as_map else "field",
            "system.substeps": 1 if as_map else math.ceil(self.form.move / SOLVER_MOVE),
            "optimizer.name": "soap",
            "trainer.max_steps": steps,
            "trainer.validate_every": steps // 10,
            "trainer.keep": "last",
            "data.batch_size": BATCH,
            "evaluation.exponents": min(count, 4),
        }

    def usable(self, pairs: ndarray, eta: float) -> ndarray:
        moves = np.linalg.norm(np.diff(pairs[..., : self.system.columns], axis=1)[:, 0], axis=1)
        return moves < BLOWN_UP * max(self.motion, eta * np.linalg.norm(self.scale))
