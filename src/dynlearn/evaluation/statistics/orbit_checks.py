"""What the orbit itself says against its exponents: it collapsed, crept, or crossed a jump."""

import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.flow import Flow
from dynlearn.evaluation.statistics.lyapunov_checks import DETACHED, Evidence

FEWEST_STATES = 40  # of an orbit; fewer do not show how it moves
ZERO = 5  # over a finite time, an exponent of zero comes out as up to a few times 1 / duration
DEVIATIONS = 4  # standard errors, which chance all but never exceeds
REPEATS = 10  # times that a collapsed orbit visits each of its states, exactly; chaos never does
FEWEST_TURNS = 3  # an orbit with fewer has not come round
PAIRS, HALVINGS = 64, 24  # segments searched for a jump; by the end, a smooth change is gone
JUMP = 1e-3  # of a rate's RMS: what is left across so short a segment is a jump
ERASED = (
    "An exponent is −∞: a step maps a direction exactly to zero, as on a superstable orbit or at a "
    "reset. If it is a reset, the others leave out how a perturbation shifts its time."
)


def find_jump(field: Field, states: Tensor, dim: int) -> str | None:
    """Describe a jump of the `field` between some of the `[n, full]` states, if there is one.

    Each segment is halved again and again, towards the half that its Jacobian explains less.
    """
    ends = states[torch.linspace(0, len(states) - 1, PAIRS + 1).long()]
    a, b, size = ends[:-1], ends[1:], field.forward(ends).square().mean(0).sqrt() + 1e-300

    def unexplained(a: Tensor, b: Tensor) -> Tensor:
        linear = field.actions((a + b) / 2, (b - a)[:, None])[:, 0]
        return ((field.forward(b) - field.forward(a) - linear) / size).norm(dim=1, keepdim=True)

    for done in range(HALVINGS):
        middle = (a + b) / 2
        if done < HALVINGS // 2:
            first = unexplained(a, middle) > unexplained(middle, b)
        else:  # finite differences would straddle the jump
            here = field.forward(middle)
            left, right = (((field.forward(x) - here) / size).norm(dim=1) for x in (a, b))
            first = (left > right)[:, None]
        a, b = torch.where(first, a, middle), torch.where(first, middle, b)
    jumps = (field.forward(b) - field.forward(a)).abs().nan_to_num()[:, :dim]
    pair, i = divmod(int((jumps / size[:dim]).argmax()), dim)
    if not jumps[pair, i] > JUMP * size[i]:
        return None
    where = ", ".join(f"{x:.3g}" for x in a[pair, : min(dim, 8)].tolist()) + ", …" * (dim > 8)
    return f"component {i} of f jumps by {float(jumps[pair, i]):.3g} at u = [{where}]"


def _keeps_moving(path: Tensor) -> bool:
    """Whether its range in the last quarter of the time is like that in the second."""
    _, second, _, last = (x.amax(0) - x.amin(0) for x in path.tensor_split(4))
    return bool(
        ((last > second / 2) & (last < 2 * second) & (last > 1e-4 * path.abs().amax(0))).any()
    )


def _turns(path: Tensor) -> int:
    signs = path.diff(dim=0).sign()
    return int((signs[1:] * signs[:-1] < 0).sum(0).max())


def with_orbit_problems(
    problems: list[str], evidence: Evidence, flow: Flow, starts: Tensor, duration: float
) -> list[str]:
    """Return the `problems`, with the first that one of the sampled orbits shows.

    Args:
        problems: Those that were found already.
        evidence: What the run recorded.
        flow: The system.
        starts: Of the members that did not fail, `[members, full]`.
        duration: The time that was measured.
    """
    if len(evidence.visited) < FEWEST_STATES:
        return problems
    d, small = flow.space.dim, ZERO / duration
    for member, states in enumerate(evidence.visited.unbind(1)):
        rates, path = evidence.rates[:, member], states[:, :d]
        exponents, errors = rates.mean(0), rates.std(0) / len(rates) ** 0.5
        late = path[len(path) // 2 :]
        repeats = len(late.unique(dim=0)) * REPEATS <= len(late)
        if repeats and exponents.max() > small and (path[-1] != starts[member, :d]).any():
            collapsed = (
                "The orbit collapsed in floating point: it repeats exactly, though it is unstable, "
                "so the exponents are those of that cycle or fixed point. Each step of a map with "
                "a slope of 2 loses one bit: use a slope just below it, as 2 - 1e-9."
            )
            return [collapsed, *(x for x in problems if x != DETACHED)]
        if flow.integrator.is_map or not _keeps_moving(path):
            continue
        if _turns(path) < FEWEST_TURNS and exponents.abs().max() < small:
            crept = (
                f"The run is too short: the state does not come round in {duration:.3g} time "
                "units. Give a dt in the system's own time, or use more steps."
            )
            return [*problems, crept]
        spans_zero = len(exponents) == d or exponents.min() < 0
        apart = (exponents.abs() > small + DEVIATIONS * errors).all()
        if spans_zero and apart and not flow.space.forced and _turns(path) >= FEWEST_TURNS:
            text = "A flow that keeps moving has a zero exponent, and this spectrum has none"
            if jump := find_jump(flow.field, states, d):
                text += (
                    f": {jump}, and tangents do not see a jump. Smooth it, as tanh(x / 0.01) for "
                    "sign(x), and use a dt that resolves that."
                )
                return [text, *(x for x in problems if x != DETACHED)]
            return [*problems, text + ". Use a smaller dt, and check that f is smooth."]
    return problems
