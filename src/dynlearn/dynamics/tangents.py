"""States that carry orthonormal tangents along: the QR method of Benettin et al. (1980)."""

import math

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import array, compilable, jit
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.loop import Loop
from dynlearn.dynamics.schedule import Schedule

LONGEST_INTERVAL = 100


def _loop_for(flow: Flow, z: Tensor, always: bool) -> Loop | None:
    """`always`, or for networks alone: a reference's rounding decides the data of a seed."""
    possible = flow.integrator.tableau and compilable(z) and z.is_contiguous()
    formula = flow.field.formula() if possible else None
    if formula is None or not (formula.layers.matrices or always):
        return None
    loop = Loop.of(formula.tables(z.numpy().dtype), flow.integrator)
    return loop if loop is not None and (always or loop.suits(len(z), z.shape[1] - 1)) else None


class Orbits:
    """An ensemble in motion. A member that blows up turns NaN and disturbs no other.

    Tangents are re-orthonormalised as seldom as the precision allows: between two such moments
    they may spread by a third of the digits. A stretch that overshoots is taken again.

    Args:
        flow: What advances the members.
        u0: Their full start states, `[batch, d]`.
        k: How many tangents each carries.
        scale: `[d]`. Tangents are orthonormal in the coordinates that are divided by it.
        schedule: Sets the coordinates beyond the user's before each step, as noise needs.
    """

    def __init__(
        self,
        flow: Flow,
        u0: Tensor,
        k: int = 0,
        scale: Tensor | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        batch, d = u0.shape
        self.flow, self.k, self.schedule, self.steps = flow, k, schedule, 0
        self.scale = u0.new_ones(d) if scale is None else scale.to(u0)
        directions = torch.randn(k, d, generator=torch.Generator().manual_seed(0)).to(u0)
        directions[:, flow.space.dim :] = 0
        tangents = (directions * self.scale).expand(batch, k, d)
        self.z = torch.cat([u0.detach()[:, None], tangents], 1)
        self.digits = -math.log(torch.finfo(u0.dtype).eps)
        self.fastest_spread = 0.0  # per step, so far
        # Which tangents a step has mapped to zero. Each was replaced, at a finite loss of growth.
        self.erased = torch.zeros(batch, k, dtype=torch.bool, device=u0.device)
        self._spare, self._interval = flow.field.project(directions * self.scale), 1
        self._loop = _loop_for(flow, self.z, always=schedule is not None)
        self._advance = flow.stepper(self.z)
        if k:
            self.orthonormalise(self.z)

    def orthonormalise(self, z: Tensor) -> Tensor:
        """In place, in coordinates divided by `scale`. Returns each tangent's log growth."""
        tangents = z[:, 1:]
        projected = self.flow.field.project(tangents)
        if projected is not tangents:
            tangents.copy_(projected)
        if compilable(z):
            weights, spare = array(self.scale**-2), array(self._spare)
            return torch.from_numpy(_gram_schmidt(z.numpy(), weights, spare))
        q, r = torch.linalg.qr((tangents / self.scale).mT)
        tangents.copy_(q.mT * self.scale)
        return r.diagonal(dim1=1, dim2=2).abs().log().double()

    def run(self, steps: int, stride: int = 1) -> tuple[Tensor, Tensor]:
        """Each `stride`-th state `[time, batch, d]`, and the log growth `[batch, k]`."""
        kept = self.z.new_empty(len(self.z), 1 + steps // stride, self.z.shape[2])
        growth = torch.zeros(len(self.z), self.k, dtype=torch.float64, device=self.z.device)
        # NumPy's indexing costs a tenth of PyTorch's, which tells on small ensembles.
        record, now = (x.numpy() if x.is_cpu else x for x in (kept, self.z[:, 0]))
        done = 0
        while done < steps:
            count = min(self._interval, steps - done) if self.k else steps
            before = self.z.clone()
            schedule, first = self.schedule, self.steps + done
            driven = None if schedule is None else schedule.over(first, count, self.z)
            if self._loop is not None:
                values = None if driven is None else driven.numpy()
                self._loop.run(self.z.numpy(), count, kept.numpy(), stride, done, values)
            else:
                for step in range(done + 1, done + count + 1):
                    if driven is not None:
                        self.z[:, 0, self.flow.space.dim :] = driven[:, step - done - 1]
                    self._advance()
                    if step % stride == 0:
                        record[:, step // stride] = now  # type: ignore[assignment]
            if self.k:
                gained = self.orthonormalise(self.z)
                if not self._accept(gained, count):
                    self.z.copy_(before)
                    continue
                if self.fastest_spread >= 2 * self.digits:
                    self.erased |= gained.isneginf()
                    gained = gained.masked_fill(gained.isneginf(), -2 * self.digits)
                growth += gained
            done += count
        self.steps += steps
        self.flow.space.wrap_(self.z[:, 0])
        states = kept[:, 1:].transpose(0, 1).contiguous()
        return self.flow.space.wrap_(states), growth

    def _accept(self, gained: Tensor, count: int) -> bool:
        """Set the next interval from the last one's spread, and say whether that one was safe."""
        spreads = gained.amax(1).clamp(min=0) - gained.amin(1).clamp(max=0)
        if not spreads.isfinite().all():
            alive = self.z[:, 0].isfinite().all(1) & ~spreads.isnan()
            spreads = torch.where(alive, spreads.clamp(max=2 * self.digits), 0)
        spread = float(spreads.max())
        self.fastest_spread = max(self.fastest_spread, spread / count)
        safe = int(self.digits / 3 / max(self.fastest_spread, 1e-12))
        self._interval = max(1, min(safe, 2 * self._interval, LONGEST_INTERVAL))
        return count == 1 or spread <= self.digits / 2


@jit
def _orthonormal_to(tangents: np.ndarray, row: int, others: int, weights: np.ndarray) -> float:
    """Make one of `[k, d]` tangents orthonormal to the first `others`. Returns its squared size."""
    d = len(weights)
    for other in range(others):
        if other == row:
            continue
        overlap = 0.0
        for i in range(d):
            overlap += weights[i] * tangents[row, i] * tangents[other, i]
        for i in range(d):
            tangents[row, i] -= overlap * tangents[other, i]
    square = 0.0
    for i in range(d):
        square += weights[i] * np.float64(tangents[row, i]) ** 2
    inverse = 1 / np.sqrt(square) if square != 0 else 0.0
    for i in range(d):
        tangents[row, i] *= inverse
    return square


@jit
def _gram_schmidt(z: np.ndarray, weights: np.ndarray, spare: np.ndarray) -> np.ndarray:
    batch, k = len(z), z.shape[1] - 1
    growth = np.empty((batch, k))
    for member in range(batch):
        tangents = z[member, 1:]
        for row in range(k):
            growth[member, row] = 0.5 * np.log(_orthonormal_to(tangents, row, row, weights))
        # A tangent that was mapped to zero is replaced last, and so takes nothing from the rest.
        for row in range(k):
            if growth[member, row] == -np.inf:
                for i in range(len(weights)):
                    tangents[row, i] = spare[row, i]
                _orthonormal_to(tangents, row, k, weights)
    return growth
