"""Batches of the steps along a path, of those beside it, and of their derivatives."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.config.run_folder.arrays import Rows
from dynlearn.config.schema import Settings
from dynlearn.dynamics.sampling import generator_for, held_out, spread_evenly, stacked
from dynlearn.errors import UserError
from dynlearn.losses import Batch, Objective
from dynlearn.losses.term import BRANCHES
from dynlearn.sampling.auto.from_fields import Reading
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.sampling.base import STEPS, Segments
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.path_limits import SEGMENTS
from dynlearn.sampling.shared_steps import covering
from dynlearn.sampling.trajectories import StateSet
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem
from dynlearn.systems.retries import with_retries

SINGLE_SHARE = 0.7  # of training is on single steps, which are cheaper, before segments of m
PIECE = 32  # states that are handled at once, where they may be large


class PathBatches(Segments):
    """Draws from an `exploration`. It reads by rows, so a large path stays on the disk."""

    precise = True
    exploration: Exploration
    samples: Batch
    system: Observed
    reading: type[Reading]
    slopes: Mapping[str, Batch] = {}

    def collect(self, problem: Problem, settings: Settings, pilot: Pilot | None) -> None:
        self.problem, self.settings = problem, settings
        self.dtype, large = getattr(torch, settings.precision), self.reading.large
        pieces = self._pieces(settings.system.delays)
        count, length = pieces.shape[:2]
        if length < SEGMENTS * settings.m:
            raise UserError(f"m={settings.m} is too long for a path of {length} steps. Lower it.")
        path = pieces.flatten(0, 1)
        self.path = StateSet(path, (length,) * count)
        # For each kind of sample: the states that a step starts from, and those that it reaches.
        steps = {"nominal": (path[:-1], path[1:])}
        if (beside := self.exploration.samples.get("perturbed")) is not None:
            steps["perturbed"] = beside[:, 0], beside[:, 1]
        self.slopes = _derivative_groups(self.exploration.samples) if settings.trains else {}
        corrects = self.system.baseline is not None and not settings.judged
        self.steps = {
            kind: (self._after_baseline(x) if corrects else x, y) for kind, (x, y) in steps.items()
        }
        # A model takes its scales from these. Of large states, a few of the path's are enough.
        rows = self._rows(1, held=False if large else None)
        self.samples = self._few({"nominal": rows["nominal"]} if large else rows, 1)
        held = torch.from_numpy(np.tile(held_out(length), count))
        most = max(self.reading.held_numbers // problem.space.dim, 4)
        parts = (spread_evenly(x.nonzero()[:, 0], most) for x in (~held, held))
        self.training, self.validation = (StateSet.of([path[x].to(self.dtype)]) for x in parts)

    def _pieces(self, delays: int | None) -> Tensor:
        """The path as `[pieces, time, full]`. A new piece begins where the parameters change."""
        rows, d = self.exploration.seen, self.system.columns
        changes = rows[:, self.system.plain.varied].diff(dim=0).any(1)
        pieces = rows.unflatten(0, (1 + int(changes.sum()), -1))
        if not delays:
            return pieces
        pasts = torch.from_numpy(stacked(pieces[..., :d].numpy(), delays))
        return torch.cat([pasts, pieces[:, delays - 1 :, d:]], -1)

    def _after_baseline(self, states: Tensor) -> Tensor:
        """The baseline's results at `[n, full]` states."""
        baseline, rows = self.system.baseline, Rows()
        assert baseline is not None
        with self.progress("Calling the baseline", len(states)) as tick:
            for piece in states.split(PIECE):
                found = with_retries(baseline, piece.numpy(), baseline.forward(piece).numpy())
                rows.append(found)
                if not np.isfinite(found).all():
                    raise UserError(
                        "system.baseline is not finite after one step from a state of the "
                        f"simulator. Give it shorter steps inside.{baseline.last_error()}"
                    )
                tick(len(piece))
        return torch.from_numpy(rows.array())

    @property
    def seen(self) -> Tensor:
        return self.path.states

    @property
    def paths(self) -> list[ndarray]:
        return [piece.numpy() for piece in self.path.states.split(self.path.lengths)]

    fitted_paths = paths  # with their held-out steps, which the fit of the noise tells apart

    def _rows(self, m: int, held: bool | None) -> dict[str, Tensor]:
        """Where the segments of m steps start that are `held` out, that are not, or all of them."""
        starts, pieces = self.path.segment_starts(m), len(self.path.lengths)
        rows = {kind: torch.arange(len(x)) for kind, (x, _) in self.steps.items()}
        rows |= {kind: torch.arange(len(x[kind])) for kind, x in self.slopes.items()}
        marks = {kind: held_out(len(x)) for kind, x in rows.items()}
        rows["nominal"], marks["nominal"] = starts, np.tile(held_out(len(starts) // pieces), pieces)
        if (shared := self.exploration.samples.get("shared")) is not None:
            pasts = (self.settings.system.delays or 1) - 1
            taken = covering(shared.numpy(), len(starts) // pieces, pasts, m)
            marks["nominal"] |= np.tile(taken, pieces)
        rows = rows if held is None else {k: x[marks[k] == held] for k, x in rows.items()}
        return {kind: x for kind, x in rows.items() if len(x)}

    def _batch(self, rows: dict[str, Tensor], m: int) -> Batch:
        """The segments and the derivatives at these `rows` of each kind."""
        found = {kind: self._read(kind, x, m) for kind, x in rows.items() if kind in BRANCHES}
        for kind in rows.keys() & self.slopes.keys():
            found |= {key: x[rows[kind]] for key, x in self.slopes[kind].items()}
        return found

    def _read(self, kind: str, rows: Tensor, m: int) -> Tensor:
        """Segments `[rows, 1 + m, full]`, within which no angle jumps. Perturbed ones are pairs."""
        starts, ends = self.steps[kind]
        ahead = torch.arange(m if kind == "nominal" else 1)
        x = torch.cat([starts[rows, None], ends[rows[:, None] + ahead]], 1)
        if self.problem.space.angles:
            x[:, 1:] = x[:, :1] + self.problem.space.difference(x[:, 1:], x[:, :-1]).cumsum(1)
        return x

    def _few(self, rows: dict[str, Tensor], m: int, share: float = 1) -> Batch:
        """The segments at these `rows`, thinned to a `share` of what may be held in memory."""
        states = int(share * self.reading.held_numbers) // self.problem.space.dim
        counts = {kind: max(states // (m if kind == "nominal" else 1), 4) for kind in rows}
        return self._batch({kind: spread_evenly(x, counts[kind]) for kind, x in rows.items()}, m)

    def validation_batch(self, objective: Objective) -> Batch:
        # Each number of a grid is a sample, and the network holds dozens for each.
        found = self._few(self._rows(objective.m, held=True), objective.m, share=1 / 8)
        return {kind: x.to(objective.model.device, self.dtype) for kind, x in found.items()}

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        rows = {m: self._rows(m, held=False) for m in {1, objective.m}}
        # An added term is promised segments of m steps.
        singles = (
            0
            if whole or self.settings.added_terms
            else SINGLE_SHARE * self.settings.trainer.max_steps
        )
        draw = self._pooled_batch if self.reading.large else self._split_batch
        device, group = objective.model.device, self.exploration.samples.get("symmetries")
        for step in steps:
            generator = generator_for(self.settings.seed, STEPS, step, rank)
            m = 1 if step < singles else objective.m
            found = self._few(rows[m], m) if whole else draw(rows[m], m, generator)
            batch = {kind: x.to(device, self.dtype) for kind, x in found.items()}
            if group is not None:
                chosen = torch.randint(len(group), (), generator=generator)
                batch["symmetry"] = group[chosen].long().to(device)
            yield batch

    def _split_batch(self, rows: dict[str, Tensor], m: int, generator: torch.Generator) -> Batch:
        """Segments of each kind, in proportion to their `rows`."""
        # Longer segments are dearer, but their steps are not independent samples.
        share = self.settings.data.batch_size / m ** (1 / 3)
        share /= sum(len(x) for kind, x in rows.items() if kind in BRANCHES)
        chosen = {
            kind: x[torch.randint(len(x), (math.ceil(share * len(x)),), generator=generator)]
            for kind, x in rows.items()
        }
        return self._batch(chosen, m)

    def _pooled_batch(self, rows: dict[str, Tensor], m: int, generator: torch.Generator) -> Batch:
        """A batch may be one large state, so the two kinds of step count by their numbers alone."""
        own, size = rows["nominal"], self.settings.data.batch_size
        known = torch.cat([x for kind, x in rows.items() if kind in BRANCHES]) if m == 1 else own
        chosen = torch.randint(len(known), (size, 1), generator=generator)
        found = [
            self._read("nominal" if i < len(own) else "perturbed", known[i], m) for i in chosen
        ]
        slopes = {
            kind: x[
                torch.randint(len(x), (math.ceil(size * len(x) / len(known)),), generator=generator)
            ]
            for kind, x in rows.items()
            if kind in self.slopes
        }
        return {"nominal": torch.cat(found)} | self._batch(slopes, m)


def _derivative_groups(samples: Batch) -> dict[str, Batch]:
    """The `samples` of derivatives on each branch, under the key of their states."""
    return {
        f"{branch}/states": {key: x for key, x in samples.items() if key.startswith(f"{branch}/")}
        for branch in BRANCHES
        if f"{branch}/states" in samples
    }
