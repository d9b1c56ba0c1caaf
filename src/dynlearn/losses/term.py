"""The abstract `LossTerm`, and the batch that it is given."""

import inspect
import zlib
from abc import ABC
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dynlearn.dynamics.sampling import generator_for

# One row a segment. "nominal" and "perturbed" hold reference states [rows, m + 1, d]; keys such
# as "perturbed/jacobian" hold the reference's derivatives there, or at "perturbed/states"
# if there are those. "dropped" marks replaced rows.
# "symmetry" is a signed order of the coordinates, under which a correction is to see its samples.
Batch = dict[str, Tensor]
# The seed, the step and the rank of a training step. It is empty for held-out samples.
Draw = tuple[int, ...]

BRANCHES, ORDERS = ("nominal", "perturbed"), (0, 1, 2)


class Residual(NamedTuple):
    """One term before it is squared. An optimiser may square it, or solve for it."""

    errors: Tensor  # [segments, ...]
    elements: int  # that the mean is over, which may include the zeros outside a band

    def loss(self) -> Tensor:
        return self.errors.square().sum() / self.elements


class TermBatch(Batch):
    """A batch as one term gets it: its tensors by their keys, and two further things.

    Args:
        batch: The tensors.
        mismatch: `mismatch(branch, order)` gives the model's errors in the states (order 0), the
            Jacobians or the Hessians, in the units of the loss. They are computed once for all.
        name: The term's, which keeps its random numbers apart from those of other terms.
        draw: Which step this is.
    """

    def __init__(
        self, batch: Batch, mismatch: Callable[[str, int], Residual], name: str, draw: Draw
    ) -> None:
        super().__init__(batch)
        self.mismatch, self.name, self.draw = mismatch, name, draw

    @cached_property
    def generator(self) -> torch.Generator:
        """Randomness on the CPU that depends on the seed, the step and the rank alone."""
        return generator_for(*self.draw, zlib.crc32(self.name.encode()))


class LossTerm(ABC):  # noqa: B024 (a subclass chooses which of two methods to write)
    """One term of the training loss.

    A subclass is a dataclass with either `loss` or `residual`. `LOSSES["mine"] = Mine` then lets
    `+method.terms.mine.weight=0.1` add it, and each field becomes a key beside that weight.
    Gauss–Newton can take a `residual`. A `loss` needs a gradient optimiser.

    Both get the same two arguments, on training samples and, without gradients, on held-out ones:

    - `model` is as `load` gives it. `model.step(x)` advances by `system.dt`, in physical units, and
      is differentiable once in the weights.
    - `batch["nominal"]` holds true segments `[n, m + 1, d]`, whose states are `system.dt` apart.
      Where a recipe fits single steps, m is 1. `batch["perturbed"]` holds such segments from
      perturbed starts, for a term of that `branch`.
    - `batch.mismatch(branch, order).errors`, `[n, ...]`, are the errors that the paper's terms
      square. A term may ask for those of its own `branch`, up to its `order`.
    - `batch.generator` is the source of any random numbers, so that a resumed run draws the same.

    The class attributes are its traits, which say what it needs of the source. A run whose source
    lacks that is refused.

    Attributes:
        branch: `"nominal"` or `"perturbed"`: the segments that it reads.
        order: The highest derivative of the true system that it needs there: 0, 1 or 2.
        full_states: It can take states with further coordinates after the d of the system: the
            varied parameters, and then the time within a forcing's period. `model.step` then
            takes and gives those too. Forced systems and families need this.
    """

    branch: str = "nominal"
    order: int = 0
    full_states: bool = False

    def loss(self, model: Any, batch: TermBatch) -> Tensor:
        """Return the term's value, a scalar. By default it is the mean square of `residual`.

        Args:
            model: What is trained.
            batch: True samples.
        """
        return as_residual(self.residual(model, batch)).loss()

    def residual(self, model: Any, batch: TermBatch) -> Tensor | Residual:
        """Return the errors `[n, ...]` that are to be made small.

        For Gauss–Newton, row i must follow from row i of each call of the model alone.

        Args:
            model: What is trained.
            batch: True samples.
        """
        raise NotImplementedError("Give the term a method loss(model, batch), or residual.")

    @property
    def is_squares(self) -> bool:
        """Whether the loss follows from `residual`, so that least squares can take it."""
        return type(self).loss is LossTerm.loss


def as_residual(errors: Tensor | Residual) -> Residual:
    """These `errors`, with a mean over all of them unless they say otherwise."""
    return errors if isinstance(errors, Residual) else Residual(errors, errors.numel())


def named(name: str, kind: type[LossTerm]) -> str:
    """For a message: the key of the term of this `name`, with its class `kind` and its file."""
    own = kind.residual if kind.loss is LossTerm.loss else kind.loss
    code = getattr(inspect.unwrap(own), "__code__", None)
    file = kind.__module__ if code is None or own is LossTerm.residual else code.co_filename
    return f"method.terms.{name} ({kind.__name__}, in {file})"
