"""Where a set of states reaches, however little time is spent there."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.time_series.agreement import features
from dynlearn.losses import Batch
from dynlearn.losses.samples import HELD_OUT
from dynlearn.sampling.auto.pilot import Pilot

CELL = 0.25  # in scales: about the width of a perturbation
NEAR = 0.5  # RMS distance in scales: well below that between two lobes of an attractor
STRAY_SHARE = 0.2  # of the later path; less may be an excursion that a long run happens to lack
SLIGHT = 1e-3  # in scales: a crossing of zero that goes no deeper is a model's error
NEIGHBOURS = 4  # the distance to so many says how lone a sample is
MOST_CELLS, MOST_PATH, MOST_NUMBERS = 8000, 1000, 4_000_000


def _placed(states: Tensor, space: Space, scale: Tensor) -> Tensor:
    return torch.from_numpy(features(states.numpy(), space, scale.numpy()))


def true_path(pilot: Pilot) -> Tensor:
    """The simulator's own states `[n, full]` in order, from its arrival at the attractor on.

    They are its solver's steps, so a fast excursion has as many of them as a slow one.
    """
    trajectory = pilot.trajectory
    first = 0 if pilot.at_rest else np.searchsorted(trajectory.times, pilot.settling)
    path = trajectory.space.wrap_(np.array(trajectory.path[first:]))
    return spread_evenly(torch.from_numpy(path), MOST_PATH)


def evenly_in_space(states: Tensor, space: Space, scale: Tensor) -> Tensor:
    """One of the `[n, full]` `states` from each cell of a grid that holds any.

    States at even times crowd where the motion is slow. Among these, a rare or fast excursion
    counts by the room that it takes.
    """
    states = spread_evenly(states, MOST_NUMBERS // space.full)
    cells = (_placed(states, space, scale) / CELL).floor().numpy()
    labels = cells @ np.cos(1.0 + np.arange(cells.shape[1]) ** 2)  # no two cells share one
    firsts = np.sort(np.unique(labels.round(9), return_index=True)[1])
    return spread_evenly(states[firsts], MOST_CELLS)


def distances(states: Tensor, cloud: Tensor, space: Space, scale: Tensor) -> Tensor:
    """From each of the `states` to the nearest of the `cloud`: `[n]`, as an RMS in scales."""
    points, others = _placed(states, space, scale), _placed(cloud, space, scale)
    nearest = [torch.cdist(x, others).amin(1) for x in points.split(256)]
    return torch.cat(nearest) / points.shape[1] ** 0.5


def holding_out_typical(found: Batch, space: Space, scale: Tensor) -> Batch:
    """The samples `found`, so ordered that the perturbed ones which are held out are not lone ones.

    The fit needs a lone sample most. Held out, it would also rule the held-out loss, and so stop
    the training while the error at all others is still falling.
    """
    keys = [key for key in found if key.startswith("perturbed")]
    counts = {len(found[key]) for key in keys}
    if len(counts) != 1 or (count := counts.pop()) < HELD_OUT:
        return found
    points, whole = _placed(found["perturbed"][:, 0], space, scale), count // HELD_OUT * HELD_OUT
    apart = [torch.cdist(x, points).kthvalue(NEIGHBOURS + 1).values for x in points.split(256)]
    firsts, order = torch.arange(0, whole, HELD_OUT), torch.arange(count)
    typical = firsts + torch.cat(apart)[:whole].view(-1, HELD_OUT).median(1).indices
    order[firsts], order[typical] = typical, firsts
    return found | {key: found[key][order] for key in keys}


def on_the_true_side(states: Tensor, path: Tensor, scale: Tensor) -> Tensor:
    """A model's `[n, full]` `states`, less those just across a zero that the `path` keeps off.

    Such a zero is often an invariant plane, as for a population, with no attractor beyond it.
    """
    side = path[-1].sign() * (path.sign() == path[-1].sign()).all(0)
    depth = -side * states / scale
    kept = states[~((depth > 0) & (depth.amax(0) < SLIGHT)).any(1)]
    return kept if 2 * len(kept) > len(states) else states


def compare(path: Tensor, visited: Tensor, space: Space, scale: Tensor) -> tuple[Tensor, bool]:
    """Set a model's long run beside the simulator's path.

    Args:
        path: The simulator's states in order, `[n, full]`.
        visited: The long run's states in order, `[m, full]`.
        space: Of both.
        scale: Each coordinate's spread, `[full]`.

    Returns:
        The states of the path that the run does not come near; and whether the run strays, in
        that it misses much of a path that is not just on its way there.
    """
    if len(visited) < 10:
        return path, True
    if space.parameters:  # the simulator was followed at one value of each
        return path[:0], False
    # In many dimensions, even the run's own states are far from each other.
    tenth = len(visited) // 10
    cloud, last = evenly_in_space(visited[:-tenth], space, scale), visited[-tenth:]
    own = distances(spread_evenly(last, 200), cloud, space, scale)
    apart = distances(path, cloud, space, scale)
    far = apart > max(NEAR, 1.5 * float(own.quantile(0.95)))
    approaches = (torch.stack([x.max() for x in apart.chunk(4)]).diff() < 0).all()
    return path[far], bool(far[len(far) // 2 :].double().mean() > STRAY_SHARE and not approaches)
