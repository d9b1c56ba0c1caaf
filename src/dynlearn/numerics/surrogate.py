"""A system with a learned part."""

from dynlearn.numerics.composite import Hybrid
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.fields import Field
from dynlearn.numerics.space import Space


class Surrogate(Dynamics, Hybrid):
    """A system with a learned part in the place of its unknown one."""

    def __init__(self, known: Field | None, part: Field, space: Space) -> None:
        super().__init__(known, part, space.full, space.read)
        self.space, self.dim = space, space.dim
