"""Makes a simulator's calls side by side, on any `Executor`. Imports no PyTorch."""

import multiprocessing
import os
import secrets
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.simulators.base import Simulator
from dynlearn.simulators.code import (
    MODULE_PREFIX,
    NOT_THE_USERS,
    describe,
    import_file,
    search_last,
)

# The results and the last error. No results mean that the call hung, or crashed its process.
Reply = tuple[np.ndarray | None, str | None]
Packed = tuple[tuple[str, ...], bytes]  # the user's folders and files, and the pickled simulator
IDLE_SECONDS = 300
CONNECT_SECONDS = 10
STARTS = 3  # of a process that dies as it loads the simulator, before that is the user's to mend
USUAL_SIZE = 8  # of a pool that does not say how many calls it can make at once
THREAD_VARIABLES = (  # those that joblib limits
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
)
NO_ROWS = np.empty((0, 0))  # evaluating these loads the simulator, and does not call it
# loky imports parts of itself as it starts a process, which another thread may find half-made.
_starting = threading.Lock()


@dataclass(eq=False)
class Task:
    """`Simulator.evaluate`, which is always pickled by cloudpickle, so that closures work."""

    simulator: Simulator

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
        files = [str(sys.modules[x].__file__) for x in own if x.encode() in content]
        folders = (os.path.abspath(x) for x in sys.path)
        folders = (x for x in folders if os.path.isdir(x) and not x.startswith(NOT_THE_USERS))
        # Unpickling ignores the token. It keeps a later job from this one's processes, in which
        # the user's other modules may be out of date.
        return (*folders, *files), content + secrets.token_bytes(8)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self.packed


@lru_cache(maxsize=4)
def _unpack(paths: tuple[str, ...], content: bytes) -> Task:
    for path in paths:
        if path.endswith(".py"):
            import_file(Path(path))
        else:
            search_last(path)
    return Task(cloudpickle.loads(content))


def _evaluate(packed: Packed, question: str, rows: np.ndarray) -> Reply:
    return _unpack(*packed)(question, rows)


def _end_with(parent: int) -> None:
    """Make this worker exit when its `parent` dies, which may have had no time to stop it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class Processes:
    """joblib processes that each make one call at a time, so a crash or a hang harms no other."""

    def __init__(self) -> None:
        self._lock, self._closed = threading.Lock(), False
        self._all: dict[Any, bytes] = {}  # the simulator of each
        self._idle: dict[Any, float] = {}  # since when

    def evaluate(
        self, packed: Packed, question: str, rows: np.ndarray, timeout: float, anew: bool = False
    ) -> Reply:
        """Evaluate rows within `timeout` seconds, in an idle process unless it is to be `anew`."""
        process = self._take_idle(packed[1])
        if process is not None and (anew or not self._loads(process, packed)):
            self._end(process)
            process = None
        process = process or self._start(packed)
        try:
            reply = process.submit(_evaluate, packed, question, rows).result(timeout)
        except (TimeoutError, BrokenExecutor) as error:
            self._end(process)
            late = f"no reply within system.timeout={timeout:.3g} s"
            return None, late if isinstance(error, TimeoutError) else "it crashed"
        with self._lock:
            self._idle[process] = time.monotonic()
        return reply

    def _take_idle(self, content: bytes) -> Any:
        with self._lock:
            now = time.monotonic()
            retired = [x for x, since in self._idle.items() if now - since > IDLE_SECONDS]
            usable = (x for x in self._idle if self._all.get(x) == content and x not in retired)
            found = next(usable, None)
            for process in (*retired, found):
                self._idle.pop(process, None)
        for process in retired:
            self._end(process)
        return found

    def _loads(self, process: Any, packed: Packed) -> bool:
        """Whether it is alive. This comes before each call, so imports are never timed with one:
        loky may have replaced the process by a new one."""
        try:
            process.submit(_evaluate, packed, "value", NO_ROWS).result()
        except BrokenExecutor:
            return False
        return True

    def _start(self, packed: Packed) -> Any:
        for _ in range(STARTS):
            with _starting, self._lock:
                if self._closed:
                    raise RunFailed("The simulator's workers have been stopped.")
                multiprocessing.current_process().daemon = False  # or a Dask worker may start none
                one_thread = dict.fromkeys(THREAD_VARIABLES, "1")
                tied = {"initializer": _end_with, "initargs": (os.getpid(),)}
                process = ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=one_thread, **tied)
                self._all[process] = packed[1]
                # This starts it. loky takes memory that comes after a first task for a leak.
                process.submit(_evaluate, packed, "value", NO_ROWS)
            if self._loads(process, packed):
                return process
            self._end(process)
        raise RuntimeError(f"A process crashed as it loaded the simulator, {STARTS} times over.")

    def _end(self, process: Any) -> None:
        with self._lock:
            if self._all.pop(process, None) is None:  # another thread has ended it
                return
            self._idle.pop(process, None)
        process.shutdown(kill_workers=True)

    def release(self, content: bytes) -> None:
        """Kill the processes of one simulator, busy or not."""
        with self._lock:
            processes = [x for x, own in self._all.items() if own == content]
        for process in processes:
            self._end(process)

    def close(self) -> None:
        """Kill every process, busy or not, and start no more."""
        with self._lock:
            self._closed, processes = True, list(self._all)
        for process in processes:
            self._end(process)


_of_this_worker = Processes()


def in_own_process(
    packed: Packed, question: str, rows: np.ndarray, timeout: float, anew: bool = False
) -> Reply:
    """`Processes.evaluate` on a Dask worker, whose processes are kept between its tasks."""
    return _of_this_worker.evaluate(packed, question, rows, timeout, anew)


def _release(content: bytes) -> None:
    _of_this_worker.release(content)


@dataclass(frozen=True)
class Pool:
    """Workers that evaluate one simulator. A call's time runs from when it starts."""

    executor: Executor
    task: Task
    timeout: float  # seconds for one call
    isolates: bool  # each call gets a process that can be killed
    size: int = USUAL_SIZE  # how many calls it may be making at once
    isolated: Callable[..., Reply] = in_own_process  # what the executor runs, if it isolates
    _given_up: list[Any] = field(default_factory=list)  # hung calls, which still hold a worker

    def replies(
        self, question: str, pieces: list[np.ndarray], anew: bool = False
    ) -> Iterator[tuple[int, Reply]]:
        """Each piece's number and its reply, as they come. `anew` asks for new processes."""
        waiting: dict[Any, int] = {}
        try:
            patience = None
            if not self.isolates:
                patience = self._seconds_to_load + self.timeout * max(map(len, pieces))
            for i, rows in enumerate(pieces):
                work: Any = (self.task, question, rows)
                if self.isolates:
                    timeout = self.timeout * len(rows)
                    work = (self.isolated, self.task.packed, question, rows, timeout, anew)
                waiting[self.executor.submit(*work)] = i
            yield from self._as_they_come(waiting, patience)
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

    @cached_property
    def _seconds_to_load(self) -> float:
        """Wait for the user's executor to have a worker. Each further one may take as long."""
        began = time.monotonic()
        self.executor.submit(self.task, "value", NO_ROWS).result()
        return time.monotonic() - began

    def _as_they_come(
        self, waiting: dict[Any, int], patience: float | None
    ) -> Iterator[tuple[int, Reply]]:
        latest = -1  # some executors never say that a call runs, but a later one's reply shows it
        while waiting:
            started = [x for x, i in waiting.items() if patience and (i < latest or x.running())]
            done = wait(waiting, patience, FIRST_COMPLETED).done
            for future in done:
                latest = max(latest, waiting[future])
                yield waiting.pop(future), future.result()
            if done or (not started and any(x.running() for x in waiting)):
                continue
            # The user's executor cannot be made to stop a call. It is given up on, and so are
            # those that wait for the worker that it holds.
            blocked = not all(x.done() for x in self._given_up)
            if not started and not blocked:
                notice("The simulator's calls are waiting for a free worker of the executor.")
            queued = list(waiting) if blocked else []
            for future in started or queued:
                self._given_up.extend([] if future.cancel() else [future])
                yield waiting.pop(future), (None, f"no reply within {self.timeout:.3g} s")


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
def _on_dask(client: Any, task: Task, timeout: float) -> Iterator[Pool]:
    """The cluster outlives the job, and the job's processes on it must not."""
    size = sum(client.nthreads().values()) or USUAL_SIZE  # its workers may still be queued
    try:
        yield Pool(client.get_executor(pure=False), task, timeout, True, size)
    finally:
        with suppress(Exception):  # the cluster may have gone
            client.run(_release, task.packed[1], callback_timeout=CONNECT_SECONDS)


@contextmanager
def open_pool(
    simulator: Simulator, workers: int, dask: str | None, executor: Any, timeout: float
) -> Iterator[Pool]:
    """The user's `executor` or Dask client, else a Dask cluster, else so many local processes."""
    task = Task(simulator)
    with ExitStack() as stack:
        if executor is None and dask is not None:
            executor = stack.enter_context(_dask_client(dask))
        if executor is None:
            threads, processes = ThreadPoolExecutor(workers), Processes()
            stack.callback(processes.close)
            stack.callback(threads.shutdown, wait=False, cancel_futures=True)
            pool = Pool(threads, task, timeout, True, workers, processes.evaluate)
        elif hasattr(executor, "get_executor"):
            pool = stack.enter_context(_on_dask(executor, task, timeout))
        elif hasattr(executor, "submit"):
            # Dask never says that a call has started, so its workers time their calls themselves.
            is_dask = type(executor).__module__.startswith("distributed.")
            pool = Pool(executor, task, timeout, isolates=is_dask)
        else:
            raise UserError(
                f"executor must be a concurrent.futures.Executor or a Dask Client: {executor!r} is "
                "neither."
            )
        yield pool
