"""Running one job from the command line, and printing what it found."""

import os
import shlex
import sys
from contextlib import nullcontext

from dynlearn.config.checks import validate
from dynlearn.config.compose import compose_raw
from dynlearn.config.plugins import raised_in_plugin
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.sizes import require_room
from dynlearn.config.stored import code_overrides, training_code
from dynlearn.config.tree import Config, system_name
from dynlearn.errors import Interrupted, RunFailed, UserError
from dynlearn.experiments.plans import JobPlan
from dynlearn.experiments.scores import score
from dynlearn.progress import Progress, bars, heartbeat, silent
from dynlearn.systems.simulators.code import describe
from dynlearn.training.signals import StopRequest

MATCHED = {
    "naive": "short true trajectories",
    "mc": "short true trajectories, also from perturbed states",
    "jac": "short true trajectories and their Jacobians",
    "hes": "short true trajectories, their Jacobians and their Hessians",
    "mcjac": "short true trajectories, and to Jacobians at perturbed states",
}


def new_plan(application: str, config: Config, hydra_overrides: list[str]) -> JobPlan:
    """A job in the folder that `hydra.run.dir` names, which must hold no run yet."""
    folder = RunFolder(compose_raw(application, hydra_overrides).hydra.run.dir)
    folder.require_free()
    return JobPlan(config, folder)


def execute(plan: JobPlan, progress: Progress, side_by_side: int = 1) -> tuple[Config, Config]:
    """Run a job, one of `side_by_side` on this machine, and return its metrics and verdict."""
    require_room(validate(plan.config))  # here, since a sweep may be launched from a small machine
    stop = StopRequest()
    # A launcher's process is outside the command's own heartbeat.
    with stop.listening(), nullcontext() if progress is silent else heartbeat():
        try:
            from dynlearn.training.job import Job

            job = Job(plan.config, plan.folder, plan.resume, progress, side_by_side)
            results, _ = job.run(stop)
        except Exception as error:
            stop.check()  # a library may have turned the interruption into an error of its own
            if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
                raise RunFailed(
                    "The run needs more memory than it can get. Lower model.width, "
                    "data.batch_size, data.duration or evaluation.members, or the system's size."
                ) from error
            is_ours = isinstance(error, UserError | RunFailed)
            if raised_in_plugin(error) and not is_ours and not os.environ.get("HYDRA_FULL_ERROR"):
                raise RunFailed(
                    f"A plug-in failed. HYDRA_FULL_ERROR=1 shows the traceback.\n{describe(error)}"
                ) from error
            raise
    return results.metrics, results.verdict


def resume_command(plan: JobPlan) -> str:
    """The shell command that continues this job."""
    code = code_overrides(plan.config, training_code(plan.config))
    return shlex.join(["dynlearn", "train", f"resume={plan.folder.path}", *code])


def run_single(plan: JobPlan) -> int:
    """Run a job with progress bars, print its summary, and return the exit status."""
    from dynlearn.evaluation.report.terminal import print_table, printable

    config = plan.config
    action = "Resuming" if plan.resume else "Evaluating" if config.get("source") else "Training"
    choices = f"recipe={config['recipe']['name']}, seed={config['seed']}"
    print(f"{action} a model of {printable(system_name(config))} ({choices}).", flush=True)
    # The other recipes say for themselves what they fit, once they have seen the simulator.
    method = config["method"]["name"]
    if config["data"].get("sampler") == "segments" and method in MATCHED:
        print(f"With method={method}, the model is fitted to {MATCHED[method]}.", flush=True)
    try:
        metrics, verdict = execute(plan, bars)
    except Interrupted:
        if plan.folder.config.exists():
            print(f"\nTo continue: {resume_command(plan)}", file=sys.stderr)
        raise
    from dynlearn.evaluation.report.opening import opening
    from dynlearn.evaluation.report.summary import meanings, speed_sentence, summary_rows
    from dynlearn.evaluation.report.tables import summary_table

    if (table := summary_table(metrics)).rows:
        print_table(table)
    first = opening(config, verdict, plan.folder.path)
    gist = f"Verdict: {verdict['outcome']}. {first.trust} {first.use}"
    paragraphs = (meanings(summary_rows(metrics)), speed_sentence(metrics), gist, verdict["text"])
    print("\n\n".join(filter(None, paragraphs)))
    print(f"\nResults: {plan.folder.path}\nReport:  {plan.folder.report}")
    score(plan.folder, config["optimized_metric"])
    return 0
