"""A pretend GPU. Its tensors lie in main memory, but say otherwise and keep a GPU's rules.

A tensor is on the device if its storage is marked. A result is marked if an argument is. Mixing
marked tensors with others, or handing one to NumPy, raises as it would on a real device.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from dynlearn.sampling.pipeline.optimizers import optimizer_class
from dynlearn.training import loop

DEVICE = torch.device("cuda", 0)
# These take tensors of both kinds, and the first decides where the result lies.
MAY_MIX = {"copy_", "__getitem__", "__setitem__", "index_put_", "__set__", "expand_as", "view_as"}
MAY_MIX |= {"_has_compatible_shallow_copy_type", "tensor_split", "backward", "grad"}
MAY_MIX |= {"__deepcopy__"}  # whose memo holds every tensor that was copied before


def on_device(x):
    try:
        return isinstance(x, torch.Tensor) and hasattr(x.untyped_storage(), "pretend")
    except (NotImplementedError, RuntimeError):  # a tensor that torch.func has wrapped
        return on_device(torch._C._functorch.get_unwrapped(x))


def mark(x):
    try:
        x.untyped_storage().pretend = True
    except (NotImplementedError, RuntimeError):
        mark(torch._C._functorch.get_unwrapped(x))


def is_device(x):
    return isinstance(x, torch.device) or (isinstance(x, str) and x.startswith(("cpu", "cuda")))


class PretendDevice(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = bool(tensors) and on_device(tensors[0])
        if name == "__get__" and there:
            answers = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name in ("numpy", "__array__") and there and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        if name == "_parse_to":
            return function(*args, **kwargs)
        named = [x for x in (*args[1:] * (name == "to"), kwargs.get("device")) if is_device(x)]
        if named or name in ("to", "type_as", "cpu", "cuda"):
            wanted = on_device(tensors[-1]) if tensors else False
            wanted = torch.device(named[0]).type == "cuda" if named else wanted
            wanted = {"cpu": False, "cuda": True}.get(name, wanted)
            args = [("cpu" if name == "to" and is_device(x) else x) for x in args]
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
            result = args[0] if name in ("cpu", "cuda") else function(*args, **kwargs)
            # Whatever changes sides is copied, so that no mark is shared.
            result = result.clone() if on_device(result) != wanted else result
        else:
            wanted = (
                there if name in MAY_MIX or name.startswith("new_") else self.side(name, tensors)
            )
            if (
                name == "__getitem__"
                and not there
                and any(x.ndim and on_device(x) for x in tensors)
            ):
                raise RuntimeError("indices should be on the CPU or on the indexed tensor's device")
            result = function(*args, **kwargs)
        for x in tree_leaves(result) if wanted else ():
            if isinstance(x, torch.Tensor):
                mark(x)
        return result

    @staticmethod
    def side(name, tensors):
        """A number on the CPU goes with anything."""
        sides = {on_device(x) for x in tensors if x.ndim or on_device(x)}
        if len(sides) > 1:
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        return True in sides


@contextmanager
def pretend_device():
    """Within it, runs take the device as they would a GPU. Yields it."""
    make_trainer = loop.make_trainer

    def on_the_device(settings, *arguments, **options):
        trainer = make_trainer(settings, *arguments, **options)
        if not optimizer_class(settings).cpu_only:
            assert isinstance(trainer.strategy, SingleDeviceStrategy)
            trainer.strategy._root_device = DEVICE
        return trainer

    with (
        patch.object(loop, "make_trainer", on_the_device),
        patch.object(CPUAccelerator, "setup_device"),
        PretendDevice(),
    ):
        yield DEVICE
