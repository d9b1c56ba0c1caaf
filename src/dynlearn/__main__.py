"""The `dynlearn` command, which hands its arguments to one of four subcommands."""

import argparse
import os
import sys
from importlib import import_module

from dynlearn import __version__

COMMANDS = {
    "train": "train a surrogate and evaluate it, resume a run, or run a sweep",
    "evaluate": "evaluate a stored model into a new run folder",
    "compare": "write tables and figures over all the runs below a folder",
    "export": "write a stored model for use outside Python",
}


def main() -> None:
    """Run the subcommand that `sys.argv` names, and exit with its status."""
    parser = argparse.ArgumentParser(
        prog="dynlearn",
        description="Learn surrogates of chaotic systems that keep the attractor.",
        epilog="dynlearn COMMAND --help lists a command's keys, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"dynlearn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    del sys.argv[1]
    sys.path.append(os.getcwd())  # as under `python -m`, so that system.field=sim:rhs is found
    from dynlearn.experiments.application import run_command

    run_command(name, import_module(f"dynlearn.{name}").main)


if __name__ == "__main__":
    main()
