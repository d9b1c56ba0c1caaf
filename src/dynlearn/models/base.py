"""What every kind of model owns: its weights, its scaling and how it is saved."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from dynlearn.models.network import Network
from dynlearn.numerics.fields import Field


@dataclass(frozen=True)
class Sample:
    """States of the attractor and the rates to be learned there, from which scaling is taken."""

    states: Tensor  # [n, inputs]
    rates: Tensor  # [n, outputs]
    scale: Tensor  # of each input
    least_rate: Tensor  # a component that is zero on the attractor is not zero beside it
    alike: bool = False  # the coordinates are sites of a lattice, and share one scaling
    linear: Tensor | None = None  # of a ring: each wavenumber's complex growth rate, at rest

    @property
    def rate_scale(self) -> Tensor:
        return self.rates.std(0).maximum(self.least_rate).clamp(min=1e-37)

    def scale_(self, module: Any, input_scale: float, shared: bool) -> None:
        """Set a module's four scaling buffers."""
        for buffer, value in (
            (module.input_shift, self.states.mean(0)),
            (module.input_scale, input_scale * self.scale),
            (module.output_shift, self.rates.mean(0)),
            (module.output_scale, 2 * self.rate_scale),
        ):
            buffer.copy_(value.mean() if shared else value)


class Model(Field):
    """The learned part of a field."""

    local: ClassVar[bool] = False  # one set of weights serves every site of a grid
    linear_in_weights: ClassVar[bool] = False  # least squares fit it, or its leading part
    dense: ClassVar[bool] = False  # its weights are one dense network's, as Gauss–Newton needs
    network: Network

    @property
    def learned(self) -> "Model":
        return self

    @property
    def networks(self) -> list[Network]:
        return [module for module in self.modules() if isinstance(module, Network)]

    @property
    def trainable(self) -> bool:
        """Whether an optimiser has anything left to do."""
        return True

    def absorb(self, states: Tensor, missing: Tensor) -> bool:
        """Fit what can be fitted directly to rates that are still missing, if anything can."""
        return False

    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        for network in self.networks:
            network.initialise(scheme, generator)

    def adapt(self, sample: Sample, input_scale: float) -> None:
        """Scale inputs to `input_scale` spreads, and outputs to the rates."""
        sample.scale_(self.network, input_scale, sample.alike or len(self.network.index) > 1)

    def extent(self) -> tuple[Tensor, Tensor]:
        """The middle of each input's range, and its scale."""
        assert self.dim is not None
        network = self.network
        own = slice(None) if len(network.index) == 1 else slice(1)
        return network.input_shift[own].expand(self.dim), network.input_scale[own].expand(self.dim)

    def tensors(self) -> dict[str, Tensor]:
        """All that a run folder stores of it."""
        return {key.removeprefix("network."): x for key, x in self.state_dict().items()}

    def load_tensors(self, tensors: dict[str, Tensor]) -> None:
        """Raises a `RuntimeError` if they are another model's."""
        names = {key.removeprefix("network."): key for key in self.state_dict()}
        self.load_state_dict({names.get(key, key): x for key, x in tensors.items()})

    @contextmanager
    def packed(self) -> Iterator[None]:
        """Pack the weights once for all the calls inside. They must not change meanwhile."""
        with ExitStack() as stack:
            for network in self.networks:
                stack.enter_context(network.packed())
            yield

    def working_numbers(self, columns: int, order: int) -> int:
        """What training holds for one state, to take `columns` derivatives of this order."""
        total = 0
        for network in self.networks:
            sites, inputs = network.index.shape
            own = columns if sites == 1 else min(columns, inputs**order)
            total += own * sites * int(network.sizes[1:-1].sum())
        return total
