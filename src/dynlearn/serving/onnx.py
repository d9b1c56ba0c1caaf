"""The learned field, or a map's step, as ONNX, checked against PyTorch before it is written."""

import importlib.util
import logging
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.runs.atomic import write_atomically
from dynlearn.runs.folder import RunFolder
from dynlearn.serving.load import load

TOLERANCE = 1e-3


class _Graph(nn.Module):
    def __init__(self, model: Surrogate) -> None:
        super().__init__()
        self.model = model

    def forward(self, u: Tensor, *extras: Tensor) -> Tensor:
        """`extras` are the varied parameters and the time, each `[batch]`."""
        model = self.model
        full = torch.cat([u, *(x[:, None] for x in extras)], 1) if extras else u
        rates = model.forward(full)[:, : model.dim]
        return u + (model.dt or 1) * rates if model.is_map else rates


def _typical_inputs(model: Surrogate, input_scale: float | None) -> list[Tensor]:
    generator, space = torch.Generator().manual_seed(0), model.space
    states = 0.1 * torch.randn(64, model.dim, generator=generator)
    middle, spread = (x[: space.compared].float() for x in model.learned.extent())
    states[:, : space.compared] = (
        middle + 10 * spread / (input_scale or 1) * states[:, : space.compared]
    )
    ranges = [*space.parameters.values(), *[(0, space.period or 0)] * space.forced]
    return [states, *(a + (b - a) * torch.rand(64, generator=generator) for a, b in ranges)]


def export_onnx(folder: RunFolder, known: str | None = None, factory: str | None = None) -> float:
    """Write `field.onnx`, and return its relative difference from the stored model."""
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise UserError(
            'Export needs an optional extra. In the checkout, run: pip install ".[onnx]"'
        )
    import onnxruntime

    exact, single = (
        _Graph(load(folder.path, known, factory=factory).to(x)) for x in (torch.double, torch.float)
    )
    inputs = _typical_inputs(single.model, folder.read_config()["model"]["input_scale"])
    names = ["u", *single.model.space.parameters, "t"][: len(inputs)]
    rounded = single(*inputs).numpy()
    batch = {0: torch.export.Dim("batch")}
    for name in ("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                single.eval(),
                tuple(x[:3] for x in inputs),
                input_names=names,
                output_names=["u_next" if single.model.is_map else "du_dt"],
                dynamic_shapes=(batch, (batch,) * (len(inputs) - 1))[: len(inputs)],
                dynamo=True,
                verbose=False,
            )
    except Exception as failure:
        cause = str(failure.__cause__ or failure).strip().splitlines()[0]
        raise RunFailed(
            f"The field cannot be written as ONNX; check system.known or model.factory. {cause}"
        ) from None
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    expected = exact(*(x.double() for x in inputs)).numpy()
    feed = {name: x.numpy() for name, x in zip(names, inputs, strict=True)}
    size = np.abs(expected).max(0) + 1e-300
    error, rounding = (
        float((np.abs(values - expected) / size).max())
        for values in (session.run(None, feed)[0], rounded)
    )
    if not error <= TOLERANCE + 10 * rounding:
        raise RunFailed(
            f"The ONNX field differs from PyTorch by {error:.1e}, so it was not written."
        )
    if error > TOLERANCE:
        notice("float32 is coarse for these coordinates, whose offsets dwarf their spread.")
    write_atomically(folder.onnx, content)
    return error
