"""A rank other than the first. Its orders come on standard input, and it writes no results."""

import json
import os
import pickle
import sys
import threading
import warnings

from dynlearn.errors import RunFailed, UserError


def exit_with_first_rank() -> None:
    """End this process when the first rank ends."""
    sys.stdin.read()  # returns when rank 0 has gone, however it went
    os._exit(1)


def main() -> None:
    """Read the arguments of `follow` as a line of JSON, and answer "ready" once it is."""
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=exit_with_first_rank, daemon=True).start()
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # nobody reads what a user's code prints here
    warnings.simplefilter("ignore")

    from dynlearn.training.job import follow  # late, since importing may print or warn

    pickle.loads(bytes.fromhex(order.pop("registrations")))  # the first rank's plug-ins
    follow(**order, ready=lambda: print("ready", file=answer, flush=True))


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
