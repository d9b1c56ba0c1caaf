"""Progress of long work. A function that takes a `Progress` prints nothing itself."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm import tqdm

Tick = Callable[[int], object]
Progress = Callable[[str, int], AbstractContextManager[Tick]]


@contextmanager
def silent(label: str, total: int) -> Iterator[Tick]:
    yield lambda done: None


@contextmanager
def bars(label: str, total: int) -> Iterator[Tick]:
    with tqdm(
        desc=label.ljust(28),
        total=total,
        ncols=88,
        delay=0.5,
        mininterval=0.3 if sys.stderr.isatty() else 10,  # a log file needs few lines
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    ) as bar:
        yield bar.update
