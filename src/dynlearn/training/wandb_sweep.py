"""A sweep's comparison, as one more run of its W&B group. Imports no PyTorch."""

import io
from collections.abc import Sequence
from pathlib import Path

import pandas
from PIL import Image

from dynlearn.config.schema import LoggerSettings
from dynlearn.report.page import Picture, Table
from dynlearn.runs.folder import RunFolder
from dynlearn.training.wandb_session import open_run


def publish_sweep(settings: LoggerSettings, folder: Path, parts: Sequence[Table | Picture]) -> None:
    """Log the tables, the figures, `summary.csv` and the page, if the jobs logged to W&B.

    Args:
        settings: The logger of the sweep's jobs, as the command line gave it.
        folder: The sweep's folder, in which the comparison has been written.
        parts: The comparison's tables and figures.
    """
    if "wandb" not in settings.names:
        return
    import wandb

    group = settings.group or folder.resolve().name[:128]
    own = settings.model_copy(update={"group": group, "id": None, "run_name": "comparison"})
    with open_run(own, RunFolder(folder), {}, job_type="compare") as run:
        if run.disabled:
            return
        runs = pandas.read_csv(folder / "summary.csv")
        row: dict[str, object] = {"runs": wandb.Table(dataframe=runs, allow_mixed_types=True)}
        for index, part in enumerate(parts, 1):
            key = f"{index:02}_{_key(part.title)}"
            if isinstance(part, Table):
                cells = [list(cells) for cells in part.rows]
                row[f"tables/{key}"] = wandb.Table(list(part.headings), cells)
            else:
                image = Image.open(io.BytesIO(part.png))
                row[f"figures/{key}"] = wandb.Image(image, caption=part.note)
        row["report"] = wandb.Html((folder / "report.html").read_text("utf-8"), inject=False)
        run.log(row)


def _key(title: str) -> str:
    """W&B names a file and an artifact after each key."""
    words = "".join(x if x.isascii() and x.isalnum() else " " for x in title).split()
    return "_".join(words).lower()[:60]
