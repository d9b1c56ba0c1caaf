"""A reference system: its dynamics, and all that is particular to it."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.composite import Hybrid
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.fields import Field
from dynlearn.numerics.formula import Formula
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.jit import Kernel
from dynlearn.numerics.space import Space
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.simulators.black_box import BlackBox
from dynlearn.simulators.counted import CountedField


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


def _of_the_space(fact: str, kind: Any = lambda x: x) -> Any:
    def assign(system: "System", value: Any) -> None:
        change: Any = {fact: tuple(value) if kind is list else value}
        system.space = replace(system.space, **change)

    return property(lambda system: kind(getattr(system.space, fact)), assign)


class System(Dynamics):
    """The field `known + target`, where a model learns `target`.

    `target` reads and drives the first `size` coordinates.
    """

    # Parameters that the learned part does not depend on: a stored model may run at other values.
    known_parameters: ClassVar[tuple[str, ...]] = ()
    lobe_coordinate: int | None = None  # its sign tells which lobe a state is on
    limits: PublishedLimits | None = None
    capture: CaptureProtocol | None = None
    has_field = True  # or else it has trajectories alone, and cannot be asked
    reproducible = True  # its parameters determine it, so its rollouts may be cached
    calibrated = False  # its integrator has been fitted to its attractor
    wraps = False  # its steps jump by whole turns, to keep the angles in a range
    # A subclass may also set these as attributes of its own.
    names, size = _of_the_space("names", list), _of_the_space("compared")
    lattice, basis = _of_the_space("lattice"), _of_the_space("basis")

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
        self.space = space or Space.of(dim, size, lattice=type(self).lattice is True)
        self.dim, self.target, self.known = dim, target, known
        self.whole = whole or Hybrid(known, target, self.space.full, self.space.read)
        self.solver = self.whole.solver
        self.simulator: CountedField | None = None  # the user's code, whose calls are counted

    @property
    def recorded(self) -> bool:
        return not self.has_field

    @classmethod
    def for_stored_model(cls, parameters: Mapping[str, Any], dim: int, known: Any) -> "System":
        """As much of the system as a stored model needs, made without any code of the user's."""
        from dynlearn.systems import build

        return build(cls, dict(parameters))

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """Full float64 states from which the attractor is reached."""
        raise NotImplementedError

    def surrogate(self, learned: Field) -> Surrogate:
        """This system with `learned` in the place of `target`."""
        return Surrogate(self.known, learned, self.space)

    def steps_by(self, integrator: Integrator) -> None:
        """Make this its own way to advance. An implicit solver's steps are what is learned."""
        self.integrator, self.calibrated = integrator, True
        self.stepped |= integrator.solver == "lsoda"
        if isinstance(self.simulator, BlackBox):
            self.simulator.simulator.solves_here = integrator.solver == "lsoda"

    def cost(self) -> dict[str, int]:
        """Calls spent so far, for a system whose calls are counted."""
        return {} if self.simulator is None else self.simulator.call_count.counts()

    @property
    def calls_left(self) -> float:
        return math.inf if self.simulator is None else self.simulator.call_count.left

    @property
    def calls_asked(self) -> int:
        """Those that were made or reused, which is the same whatever a store holds."""
        return 0 if self.simulator is None else self.simulator.call_count.asked

    @property
    def called_elsewhere(self) -> bool:
        return isinstance(self.simulator, BlackBox) and self.simulator.simulator.pool is not None

    def unrecorded(self) -> AbstractContextManager[None]:
        """For a long run, whose single answers are too many to store."""
        box = self.simulator
        return box.simulator.unrecorded() if isinstance(box, BlackBox) else nullcontext()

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
