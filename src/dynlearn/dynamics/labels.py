"""The names, coordinates and dates of a model's states, as plain data."""

import math
import re
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dynlearn.dynamics.dates import Dates
from dynlearn.errors import UserError

if TYPE_CHECKING:  # data are looked at before PyTorch is imported
    from dynlearn.dynamics.space import Space

MOST_NAMED = 64  # coordinates that become a variable each, where the data gave them no names
AXES = ("x", "y", "z")  # of a grid whose data gave them no names


@dataclass(frozen=True)
class Coordinate:
    """Says where the points of a field are: its `values` along some `dims`, as nested lists."""

    dims: list[str]
    values: Any
    attrs: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Labels:
    """A flat state is each of the `variables` in turn, with its axes in the order of `dims`.

    Attributes:
        variables: Their names.
        dims: The names of each one's axes. A plain column has none.
        shape: The lengths of those.
        coords: By name.
        attrs: Of each variable that has any, such as its `units`.
        dates: How the times are dates, if they are.
        start: The time of the record's first row.
    """

    variables: list[str]
    dims: list[str] = field(default_factory=list)
    shape: list[int] = field(default_factory=list)
    coords: dict[str, Coordinate] = field(default_factory=dict)
    attrs: dict[str, dict[str, str]] = field(default_factory=dict)
    dates: Dates | None = None
    start: float = 0.0

    @property
    def size(self) -> int:
        """The numbers in a state. A complex one counts once."""
        return len(self.variables) * math.prod(self.shape)

    def title(self, name: str) -> str:
        """The `name` of a coordinate or a variable, with any units, for a figure."""
        attrs = self.coords[name].attrs if name in self.coords else self.attrs.get(name, {})
        return f"{name} ({attrs['units']})" if attrs.get("units") else name

    def plane(self) -> list[str]:
        """The two coordinates that place each point on a map, across and up; or none."""
        numeric = {k: x for k, x in self.coords.items() if np.array(x.values).dtype.kind in "if"}
        # An axis's own coordinate may only number its points, where others say where they are.
        names = sorted(numeric, key=lambda name: name in self.dims)
        across = next(filter(is_across, names), None)
        up = next((name for name in names if re.match("n?y|.*lat|north", name.lower())), None)
        return [across, up] if across and up and across != up else []

    def spread(self, name: str) -> np.ndarray:
        """The values of the coordinate with this `name` at each point, `[*shape]`."""
        return self.broadcast(np.array(self.coords[name].values, float), self.coords[name].dims)

    def broadcast(self, values: np.ndarray, dims: list[str]) -> np.ndarray:
        """`values` along some of the `dims`, in any order, at each point, `[*shape]`."""
        ordered = values.transpose([dims.index(dim) for dim in self.dims if dim in dims])
        others = [i for i, dim in enumerate(self.dims) if dim not in dims]
        return np.broadcast_to(np.expand_dims(ordered, others), self.shape)

    def plain(self) -> dict[str, Any]:
        """As JSON can hold them."""
        coords = {name: vars(x) for name, x in self.coords.items()}  # which may be large
        return asdict(replace(self, coords={})) | {"coords": coords}

    @classmethod
    def of_plain(cls, plain: dict[str, Any]) -> "Labels":
        """The reverse of `plain`."""
        found = dict(plain)
        found["coords"] = {name: Coordinate(**x) for name, x in plain["coords"].items()}
        found["dates"] = plain["dates"] and Dates(**plain["dates"])
        return cls(**found)

    def states_of(self, data: Any) -> np.ndarray:
        """The states `[..., variables, *shape]` in an xarray object, by their names.

        A single variable has no axis for the variables.
        """
        if not hasattr(data, "data_vars"):
            if len(self.variables) > 1 or set(self.dims) - set(data.dims):
                return np.asarray(data)
            return np.asarray(data.transpose(..., *self.dims))
        names = [_free(name) for name in self.variables]
        if lacking := [x for x in (*names, *self.dims) if x not in data and x not in data.dims]:
            raise UserError(f"The Dataset lacks {lacking[0]}. The model's state is {names}.")
        order = [x for x in data[names[0]].dims if x not in self.dims] + self.dims
        fields = [np.asarray(data[name].transpose(*order)) for name in names]
        return (
            np.stack(fields, -1 - len(self.dims)) if len(names) > 1 or not self.dims else fields[0]
        )


def time_of(data: Any) -> Any:
    """The one time that an xarray object is at, as after `isel(time=-1)`. Otherwise zero."""
    for name, x in getattr(data, "coords", {}).items():
        if not x.ndim and (name in ("time", "t") or x.dtype.kind == "M"):
            return x
    return 0.0


def is_across(name: str) -> bool:
    """Whether a coordinate of this `name` runs from left to right on a map."""
    return bool(re.match("n?x|.*lon|east", name.lower()))


def _made_up(labels: Labels, space: "Space | None", shape: tuple[int, ...]) -> Labels:
    """For states of this `shape` in a `space`, with nothing but the times of some `labels`."""
    size, timed = math.prod(shape), Labels(["u"], dates=labels.dates, start=labels.start)
    if space is not None and space.grid is not None:
        grid = space.grid
        parts = ["part"] * (size > math.prod(grid.shape))  # of a complex field
        dims = parts + ["field", *AXES[: len(grid.axes)]][-len(grid.shape) :]
        return replace(timed, dims=dims, shape=[2] * len(parts) + list(grid.shape))
    if space is not None and len(set(space.names)) == size <= MOST_NAMED and not space.lattice:
        return replace(timed, variables=list(space.names))
    dims = [f"dim_{i}" for i in range(len(shape))] if len(shape) > 1 else ["site"]
    return replace(timed, dims=dims, shape=list(shape))


def as_dataset(
    labels: Labels | None,
    space: "Space | None",
    dt: float | None,
    states: np.ndarray,
    times: np.ndarray,
) -> Any:
    """A rollout as an xarray `Dataset`.

    Args:
        labels: Of the model's data, if it has any.
        space: The model's, which names the states where the `labels` do not.
        dt: The model's step.
        states: `[member, time, ...]`.
        times: `[time]`.
    """
    try:
        import xarray
    except ImportError:
        raise UserError(
            'to_xarray needs an optional extra. In the checkout, run: pip install ".[netcdf]"'
        ) from None
    labels = labels or Labels([])
    if labels.size != math.prod(states.shape[2:]):
        labels = _made_up(labels, space, states.shape[2:])
    fields = states.reshape(*states.shape[:2], len(labels.variables), *labels.shape)
    dims = ["member", "time", *map(_free, labels.dims)]
    variables = {
        _free(name): (dims, fields[:, :, i], labels.attrs.get(name))
        for i, name in enumerate(labels.variables)
    }
    coords: dict[str, Any] = {"member": np.arange(len(states)), "time": times}
    if labels.dates is not None:
        coords["time"] = labels.dates.at(times, dt or 0, labels.start)
    for name, x in labels.coords.items():
        coords[_free(name)] = (list(map(_free, x.dims)), np.array(x.values), x.attrs)
    return xarray.Dataset(variables, coords)


def _free(name: str) -> str:
    """A name that NetCDF can hold, and that is not one of a rollout's own."""
    return name.replace("/", "_") + "_" * (name in ("member", "time"))
