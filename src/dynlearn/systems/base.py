"""A reference system: its dynamics, and all that is particular to it."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import Kernel
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.composite import Hybrid
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import Formula
from dynlearn.dynamics.space import TURN, Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.systems.simulators.counted import CountedField
from dynlearn.systems.simulators.states import Layout
from dynlearn.systems.view import View


@dataclass(frozen=True)
class PublishedLimits:
    """What counts as a failed rollout of this `duration`, where a paper has said so."""

    duration: float
    max_abs: float
    min_std: float  # of the lobe coordinate
    lobe_fraction: float
    lambda1: float


@dataclass(frozen=True)
class CaptureProtocol:
    """Displace states whose `coordinate` is `below` a level further down that coordinate."""

    coordinate: int
    below: float
    displacements: tuple[float, ...]
    localised_radius: float
    support_distance: float


class System(Dynamics):
    """A reference system: the field `known + target`, of which a model learns `target`.

    A subclass gives its fields to this constructor and defines `initial_states`. A run never
    changes a system: what calibration finds out goes into a `Problem`.

    Args:
        target: The part that is learned. It reads and drives the first `size` coordinates.
        dim: The number of coordinates.
        known: The part that a model keeps as it is, or None.
        size: By default `dim`.
        whole: `known + target`, where there is a quicker way to evaluate the sum.
        space: What the coordinates mean; by default nothing more.
    """

    # Parameters that the learned part does not depend on: a stored model may run at other values.
    known_parameters: ClassVar[tuple[str, ...]] = ()
    lobe_coordinate: int | None = None  # its sign tells which lobe a state is on
    limits: PublishedLimits | None = None
    capture: CaptureProtocol | None = None
    has_field = True  # or else it has trajectories alone, and cannot be asked
    reproducible = True  # its parameters determine it, so its rollouts may be cached
    calibrated = False  # its integrator has been fitted to its attractor
    user_defined = False  # it calls the user's code
    along_path = False  # it is learned from steps along its paths, and gives no derivatives
    reduces = False  # a model sees the coefficients of its leading modes
    hides = False  # its simulator has variables that a model does not see
    stochastic = False  # its simulator draws its own noise
    steps = False  # its simulator returns the next state
    whole_times = False  # it is a discrete map, whose time counts iterations

    def __init__(
        self,
        target: Field,
        dim: int,
        known: Field | None = None,
        size: int | None = None,
        whole: Field | None = None,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        self.space = space or Space.of(dim, size)
        self.dim, self.target, self.known = dim, target, known
        self.whole = whole or Hybrid(known, target, self.space.full, self.space.read)
        self.solver = self.whole.solver
        self.simulator: CountedField | None = None  # the user's code, whose calls are counted
        self.baseline: System | None = None  # the user's cheap step, which a model corrects

    @property
    def recorded(self) -> bool:
        """Whether it has trajectories alone, and no simulator to call."""
        return not self.has_field

    @cached_property
    def view(self) -> View:
        """What a model sees of the states that the system's own code takes: by default all."""
        return View(getattr(self, "layout", None) or Layout(self.space.shape, np.dtype(float)))

    @classmethod
    def for_stored_model(cls, parameters: Mapping[str, Any], dim: int, known: Any) -> "System":
        """As much of the system as a stored model needs, made without any code of the user's."""
        from dynlearn.systems.registry import build

        return build(cls, dict(parameters))

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """Full float64 states from which the attractor is reached."""
        raise NotImplementedError

    def surrogate(self, learned: Field) -> Surrogate:
        """This system with `learned` in the place of `target`."""
        return Surrogate(self.known, learned, self.space)

    def with_delays(self, delays: int | None) -> "System":
        """The system whose state is its last `delays` rows, where one is not enough."""
        raise UserError(
            f"system.delays={delays} is for a state that is seen in part. Leave it out."
        )

    def start_as_plain(self) -> Any:
        """The user's start state as YAML can hold it, if there is one."""
        return None

    def turned(self, state: np.ndarray, coordinates: list[int], by: float = TURN) -> np.ndarray:
        """Whether the value at a `[full]` state changes as each of these coordinates is turned."""
        return np.ones(len(coordinates), bool)

    def cost(self) -> dict[str, int]:
        """Calls spent so far, for a system whose calls are counted."""
        return {} if self.simulator is None else self.simulator.call_count.counts()

    def unrecorded(self) -> AbstractContextManager[None]:
        """The context of a long run, whose single samples are too many to store."""
        return nullcontext() if self.simulator is None else self.simulator.unrecorded()

    def excused(self, states: np.ndarray) -> np.ndarray:
        """Which `[n, full]` states rounding has led where the true system may end up too."""
        return np.zeros(len(states), bool)

    def last_error(self) -> str:
        """For the end of a message: what the user's code last raised, if anything."""
        return "" if self.simulator is None else self.simulator.call_count.explanation()

    def forward(self, u: Tensor) -> Tensor:
        return self.whole.forward(u)

    def at(self, u: np.ndarray) -> np.ndarray:
        return self.whole.at(u)

    def jvp(self, z: Tensor) -> Tensor:
        return self.whole.jvp(z)

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        return self.whole.actions(u, w)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        return self.whole.derivatives(u, order)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        return self.whole.kernel(dtype)

    def formula(self) -> Formula | None:
        return self.whole.formula()

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        return self.whole.stiff_split()

    def project(self, w: Tensor) -> Tensor:
        return self.whole.project(w)


class Absent(Field):
    """Stands where there is no reference to call."""

    def forward(self, u: Tensor) -> Tensor:
        raise UserError("system=data has trajectories alone, and no field to call.")


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise UserError(f"system.{name}={value}: use a whole number, {least} or more.")
