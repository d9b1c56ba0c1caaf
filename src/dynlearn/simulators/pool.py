"""Makes a simulator's calls side by side, on any `Executor`. Imports no PyTorch."""

import multiprocessing
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from dynlearn.errors import RunFailed, UserError
from dynlearn.simulators.base import Simulator
from dynlearn.simulators.code import MODULE_PREFIX, describe, import_file

# The results and the last error. No results mean that the call hung, or crashed its process.
Reply = tuple[np.ndarray | None, str | None]
Packed = tuple[tuple[str, ...], bytes]  # the user's files to import, and the pickled simulator
IDLE_SECONDS = 300
CONNECT_SECONDS = 10
_idle_processes: list[Any] = []
# loky imports parts of itself as it starts a process, which another thread may find half-made.
_starting = threading.Lock()


class Task:
    """`Simulator.evaluate`, which is always pickled by cloudpickle, so that closures work."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator

    def __call__(self, question: str, rows: np.ndarray) -> Reply:
        try:
            return self.simulator.evaluate(question, rows)
        except SystemExit as stop:
            return None, describe(stop)

    @cached_property
    def packed(self) -> Packed:
        try:
            content = cloudpickle.dumps(self.simulator)
        except Exception as error:
            raise UserError(
                "The simulator cannot be sent to other processes. Define it at the top of a file, "
                f"or use system.workers=1.\n{describe(error)}"
            ) from None
        own = (name for name in list(sys.modules) if name.startswith(MODULE_PREFIX))
        return tuple(str(sys.modules[x].__file__) for x in own if x.encode() in content), content

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self.packed


@lru_cache(maxsize=4)
def _unpack(files: tuple[str, ...], content: bytes) -> Task:
    for file in files:
        import_file(Path(file))
    return Task(cloudpickle.loads(content))


def _evaluate(packed: Packed, question: str, rows: np.ndarray) -> Reply:
    return _unpack(*packed)(question, rows)


def _start_process(packed: Packed) -> Any:
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with _starting:
        multiprocessing.current_process().daemon = False  # or a Dask worker may start none
        process = ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=one_thread)
        loaded = process.submit(_evaluate, packed, "value", np.empty((0, 0)))
    loaded.result()  # a first task with no rows, so that imports do not count toward the timeout
    return process


def in_own_process(packed: Packed, question: str, rows: np.ndarray, timeout: float) -> Reply:
    """Evaluate in a joblib process of its own, so that a crash or a hang harms no other call."""
    try:
        process = _idle_processes.pop()
    except IndexError:
        process = _start_process(packed)
    try:
        reply = process.submit(_evaluate, packed, question, rows).result(timeout)
    except (TimeoutError, BrokenExecutor) as error:
        process.shutdown(kill_workers=True)
        hung = isinstance(error, TimeoutError)
        return None, f"no reply within system.timeout={timeout:.3g} s" if hung else "it crashed"
    _idle_processes.append(process)
    return reply


@dataclass(frozen=True)
class Pool:
    """Workers that evaluate one simulator."""

    executor: Executor
    task: Task
    timeout: float  # seconds for one call
    isolates: bool  # each call gets a process that can be killed
    size: int = 8  # how many calls it may be making at once

    def replies(self, question: str, pieces: list[np.ndarray]) -> Iterator[tuple[int, Reply]]:
        """Each piece's number and its reply, as they come."""
        waiting: dict[Any, int] = {}
        try:
            for i, rows in enumerate(pieces):
                work: Any = (self.task, question, rows)
                if self.isolates:
                    work = (
                        in_own_process,
                        self.task.packed,
                        question,
                        rows,
                        self.timeout * len(rows),
                    )
                waiting[self.executor.submit(*work)] = i
            while waiting:
                patience = None if self.isolates else self.timeout * max(map(len, pieces))
                done = wait(waiting, patience, FIRST_COMPLETED).done
                for future in done:
                    yield waiting.pop(future), future.result()
                # The caller's executor cannot be made to stop a call. It is given up on.
                hung = [] if done else [x for x in waiting if x.running()] or list(waiting)
                for future in hung:
                    future.cancel()
                    yield waiting.pop(future), (None, f"no reply within {self.timeout:.3g} s")
        except (UserError, RunFailed):
            raise
        except Exception as error:
            raise RunFailed(
                "The simulator's workers cannot be used. The samples so far are stored: mend that, "
                f"and resume.\n{describe(error)}"
            ) from None
        finally:
            for future in waiting:
                future.cancel()


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UserError(
            'system.dask needs an optional extra. In the checkout, run: pip install ".[dask]"'
        ) from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(
            f"system.dask={address}: no Dask scheduler answers there ({error}). Start one, or "
            "leave system.dask out."
        ) from None


@contextmanager
def open_pool(
    simulator: Simulator, workers: int, dask: str | None, executor: Executor | None, timeout: float
) -> Iterator[Pool]:
    """The caller's `executor`, else a Dask cluster, else so many local processes."""
    task = Task(simulator)
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise UserError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        yield Pool(executor, task, timeout, isolates=False)
    elif dask is not None:
        with _dask_client(dask) as client:
            size = max(sum(client.nthreads().values()), 1)
            yield Pool(client.get_executor(pure=False), task, timeout, True, size)
    else:
        threads = ThreadPoolExecutor(workers)
        try:
            yield Pool(threads, task, timeout, True, workers)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            with suppress(IndexError):
                while True:
                    _idle_processes.pop().shutdown(kill_workers=True)
