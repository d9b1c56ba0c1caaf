"""The process's environment variables, and the machine's memory."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def environment(values: Mapping[str, object]) -> Iterator[None]:
    """Set these variables, and put them back afterwards. Others are left as the block sets them.

    Args:
        values: Each variable's name, and a value that is written as text.
    """
    before = {name: os.environ.get(name) for name in values}
    try:
        os.environ.update({name: str(value) for name, value in values.items()})
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def machine_memory() -> float:
    """In bytes: the machine's, or its container's if that is less."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(x for x in limits if x > 0)
