"""Sharing blocks of an ensemble among threads and among ranks."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from dynlearn.numerics.fields import Field
from dynlearn.numerics.flow import Flow
from dynlearn.progress import Progress, Tick, silent

T = TypeVar("T")
BLOCK_NUMBERS = 33_000  # of a block's states and tangents, which should stay near the cache


@dataclass(frozen=True)
class Workers:
    threads: int = 1
    progress: Progress = silent
    rank: int = 0
    ranks: int = 1

    def from_first_rank(self, value: T) -> T:
        if self.ranks == 1:
            return value
        box = [value]
        dist.broadcast_object_list(box)
        return box[0]

    def split(self, field: Field | Flow, starts: torch.Tensor, k: int) -> Sequence[torch.Tensor]:
        """Blocks do not depend on the threads, so neither do results.

        What is not compiled pays Python's overhead for each block, and gets few.
        """
        multiple = max(self.ranks, 2 if field.compiled(starts) else 1)
        blocks = multiple * -(-starts.numel() * (1 + k) // (multiple * BLOCK_NUMBERS))
        return starts.tensor_split(min(blocks, len(starts)))

    def map(
        self,
        label: str,
        field: Field | Flow,
        work: Callable[[torch.Tensor, Tick], T],
        blocks: Sequence[torch.Tensor],
        steps: int,
    ) -> list[T]:
        """`work` on every block, in order. Each call should tick `steps` in all."""
        own = blocks[self.rank :: self.ranks]
        abandoned = threading.Event()
        with self.progress(label, steps * len(own)) as tick:

            def checked_tick(done: int) -> None:
                if abandoned.is_set():
                    raise CancelledError
                tick(done)

            @torch.no_grad()
            def run(block: torch.Tensor) -> T:
                return work(block, checked_tick)

            if self.threads > 1 and field.compiled(blocks[0]):
                with ThreadPoolExecutor(self.threads) as pool:
                    try:
                        results = list(pool.map(run, own))
                    finally:
                        abandoned.set()
            else:
                results = [run(block) for block in own]
        if self.ranks == 1:
            return results
        shares: list[Any] = [None] * self.ranks
        dist.all_gather_object(shares, results)
        return [shares[i % self.ranks][i // self.ranks] for i in range(len(blocks))]
