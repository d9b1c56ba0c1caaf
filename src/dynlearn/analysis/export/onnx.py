"""The learned field, or a map's step, as ONNX, checked against PyTorch before it is written."""

import importlib.util
import logging
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dynlearn.analysis.export.c.method import Plain, with_fixed_steps
from dynlearn.analysis.export.typical import typical_states
from dynlearn.analysis.export.whole import as_trained, decoded, encoded
from dynlearn.analysis.load import load
from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import RunFailed, UserError, notice

TOLERANCE = 1e-3  # rounding stays far below it
EXACT = 1e-10  # in float64, more than this is not rounding
WHOLE_STATES = 8  # at which a reduced model is checked
MOST_BYTES = 2e9  # of one file, which holds the modes once for each projection
ARITHMETIC = re.compile(r"_*[ri]?(add|sub|mul|div|truediv|pow|lerp|where)_*")


class _ExactNumbers(TorchFunctionMode):
    """Makes tensors of Python numbers in float64 arithmetic. ONNX would get them as float32."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        doubles = any(isinstance(x, Tensor) and x.dtype == torch.double for x in args)
        if doubles and func is Tensor.add and "alpha" in (kwargs or {}):  # as in a solver's stage
            return args[0] + args[1] * torch.tensor(kwargs["alpha"], dtype=torch.double)
        if doubles and ARITHMETIC.fullmatch(getattr(func, "__name__", "")):
            args = [
                torch.tensor(x, dtype=torch.double) if isinstance(x, float) else x for x in args
            ]
        return func(*args, **kwargs or {})


class _Graph(nn.Module):
    def __init__(self, model: Surrogate) -> None:
        super().__init__()
        self.model = model

    def forward(self, u: Tensor, *extras: Tensor) -> Tensor:
        """`extras` are the varied parameters and the time, each `[batch]`."""
        model = self.model
        full = torch.cat([u, *(x[:, None] for x in extras)], 1) if extras else u
        with _ExactNumbers():
            rates = model.forward(full)[:, : model.dim]
            return u + (model.dt or 1) * rates if model.is_map else rates

    @property
    def output(self) -> str:
        return "u_next" if self.model.is_map else "du_dt"

    def inputs(self, states: Tensor) -> list[Tensor]:
        """The arguments of `forward` at the model's full states."""
        d = self.model.dim
        return [states[:, :d], *states[:, d:].T]


class _WholeGraph(_Graph):
    """The step of a reduced model, from one whole state to the next."""

    output = "u_next"

    def __init__(self, model: Surrogate, modes: Modes, integrator: Integrator) -> None:
        super().__init__(model)
        self.modes, self.plain, self.integrator = modes, Plain(model), integrator

    def forward(self, u: Tensor, *extras: Tensor) -> Tensor:
        with _ExactNumbers():
            full = torch.cat([encoded(self.modes, u), *(x[:, None] for x in extras)], 1)
            stepped = self.integrator.advance(self.plain, full[:, None])
            return decoded(self.modes, stepped[:, 0, : self.model.dim])

    def inputs(self, states: Tensor) -> list[Tensor]:
        z, *extras = super().inputs(states[:WHOLE_STATES])
        return [decoded(self.modes, z), *extras]


def _graphs(models: list[Surrogate], states: Tensor, dtype: torch.dtype) -> Sequence[_Graph]:
    """Of the same model in float64 and in `dtype`, with its typical `states`."""
    exact, modes = models[0], models[0].modes
    if modes is None:
        return [_Graph(x) for x in models]
    if (size := 2 * modes.basis.size * dtype.itemsize) > MOST_BYTES:
        raise UserError(
            f"This model's modes would take {size / 1e9:.1f} GB, and the limit for ONNX is "
            f"{MOST_BYTES / 1e9:g} GB. Use precision=float32, or a smaller system.reduce."
        )
    assert exact.integrator is not None
    integrator = with_fixed_steps(exact, exact.integrator, states)
    return [_WholeGraph(x, modes, integrator) for x in models]


def export_onnx(
    folder: RunFolder,
    known: str | None = None,
    factory: str | None = None,
    precision: str = "float32",
    file: Path | None = None,
) -> float:
    """Write a run's model as ONNX.

    Args:
        folder: The run folder.
        known: The user's known part, as `load` takes it.
        factory: What builds the user's network, as `load` takes it.
        precision: Of the inputs, the weights and the arithmetic: float32 or float64.
        file: By default `field.onnx` in the run folder.

    Returns:
        The relative difference between onnxruntime and the stored model.
    """
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise UserError(
            'Export needs an optional extra. In the checkout, run: pip install ".[onnx]"'
        )
    import onnxruntime

    stored = folder.read_config()
    if stored["system"].get("baseline") or stored["model"]["name"] == "conv":
        raise UserError("model=conv, and the correction of a baseline, have no ONNX. Use format=c.")
    dtype = getattr(torch, precision)
    models = [
        as_trained(load(folder.path, known, factory=factory)).to(x) for x in (torch.double, dtype)
    ]
    states = typical_states(models[0], folder)
    exact, graph = _graphs(models, states, dtype)
    inputs = [x.to(dtype).contiguous() for x in exact.inputs(states)]
    names = ["u", *graph.model.space.parameters, "t"][: len(inputs)]
    rounded = graph(*inputs).numpy()
    batch = {0: torch.export.Dim("batch")}
    for name in ("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                graph.eval(),
                tuple(x[:3] for x in inputs),
                input_names=names,
                output_names=[graph.output],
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
    try:
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    except onnxruntime.capi.onnxruntime_pybind11_state.NotImplemented as failure:
        raise RunFailed(
            f"onnxruntime lacks an operation of this model in {precision}, so it was not written. "
            f"Upgrade onnxruntime, or change precision. {failure}"
        ) from None
    expected = exact(*(x.double() for x in inputs)).numpy()
    feed = {name: x.numpy() for name, x in zip(names, inputs, strict=True)}
    size, unmasked = np.abs(expected).max(0) + 1e-300, ~inputs[0][0].isnan().numpy()
    error, rounding = (
        float((np.abs(values - expected) / size)[:, unmasked].max())
        for values in (session.run(None, feed)[0], rounded)
    )
    if not error <= TOLERANCE + 10 * rounding:
        raise RunFailed(
            f"The ONNX field differs from PyTorch by {error:.1e}, so it was not written."
        )
    if error > TOLERANCE:
        notice(
            "float32 is coarse for these coordinates, whose offsets dwarf their spread. Use "
            "precision=float64."
        )
    elif dtype == torch.double and error > EXACT:
        notice("ONNX holds some constants of this model in float32, which limits its accuracy.")
    write_atomically(file or folder.onnx, content)
    return error
