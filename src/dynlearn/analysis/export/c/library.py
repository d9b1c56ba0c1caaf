"""The exported source, compiled and called from Python, and its check against PyTorch."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.autograd.functional import jvp, vjp

from dynlearn.analysis.export.c.method import Plain
from dynlearn.analysis.export.c.source import FUNCTIONS, Source
from dynlearn.analysis.export.whole import decoded, encoded
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import RunFailed


def find_compiler() -> list[str] | None:
    """The command in `CC` if that is set, or else a usual one. None if it is not installed."""
    given = shlex.split(os.environ.get("CC", ""))
    commands = [given] if given else [["cc"], ["gcc"], ["clang"]]
    return next((x for x in commands if shutil.which(x[0])), None)


class Library:
    """A `Source` compiled by a command, such as `["cc", "-O1"]`, and loaded.

    Raises:
        RunFailed: If the compiler fails.
        OSError: If what it made cannot run here.
    """

    def __init__(self, source: Source, command: Sequence[str]) -> None:
        self.source, self.work = source, np.full(source.work, np.nan)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            code, made = Path(folder, "source.c"), Path(folder, "library.so")
            code.write_text(source.files[f"{source.name}.c"], "utf-8")
            line = [*command, "-shared", "-fPIC", "-o", str(made), str(code), "-lm"]
            done = subprocess.run(line, capture_output=True, text=True, errors="replace")
            if done.returncode:
                raise RunFailed(
                    f"{command[0]} could not compile the source, so it was not written. Name "
                    "another compiler in CC, or skip the check with CC=none.\n"
                    + "\n".join(done.stderr.splitlines()[:8])
                )
            self.loaded = ctypes.CDLL(str(made))

    def call(self, function: str, u: ndarray, t: float, p: ndarray, *vectors: ndarray) -> ndarray:
        """One of `FUNCTIONS`, at a state `[d]`. Its scratch space is not on the stack."""
        out = np.empty(len(u))
        arrays = [np.ascontiguousarray(x, float) for x in (u, p, *vectors, out, self.work)]
        state, *others = (ctypes.c_void_p(x.ctypes.data) for x in arrays)
        self.loaded[f"{self.source.name}_{function}_work"](state, ctypes.c_double(t), *others)
        return out

    def convert(self, function: str, given: ndarray, length: int) -> ndarray:
        """`encode` or `decode` of one vector. The result has this `length`."""
        arrays = np.ascontiguousarray(given, float), np.empty(length)
        self.loaded[f"{self.source.name}_{function}"](
            *(ctypes.c_void_p(x.ctypes.data) for x in arrays)
        )
        return arrays[1]

    def correct(self, u: ndarray, *time: float) -> ndarray:
        """The correction of a state `[d]`. Only a forced one takes its `time`."""
        arrays = np.ascontiguousarray(u, float), np.empty(len(u)), self.work
        state, *others = (ctypes.c_void_p(x.ctypes.data) for x in arrays)
        self.loaded[f"{self.source.name}_correct_work"](state, *map(ctypes.c_double, time), *others)
        return arrays[1]


def _difference(rows: list[ndarray], expected: Tensor, unit: Tensor) -> float:
    """As a share of the greatest value. A mask must be NaN in both."""
    values = torch.from_numpy(np.stack(rows))
    masked = values.isnan() & expected.isnan()
    gaps, sizes = ((x / unit).abs().masked_fill(masked, 0) for x in (values - expected, expected))
    return float(gaps.max() / sizes.max().clamp(min=1e-300))


@dataclass(frozen=True)
class _Expected:
    """A step and a field in plain PyTorch, as functions of the states `u`, `[n, d]`."""

    step: Callable[[Tensor], Tensor]
    rhs: Callable[[Tensor], Tensor]
    u: Tensor
    spread: Tensor  # [d]

    def differences(
        self, library: Library, prefix: str, times: list[float], extras: Tensor
    ) -> dict[str, float]:
        """Of the `library`'s functions that have this `prefix` after its own."""
        step, u, spread = self.step, self.u, self.spread
        noise = torch.randn(u.shape, generator=torch.Generator().manual_seed(0), dtype=u.dtype)
        vectors = {"v": noise * spread, "w": noise / spread}
        expected = dict(zip(("step", "tangent"), jvp(step, u, vectors["v"]), strict=True))
        expected |= {"adjoint": vjp(step, u, vectors["w"])[1], "rhs": self.rhs(u)}
        found = {}
        for function in library.source.functions:
            given = [vectors[x].numpy() for x in FUNCTIONS[function][0]]
            rows = zip(u.numpy(), times, extras.numpy(), *given, strict=True)
            values = [library.call(prefix + function, *row) for row in rows]
            unit = 1 / spread if function == "adjoint" else spread
            found[prefix + function] = _difference(values, expected[function], unit)
        return found

    def of_whole_states(self, modes: Modes) -> "_Expected":
        """If these are coefficients. The states get a part that the modes do not hold."""

        def step(u: Tensor) -> Tensor:
            return decoded(modes, self.step(encoded(modes, u)))

        def rhs(u: Tensor) -> Tensor:
            z = encoded(modes, u)
            return jvp(partial(decoded, modes), z, self.rhs(z))[1]

        u, noise = decoded(modes, self.u), torch.Generator().manual_seed(1)
        beside = u + 0.1 * (u - u.mean(0)) * torch.randn(u.shape, generator=noise, dtype=u.dtype)
        sizes = u.abs().amax(0)  # a point on a wall has no spread
        return _Expected(step, rhs, beside, sizes.where(sizes > 0, 1))


def differences(
    library: Library, model: Surrogate, integrator: Integrator, states: Tensor
) -> dict[str, float]:
    """How far each compiled function is from plain PyTorch and its automatic derivatives.

    Args:
        library: The compiled source of `model` under `integrator`.
        model: In float64.
        integrator: With fixed steps.
        states: Several full states, `[n, full]`. Those that PyTorch cannot step are left out.

    Returns:
        The greatest difference as a share of the greatest value, with each coordinate in units of
        its spread. Empty if no state is left.
    """
    space, d, plain = model.space, model.dim, Plain(model)
    spread = states[:, :d].std(0).where(states[:, :d].std(0) > 0, 1)
    states = states[integrator.advance(plain, states[:, None]).isfinite().flatten(1).all(1)]
    if not len(states):
        return {}
    u, extras = states[:, :d], states[:, d:]

    def step(x: Tensor) -> Tensor:
        return integrator.advance(plain, torch.cat([x, extras], 1)[:, None])[:, 0, :d]

    def rhs(x: Tensor) -> Tensor:
        return model.forward(torch.cat([x, extras], 1))[:, :d]

    if library.source.functions == ("correct",):
        corrected = [library.correct(x[:d], *x[d:]) for x in states.numpy()]
        return {"correct": _difference(corrected, step(u), spread)}
    times = states[:, -1].tolist() if space.forced else [0.0] * len(states)
    own, modes = _Expected(step, rhs, u, spread), model.modes
    if modes is None:
        return own.differences(library, "", times, extras)
    whole = own.of_whole_states(modes)
    coefficients = [library.convert("encode", x, d) for x in whole.u.numpy()]
    fields = [library.convert("decode", x, len(whole.spread)) for x in u.numpy()]
    return {
        "encode": _difference(coefficients, encoded(modes, whole.u), spread),
        "decode": _difference(fields, decoded(modes, u), whole.spread),
        **own.differences(library, "reduced_", times, extras),
        **whole.differences(library, "", times, extras),
    }
