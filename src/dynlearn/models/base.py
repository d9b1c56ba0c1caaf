"""The abstract `Model`, and the data from which a new one takes its scaling."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jets import Net
from dynlearn.dynamics._kernels.jit import Kernel, compilable
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import Formula
from dynlearn.dynamics.loop import Loop
from dynlearn.models.network import Network


@dataclass(frozen=True)
class ScalingData:
    """States of the attractor and the rates to be learned there, from which scaling is taken."""

    states: Tensor  # [n, inputs]
    rates: Tensor  # [n, outputs]
    scale: Tensor  # of each input
    least_rate: Tensor  # a component that is zero on the attractor is not zero beside it
    alike: bool = False  # the coordinates are sites of a lattice, and share one scaling
    linear: Tensor | None = None  # of a ring: each wavenumber's complex growth rate, at rest
    noisy: bool = False  # the rates are of steps that draw their own noise
    steps: bool = False  # the rates are means over a step, even where the model is a field

    @property
    def rate_scale(self) -> Tensor:
        """Each rate's standard deviation, or `least_rate` if that is greater."""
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


class Model(Field, ABC):
    """The learned part of a field: a PyTorch module from `[..., inputs]` to `[..., outputs]`.

    A subclass needs `forward`, and a constructor that takes `(inputs, outputs)` or a `build` of
    its own. `MODELS["mine"] = Mine` then makes it `model.name=mine`. Its derivatives come from
    automatic differentiation, and its `state_dict` is what a run folder stores.

    The rest is optional. `adapt` scales it to the data before training. `formula` describes it as
    data, from which its compiled step and tangent follow. The class attributes are its traits,
    which the rest of the package asks in place of its name.

    Attributes:
        on_grids: It reads the state as fields on the space's grid.
        local: One set of weights serves every site of a grid.
        linear_in_weights: Least squares fit it, or its leading part, through `absorb`.
        noisy_map: It is a map with white noise, fitted to all the steps of a path or a record.
        harmonics: So many multiples of a forcing's phase are among its features.
        dense: Its trained weights are those of one dense `Network`, as Gauss–Newton needs.
        twice_differentiable: Autograd can differentiate its gradient, so an adjoint's products
            are matched without its whole Jacobian.
        takes_kinks: It can read the distances to `model.kinks` as further inputs.
        reads_parameters: It takes the varied parameters as they are, after the coordinates, and
            gives them rates of zero. Any other model gets them among its features.
        has_linear_part: It learns a stiff linear part. That needs the system's growth rates in
            `ScalingData.linear`, smooth perturbations, and the exponential solver in `solver`.
        user_defined: It runs the user's code, which `load` must be given again.
        batch_sites: For a local model, how many sites make one batch.
        first_order_steps: How many steps SOAP or Adam take by default, on a fixed set of samples.
    """

    on_grids: ClassVar[bool] = False
    local: ClassVar[bool] = False
    linear_in_weights: ClassVar[bool] = False
    noisy_map: ClassVar[bool] = False
    harmonics: ClassVar[int] = 1
    dense: ClassVar[bool] = False
    takes_kinks: ClassVar[bool] = False
    twice_differentiable: ClassVar[bool] = False
    reads_parameters: ClassVar[bool] = False
    has_linear_part: ClassVar[bool] = False
    user_defined: ClassVar[bool] = False
    batch_sites: ClassVar[int] = 640
    first_order_steps: ClassVar[int] = 5000
    network: Network

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> "Model":
        """Return an untrained model.

        Args:
            inputs: How many numbers it reads: the learned coordinates, or their features.
            outputs: How many rates it gives.
            **keys: The keys of the `model` group, such as `width` and `depth`; the `space`; and
                its `features`, or None if the coordinates are read as they are.
        """
        return cls(inputs, outputs)

    @abstractmethod
    def forward(self, u: Tensor) -> Tensor:
        """Return the rates `[..., outputs]` at `[..., inputs]`, in physical units and u's dtype."""

    def jvp(self, z: Tensor) -> Tensor:
        """As `Field.jvp`, and differentiable in the weights. Training takes its gradients here."""
        return self.jvp_by_autodiff(z)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        """The compiled `jvp` that follows from `formula`. A subclass has no need of its own."""
        formula, precision = self.formula(), torch.empty(0, dtype=dtype).numpy().dtype
        if formula is not None and formula.is_network:
            return Net.of(formula.layers, precision).jvp
        loop = None if formula is None else Loop.of_rates(formula.tables(precision))
        if loop is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            if loop.suits(len(z), z.shape[1] - 1):
                loop.run(rates := z.copy())
            else:  # large enough for BLAS to repay PyTorch's overhead
                with torch.no_grad():
                    rates = self.jvp(torch.from_numpy(z)).numpy()
            out[..., : rates.shape[2]] = rates[..., : out.shape[2]]

        return run

    def to_precision(self, dtype: torch.dtype) -> Self:
        """Cast the weights to a real `dtype`. Complex ones get parts of that precision."""
        return self.to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast passes through here. PyTorch's own would drop imaginary parts."""

        def by_parts(x: Tensor) -> Tensor:
            return torch.view_as_complex(fn(torch.view_as_real(x))) if x.is_complex() else fn(x)

        return super()._apply(by_parts, recurse)

    @property
    def learned(self) -> "Model":
        """Itself. A field that wraps a model answers with that model."""
        return self

    @property
    def networks(self) -> list[Network]:
        """The package's own networks inside it."""
        return [module for module in self.modules() if isinstance(module, Network)]

    @property
    def trainable(self) -> bool:
        """Whether an optimiser has anything left to do."""
        return True

    def absorb(self, states: Tensor, missing: Tensor) -> bool:
        """Fit by least squares, where the model allows it, the rates that it still lacks.

        Args:
            states: `[n, inputs]`.
            missing: The true rates there less the model's, `[n, outputs]`.

        Returns:
            Whether anything was fitted.
        """
        return False

    def weighted(self, errors: Tensor) -> Tensor:
        """A step's `[..., outputs]` errors as the loss is to count them."""
        return errors

    def keep_variances(self, pairs: Iterable[Tensor]) -> None:  # noqa: B027
        """Adjust a trained map to some batches of its samples, each `[n, 2, inputs]`."""

    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        """Draw the starting weights, by a `scheme` of `Network.initialise`."""
        for network in self.networks:
            network.initialise(scheme, generator)

    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        """Scale inputs to `input_scale` standard deviations, and outputs to the rates' own."""
        for network in self.networks:
            sample.scale_(network, input_scale, sample.alike or len(network.index) > 1)

    def extent(self) -> tuple[Tensor, Tensor]:
        """The middle of each input's range, and its scale, both `[inputs]`."""
        assert self.dim is not None
        if not self.networks:
            return torch.zeros(self.dim), torch.ones(self.dim)
        network = self.networks[0]
        own = slice(None) if len(network.index) == 1 else slice(1)
        return network.input_shift[own].expand(self.dim), network.input_scale[own].expand(self.dim)

    def tensors(self) -> dict[str, Tensor]:
        """All that a run folder stores of it. A complex tensor is stored as its two parts."""
        return {
            key.removeprefix("network."): torch.view_as_real(x) if x.is_complex() else x
            for key, x in self.state_dict().items()
        }

    def load_tensors(self, tensors: dict[str, Tensor]) -> None:
        """Take back what `tensors` gave. Raises a `RuntimeError` if they are another model's."""
        own = self.state_dict()
        names = {key.removeprefix("network."): key for key in own}
        given = {names.get(key, key): x for key, x in tensors.items()}
        for key, x in own.items():
            if x.is_complex() and key in given and given[key].ndim > x.ndim:
                given[key] = torch.view_as_complex(given[key])
        self.load_state_dict(given)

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


class NetworkModel(Model):
    """A model that is one `Network`, applied to the whole state or at each site."""

    def jvp(self, z: Tensor) -> Tensor:
        return self.network.jet(z) if compilable(z) else super().jvp(z)

    def formula(self) -> Formula | None:
        return self.network.formula()
