"""A system with a learned part."""

from dynlearn.numerics.composite import Hybrid
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.fields import Field
from dynlearn.numerics.space import Space


class Surrogate(Dynamics, Hybrid):
    """A trained or untrained model of a system: its known part plus a learned one.

    Args:
        known: The part of the field that is not learned, or None.
        part: The learned part, which reads the first `space.read` coordinates.
        space: The system's.
    """

    def __init__(self, known: Field | None, part: Field, space: Space) -> None:
        super().__init__(known, part, space.full, space.read)
        self.space, self.dim = space, space.dim

    @property
    def target(self) -> Field:  # type: ignore[override]
        return self.part
