"""Models and checkpoints on disk."""

import io
import zipfile
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import FORMAT, RunFolder, damaged
from dynlearn.errors import UserError

WEIGHTS_FORMAT = "1"  # the file's layout is the same in every format of the folder so far


def write_model(folder: RunFolder, network: dict[str, Tensor] | nn.Module) -> None:
    """Write `model.safetensors`, from named tensors or from a module's state."""
    tensors = network.state_dict() if isinstance(network, nn.Module) else network
    tensors = {key: x.detach().cpu().clone().contiguous() for key, x in tensors.items()}
    write_atomically(folder.model, safetensors.torch.save(tensors, {"format": WEIGHTS_FORMAT}))


def read_model(folder: RunFolder) -> dict[str, Tensor]:
    """The tensors of `model.safetensors`. A missing, cut or non-finite file is refused."""
    folder.require_model()
    try:
        tensors = safetensors.torch.load(folder.model.read_bytes())
    except Exception as error:
        raise damaged(folder.model, error) from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise damaged(folder.model, "some weights are not finite")
    return tensors


def write_checkpoint(folder: RunFolder, state: dict[str, Any]) -> None:
    """Write `checkpoints/last.ckpt`, from tensors and plain data."""
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **state}, buffer)
    write_atomically(folder.checkpoint, buffer.getvalue())


def read_checkpoint(folder: RunFolder) -> dict[str, Any] | None:
    """The checkpoint, or None. Only tensors and plain data are loaded, never objects."""
    if not folder.checkpoint.exists():
        return None
    try:
        with zipfile.ZipFile(folder.checkpoint) as archive:
            intact = archive.testzip() is None  # torch.load does not verify the checksums
        state = torch.load(folder.checkpoint, map_location="cpu", weights_only=True)
        version = int(state.pop("format"))
    except Exception:
        intact = False
    if not intact:
        raise bad_checkpoint(folder)
    if version > FORMAT:
        raise UserError(f"{folder.checkpoint} has the newer format {version}. Upgrade dynlearn.")
    return state


def bad_checkpoint(folder: RunFolder) -> UserError:
    """The error for a checkpoint from which the run cannot resume."""
    return UserError(
        f"{folder.checkpoint} is truncated, damaged or not this run's checkpoint. Restore it from "
        "a copy, or delete it to resume from step 0, which ends with the same weights."
    )
