"""Compiled CPU kernels. Numba brings its own code generator, so no compiler is needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, so that it can be limited)
import torch
from numba.core import config, event
from threadpoolctl import threadpool_limits

from dynlearn.dynamics._kernels.kernel_cache import KernelCache
from dynlearn.progress import compiling

ENABLED = not getattr(config, "DISABLE_JIT", False)  # debuggers set NUMBA_DISABLE_JIT=1
# kernel(z, out) is `Field.jvp` on contiguous arrays, written into `out`.
Kernel = Callable[[np.ndarray, np.ndarray], None]


class _TellProgress(event.Listener):
    def on_start(self, _: event.Event) -> None:
        compiling(True)

    def on_end(self, _: event.Event) -> None:
        compiling(False)


event.register("numba:compile", _TellProgress())


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function at its first call, with these further options of Numba's, and cache it."""
    # These flags allow vector code and still let NaN and infinity through.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    kernel: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write a cache, or no source to read
        kernel._cache = KernelCache(function)  # where `cache=True` puts Numba's own
    return kernel


def jit_bare(function: Callable[..., Any]) -> Any:
    """`jit` for a part of other kernels that allocates nothing, and so counts no references."""
    return jit(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def compilable(tensor: torch.Tensor) -> bool:
    """Whether kernels can take this tensor. If not, the plain PyTorch path does the work."""
    return ENABLED and tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)


def array(tensor: torch.Tensor) -> np.ndarray:
    """A CPU tensor as a contiguous array, without a copy if it is contiguous."""
    return tensor.detach().contiguous().numpy()


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Bits repeat only at one thread count, and small products are fastest on one thread."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)
