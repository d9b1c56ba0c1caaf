"""What a path must be long enough for, and small enough for."""

import shutil
import tempfile

from dynlearn.config.schema import Settings
from dynlearn.config.sizes import address_space
from dynlearn.errors import UserError

SHORTEST_PIECE = 50  # steps, of which some must be held out
SEGMENTS = 4  # of m steps, which each piece must hold


def require_length(settings: Settings, length: int, first: int, shortest: int) -> None:
    """Refuse the keys that the pieces of a path are too short for. Those that are `auto` pass.

    Args:
        settings: The run's.
        length: The states in each piece, or the most that there can be.
        first: How many of them are left out, on the way to the attractor.
        shortest: The fewest from which the form of a model can be found.
    """
    given = {"system.transient": settings.system.transient, "m": settings.m}
    given["system.delays"] = settings.system.delays or 0
    given = {key: 0 if key in settings.automatic else x for key, x in given.items()}
    past = max(given["system.delays"] - 1, 0)
    needs = {
        "system.transient": shortest,
        "system.delays": past + SHORTEST_PIECE,
        "m": past + SEGMENTS * given["m"],
    }
    for key, needed in needs.items():
        if given[key] and length < first + needed:
            raise UserError(
                f"{key}={given[key]:g} is too long for a path of {length:,} steps: it needs "
                f"{first + needed:,}. Lower it, or raise system.max_calls or data.calls."
            )


def require_space(states: float, numbers: int) -> None:
    """Refuse a path of so many `states`, each of so many `numbers`, if it cannot be kept.

    A large one lies in a temporary file, which is mapped into memory.
    """
    needed, folder = 8 * states * numbers, tempfile.gettempdir()
    rooms = {
        f"{folder}, which TMPDIR chooses, has": shutil.disk_usage(folder).free,
        "the limit on this process's memory leaves": address_space(),
    }
    for bound, room in rooms.items():
        if needed > room:
            raise UserError(
                f"A path of {states:,.0f} states of {numbers:,} numbers takes {needed / 1e9:,.1f} "
                f"GB, and {bound} {room / 1e9:,.1f} GB. Lower system.max_calls or data.calls, or "
                "learn a smaller state, with system.coarsen or system.observe."
            )
