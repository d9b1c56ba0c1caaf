"""What is worked out from a module, kept for as long as the module stays the same."""

from itertools import chain
from operator import is_
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor, nn


class Snapshot:
    """It compares the weights themselves: PyTorch's version counters miss writes to `.data`."""

    def __init__(self, module: nn.Module) -> None:
        tables = ("__dict__", "_parameters", "_buffers", "_modules")
        self._views = [getattr(x, name).values() for x in module.modules() for name in tables]
        self._views = [view for view in self._views if view]
        self._values = list(chain.from_iterable(self._views))
        self._tensors = [*module.parameters(), *module.buffers()]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))
        # These views keep the memory alive, so no other tensor can come to have its address.
        self._arrays = [x.detach().numpy() for x in self._tensors]
        self._bytes = list(map(np.ndarray.tobytes, self._arrays))
        self.notes: dict[Any, Any] = {}

    def holds(self) -> bool:
        return (
            sum(map(len, self._views)) == len(self._values)
            and all(map(is_, chain.from_iterable(self._views), self._values))
            and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
            and list(map(np.ndarray.tobytes, self._arrays)) == self._bytes
        )


# Kept outside the modules, so that copies and pickles take none of it along.
SNAPSHOTS: WeakKeyDictionary[nn.Module, Snapshot] = WeakKeyDictionary()
