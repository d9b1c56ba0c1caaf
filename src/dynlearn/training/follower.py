"""A rank other than the first. Its orders come on standard input, and it writes no results."""

import json
import os
import sys
import threading
import warnings
from contextlib import ExitStack

from dynlearn.errors import RunFailed, UserError


def exit_with_first_rank() -> None:
    """End this process when the first rank ends."""
    sys.stdin.read()  # returns when rank 0 has gone, however it went
    os._exit(1)


def main() -> None:
    """Prepare the same run as the first rank, say so, and take a share of its work."""
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=exit_with_first_rank, daemon=True).start()
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # nobody reads what a user's code prints here
    warnings.simplefilter("ignore")

    from dynlearn.calibration.survey import read_survey
    from dynlearn.config.checks import validate
    from dynlearn.evaluation import evaluate
    from dynlearn.numerics.jit import limit_threads
    from dynlearn.pipeline.build import build_system
    from dynlearn.pipeline.connection import connected
    from dynlearn.pipeline.prepare import prepare
    from dynlearn.runs.folder import RunFolder
    from dynlearn.training.loop import make_workers, resumed_module, stored_model, train
    from dynlearn.training.ranks import joined

    config, rank = order["config"], order["rank"]
    with limit_threads(config["threads"]), ExitStack() as stack:
        settings, folder = validate(config), RunFolder(order["folder"])
        system = build_system(settings)
        stack.enter_context(connected(system, settings, folder))
        run = prepare(settings, system=system, earlier=read_survey(folder))
        workers = make_workers(run.settings, rank=rank)
        module = None if run.settings.source else resumed_module(run, folder)
        print("ready", file=answer, flush=True)
        with joined(rank, workers.ranks, order["port"]):
            if module is None:
                evaluate(run, stored_model(run, folder), workers)
            else:
                train(module, workers)


if __name__ == "__main__":
    status = 1
    try:
        main()
        status = 0
    except (UserError, RunFailed) as error:
        print(f"Error in another rank: {error}", file=sys.stderr, flush=True)
    except Exception:
        sys.excepthook(*sys.exc_info())
    os._exit(status)  # a normal exit would wait on the thread that reads standard input
