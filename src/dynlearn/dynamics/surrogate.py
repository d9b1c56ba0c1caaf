"""A system with a learned part."""

from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.composite import Hybrid
from dynlearn.dynamics.driven import Driven
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.modes import MODES, Modes
from dynlearn.dynamics.noise import Noise
from dynlearn.dynamics.space import Space

CLOSURE = "closure/"  # begins the names of the stored tensors that are no weights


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

    def driven(self) -> Dynamics:
        return self if self.noise is None else Driven(self, self.noise)

    def tensors(self) -> dict[str, Tensor]:
        """All that a run folder stores of it: the weights, and any noise, pasts and modes."""
        own = {} if self.noise is None else self.noise.tensors()
        own |= {} if self.pasts is None else {"pasts": self.pasts}
        own |= {} if self.state_error is None else {"state_error": self.state_error}
        modes = {} if self.modes is None else self.modes.tensors()
        return self.learned.tensors() | {CLOSURE + key: x for key, x in own.items()} | modes

    def load_tensors(self, tensors: dict[str, Tensor], delays: int = 1) -> None:
        """Take back what `tensors` gave. Raises a `RuntimeError` if they are another model's.

        Args:
            tensors: By name.
            delays: How many steps its state holds.
        """
        own = {k.removeprefix(CLOSURE): x for k, x in tensors.items() if k.startswith(CLOSURE)}
        weights = {k: x for k, x in tensors.items() if not k.startswith((CLOSURE, MODES))}
        self.learned.load_tensors(weights)
        pasts, d = own.pop("pasts", None), self.dim // delays
        if pasts is not None and (pasts.shape[1:] != (delays, d) or len(pasts) < 2):
            raise RuntimeError("the pasts are another model's")
        self.state_error = own.pop("state_error", None)
        noise = Noise.of_tensors(own, d, len(self.space.parameters)) if own else None
        self.pasts, self.noise = pasts, noise
        self.modes = Modes.among(tensors) if any(k.startswith(MODES) for k in tensors) else None
        if self.modes is not None and self.modes.count != d:
            raise RuntimeError("the modes are another model's")
