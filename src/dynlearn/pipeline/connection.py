"""Joining a black box to its stored answers and to its workers, for the length of a job."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dynlearn.config.schema import Settings
from dynlearn.errors import UserError, notice
from dynlearn.runs.folder import RunFolder, require_writable
from dynlearn.simulators.black_box import BlackBox
from dynlearn.simulators.pool import open_pool
from dynlearn.simulators.store import Store
from dynlearn.systems.base import System

LEAST_TIMEOUT, TIMEOUT_CALLS = 30, 100  # seconds, and usual calls


@contextmanager
def connected(
    system: System, settings: Settings, folder: RunFolder | None, executor: Executor | None = None
) -> Iterator[None]:
    """With no `system.answers` and no `folder`, nothing is stored."""
    box, section = system.simulator, settings.system
    if not isinstance(box, BlackBox):
        if executor is not None:
            raise UserError("executor is for a NumPy simulator, and this is none. Leave it out.")
        yield
        return
    simulator, home = box.simulator, None if folder is None else folder.answers
    if section.answers is not None:
        home = Path(section.answers).expanduser()
        require_writable(home, "system.answers")
    with ExitStack() as stack:
        if executor or section.dask or section.workers > 1 or section.timeout:
            usual = max(LEAST_TIMEOUT, TIMEOUT_CALLS * (box.call_count.seconds_a_call or 0))
            workers = (section.workers, section.dask, executor, section.timeout or usual)
            simulator.pool = stack.enter_context(open_pool(simulator.code, *workers))
            stack.callback(setattr, simulator, "pool", None)
        simulator.store = Store(home)
        stack.callback(setattr, simulator, "store", Store(None))
        stack.callback(simulator.store.close)
        if home is not None:
            simulator.adopt(home, box.rounding)
        if settings.source is not None and section.answers is None:
            try:
                simulator.adopt(RunFolder(settings.source.run).answers, box.rounding)
            except UserError:
                notice(
                    "The simulator is not the one that was learned, so its answers are not reused."
                )
        yield
