"""`dynlearn evaluate run=DIR`: evaluate a stored model into a new run folder."""

from dynlearn.experiments.application import Arguments, run_command, show_config, take
from dynlearn.experiments.plans import evaluation_config
from dynlearn.experiments.single import new_plan, run_single


def main(arguments: Arguments) -> int:
    """Run the command, and return its exit status."""
    names_run = take(arguments.overrides, "run")[0] is not None
    if arguments.show_config:
        show_config(evaluation_config(arguments.overrides) if names_run else {"run": None})
        return 0
    if arguments.multirun and names_run:
        from dynlearn.experiments.sweep import run_sweep

        return run_sweep("train", arguments)
    config = evaluation_config(arguments.overrides)
    return run_single(new_plan("train", config, arguments.hydra))  # it has the user's groups


if __name__ == "__main__":
    run_command("evaluate", main)
