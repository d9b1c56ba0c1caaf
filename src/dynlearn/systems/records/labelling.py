"""What a file says of its fields: their names and units, and where their points are."""

from typing import Any

import numpy as np

from dynlearn.dynamics.labels import AXES, Coordinate, Labels
from dynlearn.systems.records.datasets import UNNAMED, Variable
from dynlearn.systems.records.stored import StoredRun

UNEVEN = 0.03  # of the mean spacing. Gaussian latitudes are within it
KEPT = ("units", "long_name", "standard_name", "axis", "positive")  # attributes
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_LATITUDES = ("lat", "latitude", "nav_lat", "tlat", "geolat", "xlat", "lat_rho", "latcell")
_PLACES = (*_LATITUDES, "lon", "longitude", "x", "y")  # coordinates, even if they are not marked


def _attributes(variable: Variable) -> dict[str, str]:
    return {key: variable.text(key) for key in KEPT if key in variable.attrs}


def coordinates_of(run: StoredRun) -> dict[str, Variable]:
    """The variables that say where the points of a `run` are, by name."""
    field = run.fields[0]
    listed = field.variable.text("coordinates").split()
    return {
        x.name: x
        for x in sorted(run.variables.values(), key=lambda x: len(x.group))
        if x.is_coordinate or x.name in listed or x.name.lower() in _PLACES
        if x.dims and set(x.dims) <= set(field.space) and x.dtype.kind in "iufSUOT"
        if field.variable.group.startswith(x.group)
    }


def _values(variable: Variable) -> list:
    values = variable.read()
    if variable.dtype.kind in "iu" and (values % 1 == 0).all():
        return values.astype(int).tolist()
    return values.tolist() if values.dtype.kind == "f" else np.array(values.tolist(), str).tolist()


def labels_of(run: StoredRun) -> Labels:
    """The labels of a `run`'s states, without its times."""
    space, shape = run.fields[0].space, run.fields[0].shape[1:]
    spare = [f"dim_{i}" for i in range(len(space) - len(AXES))] + list(AXES)
    names = {x: new if x.startswith(UNNAMED) else x for x, new in zip(space, spare, strict=False)}
    coords = {
        name: Coordinate([names[dim] for dim in x.dims], _values(x), _attributes(x))
        for name, x in coordinates_of(run).items()
    }
    attrs = {x.variable.path: _attributes(x.variable) for x in run.fields}
    return Labels(run.names, list(names.values()), list(shape), coords, attrs)


def latitude_of(labels: Labels) -> Coordinate | None:
    """The coordinate that is the latitude in degrees, if the `labels` have one."""
    for name, x in labels.coords.items():
        units = x.attrs.get("units", "").lower()
        named = name.lower() in _LATITUDES or x.attrs.get("standard_name") == "latitude"
        if units in _NORTH or (named and (not units or units.startswith("deg"))):
            return x
    return None


def area_weights(labels: Labels) -> np.ndarray | None:
    """The area of each point's cell, `[*shape]` and up to a factor, if latitude is an axis.

    A mesh's cells do not shrink towards the poles, so its latitudes say nothing of their areas.
    """
    latitude = latitude_of(labels)
    if latitude is None or len(latitude.dims) > 1 or len(labels.dims) < 2:
        return None
    degrees = np.array(latitude.values, float)
    steps = np.diff(degrees)
    if abs(degrees).max() > 90 or not ((steps > 0).all() or (steps < 0).all()):
        return None
    edges = np.r_[degrees[0] - steps[0] / 2, degrees[:-1] + steps / 2, degrees[-1] + steps[-1] / 2]
    bands = abs(np.diff(np.sin(np.radians(edges.clip(-90, 90)))))
    return labels.broadcast(bands, latitude.dims)


def cell_weights(run: StoredRun, labels: Labels, named: Any) -> Any:
    """`system.weights` for a `run` with these `labels`: the user's, its file's, or by latitude.

    The user's may be `named` as a variable of the file. By CF, a field may name its cells' areas.
    """
    measure = run.fields[0].variable.text("cell_measures").partition(":")[2].split()[:1]
    for name in [named] if named is not None else measure:
        variable = run.variables.get(name) if isinstance(name, str) else None
        if variable is not None and set(variable.dims) <= set(labels.dims):
            return labels.broadcast(np.nan_to_num(variable.read()), list(variable.dims))
    return area_weights(labels) if named is None else named


def nodes_of(labels: Labels) -> np.ndarray | None:
    """Where the points lie, `[points, 2]`, if the `labels` say so and they are on no even grid."""
    if not (plane := labels.plane()):
        return None
    dims = {dim for name in plane for dim in labels.coords[name].dims}
    if set(plane) == dims and all(is_even(np.array(labels.coords[x].values, float)) for x in plane):
        return None
    first = tuple(slice(None) if dim in dims else 0 for dim in labels.dims)
    nodes = np.stack([labels.spread(name)[first].ravel() for name in plane], 1)
    at_an_end = dims in (set(labels.dims[-len(dims) :]), set(labels.dims[: len(dims)]))
    alone = len(labels.dims) + (len(labels.variables) > 1) <= len(dims) + 1
    return nodes if at_an_end and alone and np.isfinite(nodes).all() else None


def is_even(values: np.ndarray) -> bool:
    """Whether the `[n]` `values` of a coordinate are evenly spaced."""
    if values.dtype.kind != "f":
        return False
    steps = np.diff(values)
    steps = np.where(abs(steps - np.median(steps)) > 359, steps % 360, steps)  # at the date line
    return bool(np.ptp(steps) <= UNEVEN * abs(steps.mean()))
