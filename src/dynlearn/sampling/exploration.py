"""What active learning has found, as a run folder keeps it in `survey.npz`."""

import json
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.checks import CALIBRATED
from dynlearn.config.run_folder.arrays import read_arrays, write_arrays
from dynlearn.config.run_folder.folder import RunFolder, damaged, strict
from dynlearn.config.tree import Config, matches
from dynlearn.losses import Batch


@dataclass(frozen=True)
class Exploration:
    """With it, a run is resumed or evaluated without repeating its calibration."""

    samples: Batch
    states: Tensor  # [n, full], on the attractor as far as it is known
    seen: Tensor  # [n, full]: the simulator's own trajectory
    calls: int
    values: Config  # for every key that may be `auto`
    held: bool = True  # the proxy's long run stayed with `seen`. If not, `states` may be far off

    def state_sets(self) -> tuple[Tensor, Tensor]:
        """States for training, and states to start rollouts from."""
        starts = self.states[1::2] if self.held else self.seen[len(self.seen) // 2 :]
        return self.states[::2], starts


def write_exploration(folder: RunFolder, found: Exploration) -> None:
    """Store what was `found` in a run `folder`."""
    named = {f"answers/{key}": x for key, x in found.samples.items()}
    named |= {"states": found.states, "seen": found.seen}
    facts = json.dumps(strict({"calls": found.calls, "values": found.values, "held": found.held}))
    write_arrays(
        folder.survey, {k: x.numpy() for k, x in named.items()} | {"facts": np.array(facts)}
    )


def read_exploration(folder: RunFolder) -> Exploration | None:
    """What a run `folder` holds; None if the run used no active learning."""
    if not folder.survey.exists():
        return None
    try:
        arrays = read_arrays(folder.survey)
        facts = json.loads(str(arrays.pop("facts")))
        tensors = {key.removeprefix("answers/"): torch.from_numpy(x) for key, x in arrays.items()}
        states, seen = tensors.pop("states"), tensors.pop("seen")
        # Nothing that names code may come from a folder.
        values = {key: x for key, x in facts["values"].items() if matches(key, CALIBRATED)}
        return Exploration(
            tensors, states, seen, int(facts["calls"]), values, facts.get("held", True)
        )
    except Exception as error:
        raise damaged(folder.survey, error) from None
