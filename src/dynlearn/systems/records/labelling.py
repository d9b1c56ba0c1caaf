"""What a file says of its fields: their names and units, and where their points are."""

import numpy as np

from dynlearn.dynamics.labels import AXES, Coordinate, Labels
from dynlearn.systems.records.datasets import UNNAMED, Variable
from dynlearn.systems.records.stored import StoredRun

KEPT = ("units", "long_name", "standard_name", "axis", "positive")  # attributes
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_LATITUDES = ("lat", "latitude", "nav_lat", "tlat", "geolat", "xlat", "lat_rho", "latcell")


def _attributes(variable: Variable) -> dict[str, str]:
    return {key: variable.text(key) for key in KEPT if key in variable.attrs}


def coordinates_of(run: StoredRun) -> dict[str, Variable]:
    """The variables that say where the points of a `run` are, by name."""
    field = run.fields[0]
    listed = field.variable.text("coordinates").split()
    return {
        x.name: x
        for x in sorted(run.variables.values(), key=lambda x: len(x.group))
        if x.is_coordinate or x.name in listed or x.name in _LATITUDES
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
    """The cosine of the latitude at each number of a state, `[size]`, if that is an axis.

    A mesh's cells do not shrink towards the poles, so its latitudes say nothing of their areas.
    """
    latitude = latitude_of(labels)
    if latitude is None or len(latitude.dims) > 1 or len(labels.dims) < 2:
        return None
    degrees = np.array(latitude.values, float)
    steps = np.diff(degrees)
    if abs(degrees).max() > 90 or not ((steps > 0).all() or (steps < 0).all()):
        return None
    # A row on a pole stands for the cap around it, whose area is not zero.
    cosines = np.maximum(np.cos(np.radians(degrees)), np.radians(abs(steps).min()) / 8)
    along = [-1 if dim in latitude.dims else 1 for dim in labels.dims]
    return np.broadcast_to(cosines.reshape(along), (len(labels.variables), *labels.shape)).ravel()
