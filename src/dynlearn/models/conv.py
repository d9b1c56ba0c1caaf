"""`model=conv`: the step of fields on a grid, or a correction to a solver's step."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics import exponential
from dynlearn.dynamics.snapshot import SNAPSHOTS, Snapshot
from dynlearn.dynamics.space import States
from dynlearn.dynamics.waves import Waves
from dynlearn.errors import UserError
from dynlearn.models import compiled_grid
from dynlearn.models.base import Model, ScalingData
from dynlearn.models.compiled_conv import CompiledConv
from dynlearn.models.conservation import Conservation
from dynlearn.models.dependence import Dependence
from dynlearn.models.filters import Symbols, derivative_symbols
from dynlearn.models.grid_network import GridNetwork

LINEAR_FLOOR = 1e-4  # of the variance, spread over all waves, at which derivatives are compared
MOST_GROWTH = 2.0  # of a wave's logarithm in one substep, so that no early guess overflows
BATCH_POINTS = 12_000  # that are stepped together; more would not fit the processor's cache
# Below the first, a wave lives on from step to step, and a gain would add up. Beyond the second,
# the model knows too little of it.
LEAST_GAIN, MOST_GAIN = 1.05, 2.0
DIFFERENCE = 1e-2  # spreads. In single precision, a product with the Jacobian is right to 1e-4
FAINTEST_MISS = 1e-2  # of the usual size of a wave's miss; a smaller one counts for no more


class Conv(Model):
    """A map that every point of a grid shares. `build` gives one of its two cases.

    Each field is scaled by its own spread, and its change by the size of the samples' changes.
    Varied parameters are inputs at every point, and the source and any linear part depend on them.

    Args:
        waves: The transform of the fields.
        dt: The step's length.
        network: The part that is not linear.
        forcing: Whether each point has a source of its own.
        dependence: On the varied parameters.
    """

    local = on_grids = reads_parameters = twice_differentiable = True
    level: Tensor
    spread: Tensor
    move: Tensor

    def __init__(
        self, waves: Waves, dt: float, network: GridNetwork, forcing: bool, dependence: Dependence
    ) -> None:
        super().__init__()
        self.waves, self.grid, self.dt, self.products = waves, waves.grid, dt, network
        self.dependence = dependence
        self.together = max(BATCH_POINTS // math.prod(self.grid.points), 1)  # states
        each = (self.grid.fields, 1, *[1] * len(self.grid.axes))
        for name in ("level", "spread", "move"):
            self.register_buffer(name, torch.full(each, float(name != "level")))
        sources = (self.grid.fields * len(dependence), *self.grid.points)
        self.source = nn.Parameter(torch.zeros(sources)) if forcing else None
        self.conserved = Conservation(waves)

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        grid = keys["space"].grid
        if grid is None or keys["features"] is not None:
            raise UserError(
                "model=conv is for fields on a grid, with no angles or period. Say which axes "
                "are space, as system.grid=[periodic,periodic]."
            )
        waves, corrects = Waves(grid, keys["walls"] or ()), keys.get("corrects", False)
        dependence = Dependence(keys["space"].parameters)
        size = keys["filters"], keys["width"], keys["depth"]
        network = GridNetwork(waves, *size, corrects, dependence.count)
        if corrects:
            return Correction(waves, keys["dt"], network, keys["forcing"], dependence)
        return Evolution(waves, keys["dt"], network, keys["forcing"], dependence, keys["substeps"])

    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        self.products.initialise(generator)

    def extent(self) -> tuple[Tensor, Tensor]:
        middle, scale = (x.expand(-1, 1, *self.grid.points) for x in (self.level, self.spread))
        return self.dependence.extent_after(middle.flatten(), scale.flatten())

    def as_fields(self, u: Tensor) -> Tensor:
        """The fields `[fields, batch, *points]` of `[..., dim]` states, or of full ones."""
        return (
            u[..., : self.grid.dim].reshape(-1, self.grid.fields, *self.grid.points).transpose(0, 1)
        )

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        u, change = self.as_fields(sample.states), self.dt * self.as_fields(sample.rates)
        self.level.copy_(self.waves.levels(u).view_as(self.level))
        self.spread.copy_(self.as_fields(sample.scale).flatten(1).mean(1).view_as(self.level))
        x, change = (u - self.level) / self.spread, change / self.spread
        move = change.flatten(1).square().mean(1).sqrt()
        self.move.copy_(move.clamp(min=1e-3 * float(move.max()) + 1e-12).view_as(self.level))
        self.products.adapt(x)
        self.conserved.adapt(x, change)
        self._adapt(x, change / self.move)

    @abstractmethod
    def _adapt(self, x: Tensor, change: Tensor) -> None:
        """Take what this case needs from scaled fields and their scaled changes."""

    @abstractmethod
    def _multipliers(self, terms: Tensor) -> list[Tensor]:
        """What `_advance` needs of the weights, for each row of the dependence's `terms`."""

    @abstractmethod
    def _advance(
        self, amplitudes: States, multipliers: list[States], rest: Callable[[States], States]
    ) -> States:
        """The amplitudes after one step. The `rest` is the network and the source together."""

    def coefficients(self, values: Tensor) -> list[Tensor]:
        """The source's amplitudes and then the multipliers, at `[n, parameters]` scaled `values`.

        Each is `[…, n, *modes]`, or has an axis of one there if it is the same at all values.
        """
        terms = self.dependence(values)
        if self.source is None:
            source = torch.zeros_like(self.level, dtype=terms.dtype)
        else:
            sources = self.source.to(terms).view(self.grid.fields, len(self.dependence), -1)
            source = self.waves((terms @ sources).unflatten(2, self.grid.points))
        return [source, *self._multipliers(terms)]

    def _notes(self) -> dict[Any, Any] | None:
        """Room for what follows from the weights, until they change. Training has none."""
        learning = torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters())
        if self.level.is_cpu and not learning:
            with suppress(RuntimeError):  # under torch.func the weights cannot be looked at
                if self not in SNAPSHOTS or not SNAPSHOTS[self].holds():
                    SNAPSHOTS[self] = Snapshot(self)
                return SNAPSHOTS[self].notes.setdefault(torch.is_inference_mode_enabled(), {})
        return None

    def stepped(
        self, amplitudes: States, coefficients: list[States], network: Callable[[States], States]
    ) -> States:
        """The `amplitudes` after a step, given its `coefficients` and the `network`'s change."""
        source, *multipliers = coefficients
        rest = network if self.source is None else lambda x: network(x) + source
        advance: Callable[..., Any] = self._advance
        return advance(amplitudes, multipliers, rest)

    def forward(self, u: Tensor) -> Tensor:
        # Training's errors are far above the rounding of single precision, which halves its time.
        dtype = torch.float32 if self.training else u.dtype
        rows, notes = u.reshape(-1, u.shape[-1]), self._notes()
        if notes is not None and compiled_grid.suits(self.waves, rows):
            if ("compiled", dtype) not in notes:
                notes["compiled", dtype] = CompiledConv(self, dtype)
            return torch.from_numpy(notes["compiled", dtype].rates(self, rows.numpy())).view(
                u.shape
            )
        notes = {} if notes is None else notes.setdefault(dtype, {})
        rates = torch.cat([self._rates(x, dtype, notes) for x in rows.split(self.together)])
        return pad(rates, (0, self.dependence.count)).reshape(u.shape)

    def jvp(self, z: Tensor) -> Tensor:
        """In training, central differences: automatic ones take several times as long."""
        if not self.training or z.shape[1] == 1:
            return super().jvp(z)
        u, w, k = z[:, :1], z[:, 1:], z.shape[1] - 1
        lengths = (w.detach() / self.extent()[1].to(w)).square().mean(2, keepdim=True).sqrt()
        h = DIFFERENCE / lengths.clamp(min=1e-30)
        here, ahead, behind = self.forward(torch.cat([u, u + h * w, u - h * w], 1)).split(
            [1, k, k], 1
        )
        return torch.cat([here, (ahead - behind) / (2 * h)], 1)

    def _rates(self, u: Tensor, dtype: torch.dtype, notes: dict[str, Any]) -> Tensor:
        """The fields' rates `[n, dim]` at `[n, full]` states, worked out in `dtype`."""
        values = self.dependence.scaled(u[:, self.grid.dim :]).to(dtype)
        if not notes:
            notes["symbols"] = self.products.symbols(dtype)
            if not self.dependence.count:  # made afresh, as nothing of the state's may be kept
                notes["coefficients"] = self.coefficients(self.level.new_zeros(1, 0, dtype=dtype))
        coefficients = notes.get("coefficients") or self.coefficients(values)
        x = ((self.as_fields(u) - self.level.to(u)) / self.spread.to(u)).to(dtype)
        before = self.waves(x)
        after = self.stepped(
            before, coefficients, lambda z: self.products(z, notes["symbols"], values)
        )
        change = self.conserved(before, after)
        return (change.to(u) * (self.spread / self.dt).to(u)).transpose(0, 1).flatten(1)


class Evolution(Conv):
    """A learned PDE, stepped by ETDRK4. Its linear part is a matrix over the fields for each wave.

    Args:
        substeps: Of the solver in one step. The others are those of `Conv`.
    """

    def __init__(
        self,
        waves: Waves,
        dt: float,
        network: GridNetwork,
        forcing: bool,
        dependence: Dependence,
        substeps: int,
    ) -> None:
        super().__init__(waves, dt, network, forcing, dependence)
        self.substeps, self.derivative = substeps, Symbols(derivative_symbols(waves))
        entries = len(dependence) * self.grid.fields**2
        self.linear = nn.Parameter(torch.zeros(entries, len(self.derivative)))

    def _adapt(self, x: Tensor, change: Tensor) -> None:
        variances = self.waves.variances(x).mean(0)
        self.derivative.whiten(variances + LINEAR_FLOOR * variances.mean(), LINEAR_FLOOR)

    def _multipliers(self, terms: Tensor) -> list[Tensor]:
        n, move = self.grid.fields, self.move.to(terms)
        weights = terms @ self.linear.to(terms).view(len(self.dependence), -1)
        symbols = self.derivative(weights.view(len(terms), n, n, -1))
        blocks = symbols.movedim(0, 3) * move[:, None, None]  # [n, n, 1, rows, *modes]
        # Gershgorin's bound on each wave's rate of growth. The rest of it is left to the network.
        even = (blocks + blocks.transpose(0, 1).conj()).detach() / 2
        own = even.diagonal().movedim(-1, 0).real
        growth = (even.abs().sum(1) - own.abs() + own).amax(0)
        excess = (growth - MOST_GROWTH * self.substeps).relu()
        blocks = blocks - torch.eye(n).to(excess).view(n, n, *[1] * excess.ndim) * excess
        found = [x[:, :, 0] for x in exponential.block_coefficients(blocks, 1 / self.substeps)]
        return found[:2] + [x * move for x in found[2:]]

    def _advance(
        self, amplitudes: States, multipliers: list[States], rest: Callable[[States], States]
    ) -> States:
        for _ in range(self.substeps):
            amplitudes = exponential.stages(multipliers, exponential.block_times, rest, amplitudes)
        return amplitudes


class Correction(Conv):
    """Takes a baseline's result to the true state, in one pass of the network.

    A baseline misses the longest waves by little, yet small errors there spoil a forecast soonest.
    So each wave's correction, and its error in the loss, are in units of that wave's usual miss.
    """

    miss: Tensor
    gain: Tensor

    def __init__(
        self, waves: Waves, dt: float, network: GridNetwork, forcing: bool, dependence: Dependence
    ) -> None:
        super().__init__(waves, dt, network, forcing, dependence)
        self.register_buffer("miss", torch.ones(self.grid.fields, 1, *waves.modes))
        self.register_buffer("gain", torch.ones_like(self.miss))

    def _adapt(self, x: Tensor, change: Tensor) -> None:
        sizes = self.waves(change).abs().square().mean(1, keepdim=True).sqrt()
        usual = math.prod(self.waves.periods) ** 0.5  # of white noise of the same size
        self.miss.copy_(sizes / usual + FAINTEST_MISS)

    def _multipliers(self, terms: Tensor) -> list[Tensor]:
        return [self.gain.to(terms), (self.gain * self.move * self.miss).to(terms)]

    def _advance(
        self, amplitudes: States, multipliers: list[States], rest: Callable[[States], States]
    ) -> States:
        gain, size = multipliers
        return gain * amplitudes + size * rest(amplitudes)

    @torch.no_grad()
    def keep_variances(self, pairs: Iterable[Tensor]) -> None:
        """A fit gives the mean of what may follow, which varies less. Give that variance back."""
        sums = torch.zeros(2, self.grid.fields, *self.waves.modes).to(self.gain)
        self.gain.fill_(1)
        for before, after in (x.to(self.gain).unbind(1) for x in pairs):
            predicted = before + self.dt * self.forward(before)
            for total, u in zip(sums, (predicted, after), strict=True):
                scaled = (self.as_fields(u) - self.level) / self.spread
                total += len(u) * self.waves.variances(scaled)
        lost = (sums[1] / sums[0]).nan_to_num(1, 1).sqrt()
        self.gain.copy_(lost.where(lost > LEAST_GAIN, 1).clamp(max=MOST_GAIN)[:, None])

    def weighted(self, errors: Tensor) -> Tensor:
        amplitudes = self.waves(self.as_fields(errors)) / self.miss.to(errors)
        return self.waves.fields(amplitudes).transpose(0, 1).reshape(errors.shape)
