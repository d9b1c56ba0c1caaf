"""Where a picture of a field lies, in the coordinates of the data that it is from."""

import numpy as np

from dynlearn.dynamics.labels import Labels, is_across
from dynlearn.evaluation.results import Results


def add_axes(results: Results, labels: Labels | None, count: int) -> None:
    """Add those of a picture of the last `count` axes in some `labels`. It shows two at most."""
    if labels is None or len(labels.dims) < count:
        return
    dims, sizes = labels.dims[-count:][:2], labels.shape[-count:][:2]
    edges = [_edges(labels, dim, size) for dim, size in zip(dims, sizes, strict=True)]
    turned = len(dims) > 1 and not is_across(dims[0])
    names = np.array([labels.title(dim) for dim in dims])
    results.add("maps/", names=names, edges=np.array(edges), turned=np.array([turned]))


def add_node_names(results: Results, labels: Labels | None) -> None:
    """Add those of the coordinates of a mesh's nodes, if some `labels` have them."""
    if labels is not None and (plane := labels.plane()):
        results.add("maps/", node_names=np.array([labels.title(name) for name in plane]))


def _edges(labels: Labels, dim: str, size: int) -> list[float]:
    """Of the first cell and of the last. Without a coordinate, the points are counted."""
    values = np.array(labels.coords[dim].values) if dim in labels.coords else np.arange(size)
    values = values if values.dtype.kind in "if" else np.arange(size)
    step = float(np.median(np.diff(values)))  # longitudes may jump by a turn
    return [values[0] - step / 2, values[0] + step * (size - 1 / 2)]
