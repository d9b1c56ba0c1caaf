"""Joins a black box to its store of samples and to its workers, for the length of a job."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dynlearn.config.run_folder.folder import RunFolder, require_writable
from dynlearn.config.schema import Settings
from dynlearn.errors import UserError, notice
from dynlearn.progress import showing_rate
from dynlearn.systems.base import System
from dynlearn.systems.simulators.base import LEAST_TIMEOUT, TIMEOUT_CALLS
from dynlearn.systems.simulators.pool import open_pool
from dynlearn.systems.simulators.server_queue import patience
from dynlearn.systems.simulators.store import Store


@contextmanager
def connected(
    system: System, settings: Settings, folder: RunFolder | None, executor: Executor | None = None
) -> Iterator[None]:
    """A block in which the simulator's calls use the store and the workers of the settings.

    Args:
        system: A system or a problem. Only its `simulator` is used.
        settings: The job's settings.
        folder: The run folder. With neither it nor `system.answers`, nothing is stored.
        executor: The user's own workers.
    """
    box, section = system.simulator, settings.system
    if box is None or box.differentiable:
        if executor is not None:
            raise UserError("Only a black-box simulator can use an executor. Leave executor= out.")
        yield
        return
    caller, own = box.caller, None if folder is None else folder.answers
    shared = None if section.answers is None else Path(section.answers).expanduser()
    if shared is not None:
        require_writable(shared, "system.answers")
    with ExitStack() as stack:
        stack.enter_context(showing_rate(lambda: caller.call_count.calls))
        stack.callback(box.code.close)
        external = box.code.external
        wanted = (
            executor or section.dask or section.workers > 1 or (section.timeout and not external)
        )
        if wanted and box.code.stochastic and not external:
            notice(
                "A stochastic function is called in this process, with no timeout: workers would "
                "get copies of its generator, and repeat each other's noise."
            )
        elif wanted:
            usual = max(LEAST_TIMEOUT, TIMEOUT_CALLS * (box.call_count.seconds_a_call or 0))
            # An external simulator gives up first, since it can say more of a call that hangs.
            timeout = section.timeout or usual
            timeout += (timeout + patience(timeout)) * external
            workers = (section.workers, section.dask, executor, timeout)
            caller.pool = stack.enter_context(open_pool(box.code, *workers))
            stack.callback(setattr, caller, "pool", None)
            box.code.close()  # what its first calls have started would only be idle
        stack.callback(setattr, caller, "store", Store(None))

        def keep_in(home: Path | None) -> None:
            caller.store = Store(home, box.code.fingerprint())
            stack.callback(caller.store.close)
            if home is not None:
                caller.adopt(home, box.arithmetic, same_run=home is own)

        if settings.source is None:
            keep_in(shared or own)
        else:  # an evaluation may well ask how far the model is from an edited simulator
            try:
                keep_in(shared or own)
                if shared is None:
                    caller.adopt(RunFolder(settings.source.run).answers, box.arithmetic)
            except UserError:
                notice("This is not the simulator that was learned, so no samples are reused.")
                keep_in(own)
        yield
    if external and (count := box.call_count).failed:
        notice(f"{count.failed:,} of {count.calls:,} calls failed.{count.explanation()}")
