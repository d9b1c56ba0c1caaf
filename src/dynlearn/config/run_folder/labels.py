"""`labels.json`: the names, coordinates and dates of the data that a model is from."""

import json

from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import RunFolder, damaged
from dynlearn.dynamics.labels import Labels


def write_labels(folder: RunFolder, labels: Labels) -> None:
    """Store some `labels` in a run `folder`."""
    text = json.dumps(labels.plain())
    write_atomically(folder.labels, lambda file: file.write(text.encode()))


def read_labels(folder: RunFolder) -> Labels | None:
    """Those of a run `folder`, or None if its model is not from data."""
    if not folder.labels.exists():
        return None
    try:
        return Labels.of_plain(json.loads(folder.labels.read_bytes()))
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise damaged(folder.labels, error, "delete it") from None
