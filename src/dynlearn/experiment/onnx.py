"""The learned field as ONNX, checked against PyTorch before it is written."""

import importlib.util
import logging
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.experiment.build import load, network_of
from dynlearn.numerics.composite import Hybrid
from dynlearn.runs.atomic import write_atomically
from dynlearn.runs.folder import RunFolder

TOLERANCE = 1e-3


class _Graph(nn.Module):
    def __init__(self, field: Hybrid) -> None:
        super().__init__()
        self.field = field

    def forward(self, u: Tensor) -> Tensor:
        return self.field.forward(u)


def _typical_states(field: Hybrid, input_scale: float | None) -> Tensor:
    network = network_of(field)
    assert field.dim is not None
    states = 0.1 * torch.randn(64, field.dim, generator=torch.Generator().manual_seed(0))
    inputs = slice(None) if len(network.input_shift) == field.size else slice(1)
    spread = network.input_scale[inputs] / (input_scale or 1)
    states[:, : field.size] = network.input_shift[inputs] + 10 * spread * states[:, : field.size]
    return states


def export_onnx(folder: RunFolder, known: str | None = None) -> float:
    """Write `field.onnx`, and return its relative difference from the stored model."""
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise UserError(
            'Export needs an optional extra. In the checkout, run: pip install ".[onnx]"'
        )
    import onnxruntime

    exact, field = load(folder.path, known).double(), load(folder.path, known).float()
    states = _typical_states(field, folder.read_config()["model"]["input_scale"])
    rounded = field(states).numpy()
    for name in ("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _Graph(field).eval(),
                (states[:3],),
                input_names=["u"],
                output_names=["du_dt"],
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                dynamo=True,
                verbose=False,
            )
    except Exception as failure:
        cause = str(failure.__cause__ or failure).strip().splitlines()[0]
        raise RunFailed(
            f"The field cannot be written as ONNX; check system.known. {cause}"
        ) from None
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    expected = exact(states.double()).numpy()
    size = np.abs(expected).max(0) + 1e-300
    error, rounding = (
        float((np.abs(values - expected) / size).max())
        for values in (session.run(None, {"u": states.numpy()})[0], rounded)
    )
    if not error <= TOLERANCE + 10 * rounding:
        raise RunFailed(
            f"The ONNX field differs from PyTorch by {error:.1e}, so it was not written."
        )
    if error > TOLERANCE:
        notice("float32 is coarse for these coordinates, whose offsets dwarf their spread.")
    write_atomically(folder.onnx, content)
    return error
