"""The problem: a system, and all that calibration has found out about it."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from dynlearn.dynamics.composite import Difference
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stepping import MapStepping, Stepping
from dynlearn.systems.base import System
from dynlearn.systems.simulators.counted import DOUBLE, CountedField


@dataclass(frozen=True)
class Problem:
    """What is to be learned. It never changes: each stage of calibration returns a new one.

    Args:
        system: The system as it was given, which knows its start states.
        space: What the coordinates mean.
        simulator: The user's code, whose calls are counted; None for a built-in system or data.
        known: The part of the field that is not learned, or None.
        stepping: Whether the field or the step is learned.
        integrator: What advances the reference by default.
    """

    system: System
    space: Space
    simulator: CountedField | None
    known: Field | None
    stepping: Stepping
    integrator: Integrator | None

    @classmethod
    def of(cls, system: System) -> "Problem":
        """The problem of learning `system`, before anything has been found out."""
        parts = (system.space, system.simulator, system.known, system.stepping, system.integrator)
        return cls(system, *parts)

    @cached_property
    def reference(self) -> System:
        """The true dynamics, in this problem's space and with its stepping."""
        system, reference = self.system, copy.copy(self.system)
        reference._modules = dict(system._modules)
        reference.space, reference.stepping = self.space, self.stepping
        reference.integrator, reference.known = self.integrator, self.known
        reference.calibrated |= self.integrator is not system.integrator
        if self.simulator is not None and self.simulator is not system.simulator:
            reference.simulator = reference.whole = self.simulator
        if self.known is None and (system.known is not None or self.simulator is not None):
            reference.target = reference.whole
        elif self.known is not None and self.simulator is not None:
            reference.target = Difference(reference.whole, self.known)
        return reference

    def with_scale(self, scale: Tensor) -> "Problem":
        """With finite differences that suit these spreads, `[full]`."""
        simulator = self.simulator
        return replace(self, simulator=simulator and simulator.tuned(scale, simulator.serial))

    def by_differences(self) -> "Problem":
        """With the simulator's own derivatives set aside."""
        simulator = copy.copy(self.simulator)
        if simulator is not None:
            simulator.trusted = False
        return replace(self, simulator=simulator)

    def advanced_by(self, integrator: Integrator, stepping: Stepping | None = None) -> "Problem":
        """With another `integrator` and `stepping`. An implicit solver's steps are learned."""
        simulator = self.simulator and self.simulator.tuned(
            self.simulator.scale, integrator.implicit
        )
        stepping = MapStepping() if integrator.implicit else stepping or self.stepping
        return replace(self, simulator=simulator, integrator=integrator, stepping=stepping)

    @property
    def is_map(self) -> bool:
        """Whether the simulator itself gives steps, and has no du/dt."""
        return self.integrator is not None and self.integrator.is_map

    @property
    def solves_steps(self) -> bool:
        """Whether a sample is a solver's step, and so takes many calls."""
        return self.stepping.discrete and not self.is_map

    @property
    def in_double_precision(self) -> bool:
        """Whether the simulator rounds no more than float64 does."""
        return self.simulator is None or self.simulator.rounding == DOUBLE

    @property
    def max_calls(self) -> float:
        """The cap on the simulator's calls; infinite if there is none."""
        return self.simulator and self.simulator.call_count.max_calls or math.inf

    @property
    def calls_left(self) -> float:
        """How many calls the cap still allows."""
        return math.inf if self.simulator is None else self.simulator.call_count.left

    @property
    def calls_asked(self) -> int:
        """The calls that were made or reused, which is the same whatever a store holds."""
        return 0 if self.simulator is None else self.simulator.call_count.asked
