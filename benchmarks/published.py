"""`multirun/published/`: each table, with the command and the commit that made it."""

import json
import subprocess
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT / "multirun" / "published"
INDEX = PUBLISHED / "provenance.json"


def current_commit() -> str:
    found = subprocess.run(
        ["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, capture_output=True, text=True
    )
    return found.stdout.strip() or "unknown"


COMMIT = current_commit()  # as the measurement began


def provenance() -> dict[str, dict[str, str]]:
    return json.loads(INDEX.read_text()) if INDEX.exists() else {}


consulted: list[str] = []  # the files that `read` has opened, so that a table can name its sources


def read(name: str) -> pd.DataFrame:
    consulted.append(name)
    return pd.read_csv(PUBLISHED / f"{name}.csv")


def publish(name: str, rows: Any, command: str, commit: str = COMMIT) -> None:
    table = pd.DataFrame(rows)
    table.to_csv(PUBLISHED / f"{name}.csv", index=False, float_format="%.6g")
    with FileLock(PUBLISHED.parent / ".provenance.lock"):
        entries = provenance() | {name: {"command": command, "commit": commit}}
        INDEX.write_text(json.dumps(entries, indent=1, sort_keys=True) + "\n")
    if table.shape[1] <= 14:
        print(table.to_string(index=False, float_format="%.3g"))


def amend(name: str, key: str, rows: list[dict[str, Any]], command: str) -> None:
    """Publish these rows in place of those with the same `key`, and keep the table's others."""
    earlier = read(name).to_dict("records") if name in provenance() else []
    publish(name, list({row[key]: row for row in [*earlier, *rows]}.values()), command)


def publish_methods(name: str, table: pd.DataFrame, command: str, commit: str) -> None:
    """Publish these methods' rows, and keep those of the others with their provenance."""
    earlier = provenance().get(name)
    if earlier is not None and len(others := read(name).query("method not in @table.method")):
        table = pd.concat([others, table])
        command = "; ".join(dict.fromkeys([*earlier["command"].split("; "), command]))
        commit = ", ".join(dict.fromkeys([*earlier["commit"].split(", "), commit]))
    publish(name, table, command, commit)
