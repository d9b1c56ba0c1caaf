"""Sharing blocks of an ensemble among threads and among ranks."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from dynlearn.dynamics.flow import Flow
from dynlearn.progress import Progress, Tick, silent

T = TypeVar("T")
BLOCK_NUMBERS = 33_000  # of a block's states and tangents, which should stay near the cache


@dataclass(frozen=True)
class Workers:
    """The threads of this process, and its place among the ranks of a distributed job."""

    threads: int = 1
    progress: Progress = silent
    rank: int = 0
    ranks: int = 1

    def alone(self) -> "Workers":
        """Return these threads, for work that the other ranks take no part in."""
        return Workers(self.threads, self.progress)

    def from_first_rank(self, value: T) -> T:
        """Return rank 0's `value` on every rank."""
        if self.ranks == 1:
            return value
        box = [value]
        dist.broadcast_object_list(box)
        return box[0]

    def split(self, field: Flow, starts: torch.Tensor, k: int) -> Sequence[torch.Tensor]:
        """Split `starts`, `[members, d]`, into blocks for the flow `field` with `k` tangents.

        The blocks do not depend on the threads, so neither do results. A flow that is not
        compiled pays Python's overhead for each block, and gets few.
        """
        multiple = max(self.ranks, 2 if field.compiled(starts) else 1)
        blocks = multiple * -(-starts.numel() * (1 + k) // (multiple * BLOCK_NUMBERS))
        return starts.tensor_split(min(blocks, len(starts)))

    def map(
        self,
        label: str,
        field: Flow,
        work: Callable[[torch.Tensor, Tick], T],
        blocks: Sequence[torch.Tensor],
        steps: int,
    ) -> list[T]:
        """Return `work(block, tick)` for every block, in order, on every rank.

        Args:
            label: Of the progress bar.
            field: The flow that `work` advances. Only a compiled one is shared among threads.
            work: Should tick `steps` in all.
            blocks: From `split`.
            steps: Of one block.
        """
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
