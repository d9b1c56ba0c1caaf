"""Models and checkpoints on disk."""

import hashlib
import io
import json
import zipfile
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import FORMAT, RunFolder, damaged
from dynlearn.errors import UserError

# The file's only metadata, since safetensors would write several in a random order.
CHECKSUM = "sha256"


def _checksum(tensors: dict[str, Tensor]) -> str:
    """Of the names, types, shapes and values."""
    total = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        total.update(f"{name} {tensor.dtype} {list(tensor.shape)}\n".encode())
        if tensor.numel():
            total.update(tensor.flatten().view(torch.uint8).numpy().data)
    return total.hexdigest()


def write_model(folder: RunFolder, network: dict[str, Tensor] | nn.Module) -> None:
    """Write `model.safetensors`, from named tensors or from a module's state."""
    tensors = network.state_dict() if isinstance(network, nn.Module) else network
    tensors = {key: x.detach().cpu().clone().contiguous() for key, x in tensors.items()}
    write_atomically(folder.model, safetensors.torch.save(tensors, {CHECKSUM: _checksum(tensors)}))


def read_model(folder: RunFolder) -> dict[str, Tensor]:
    """The tensors of `model.safetensors`. A missing, damaged or non-finite file is refused."""
    folder.require_model()
    try:
        content = folder.model.read_bytes()
        tensors = safetensors.torch.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        stored = (header.get("__metadata__") or {}).get(CHECKSUM)  # formats 1 to 4 have none
        if stored is not None and stored != _checksum(tensors):
            raise ValueError("the weights do not match their checksum")
        weights = [x for key, x in tensors.items() if key != "modes/mean"]  # it is NaN on land
        if not all(tensor.isfinite().all() for tensor in weights):
            raise ValueError("some weights are not finite")
    except Exception as error:
        remedy = f"delete it and have it written again by dynlearn train resume={folder.path}"
        raise damaged(folder.model, error, remedy) from None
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
