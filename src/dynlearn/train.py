"""`dynlearn train`: train and evaluate one model, resume one, or run a sweep."""

from dynlearn.errors import UserError
from dynlearn.experiments.application import Arguments, run_command, show_config, take
from dynlearn.experiments.plans import chosen_study, resume_plan, training_config
from dynlearn.experiments.single import new_plan, run_single


def main(arguments: Arguments) -> int:
    """Run the command, and return its exit status."""
    resumed, overrides = take(arguments.overrides, "resume")
    if arguments.multirun and not arguments.show_config:
        if resumed:
            raise UserError("To resume a sweep, repeat its command with the same hydra.sweep.dir.")
        from dynlearn.experiments.sweep import run_sweep

        return run_sweep("train", arguments)
    if not (resumed or arguments.show_config) and (study := chosen_study(overrides)):
        raise UserError(f"sweep={study} is a study of several jobs. Add -m to run it.")
    plan = resume_plan(resumed, overrides) if resumed else None
    config = plan.config if plan else training_config(overrides)
    if arguments.show_config:
        show_config(config)
        return 0
    return run_single(plan or new_plan("train", config, arguments.hydra))


if __name__ == "__main__":
    run_command("train", main)
