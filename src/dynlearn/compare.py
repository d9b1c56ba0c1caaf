"""`dynlearn compare runs=DIR`: tables and figures over all the runs below a folder."""

from pathlib import Path

from dynlearn.experiments.application import Arguments, required_folder, run_command


def main(arguments: Arguments) -> int:
    """Run the command, and return its exit status."""
    folder, _ = required_folder("compare", "runs", arguments)
    from dynlearn.experiments.comparison import compare

    compare(Path(folder).expanduser())
    return 0


if __name__ == "__main__":
    run_command("compare", main)
