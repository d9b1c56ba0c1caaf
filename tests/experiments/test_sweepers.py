"""The sweeper that is chosen decides the jobs, and each job returns `optimized_metric`."""

import csv
import re
from pathlib import Path
from types import SimpleNamespace

import optuna
import pytest
import yaml

from tests.helpers import ROOT, TINY, command, config, metrics

SCORED = (*TINY, "evaluation.diagnostics=[heldout]", "evaluation.heldout=16")
SEARCH = ("-m", *SCORED, "hydra/sweeper=optuna", "hydra.sweep.dir=study")
JAC = "optimized_metric=heldout/jac"


@pytest.fixture
def studies(monkeypatch):
    """Optuna's own studies, as the plug-in makes them."""
    made, create = [], optuna.create_study
    monkeypatch.setattr(optuna, "create_study", lambda **x: made.append(create(**x)) or made[-1])
    return made


def summary():
    with Path("study/summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize("fails_last", [False, True])
def test_a_search_goes_on_after_a_failed_trial(fails_last, studies, monkeypatch):
    order = SimpleNamespace(choice=min if fails_last else max)
    monkeypatch.setattr("optuna.samplers._grid.random", order)
    line = (*SEARCH, JAC, "optimizer.lr=choice(1e30,0.02,0.001)", "hydra.sweeper.n_jobs=1")
    line += ("hydra/sweeper/sampler=grid",)
    outcome = command("train", *line)
    assert outcome.status == 1 and "1 of 3 jobs failed" in outcome.err, outcome.err
    assert "Traceback" not in outcome.err
    finished = [Path("study", row["run"]) for row in summary() if row["status"] == "finished"]
    scores = {config(x)["optimizer"]["lr"]: metrics(x)["heldout/jac"] for x in finished}
    assert {x.params["optimizer.lr"]: x.value for x in studies[0].trials} == scores | {1e30: None}
    if fails_last:
        assert "names no best one" in outcome.err
        return
    best = yaml.safe_load(Path("study/optimization_results.yaml").read_text())
    assert best["best_value"] == min(scores.values()) and "best_value" in outcome.out


@pytest.mark.slow
def test_an_experiment_may_hold_the_search_and_a_repeat_meets_the_same_trials():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/tune.yaml").write_text(
        "# @package _global_\ndefaults:\n- override /hydra/sweeper: optuna\n"
        "optimized_metric: heldout/jac\nhydra:\n  mode: MULTIRUN\n  sweep: {dir: study}\n"
        "  sweeper: {n_trials: 1, params: {method.eta: 'interval(1.0,3.0)'}}"
    )
    line = (*SCORED, "--config-dir", "conf", "experiment=tune")
    command("train", *line).succeeds()
    out = command("train", *line, "hydra.sweeper.n_trials=2").succeeds().out
    assert out.count("already finished") == out.count("starting") == 1
    assert [1 < float(row["method.eta"]) < 3 for row in summary()] == [True, True]


@pytest.mark.slow
def test_a_value_that_is_missing_is_no_score(studies, monkeypatch):
    line = (*SEARCH, JAC, "seed=1", "hydra.sweeper.n_trials=1", "method.eta=choice(2)")
    command("train", *line).succeeds()
    (record,) = Path("study").glob("*/metrics.json")
    record.write_text(re.sub(r'("heldout/jac": )[^,\n]+', r"\1null", record.read_text()))
    outcome = command("train", *line)
    assert outcome.status == 1 and "heldout/jac = no value" in outcome.out
    assert [trial.state.name for trial in studies[1].trials] == ["FAIL"]


@pytest.mark.slow
def test_a_name_that_only_a_run_can_refute_ends_the_search_at_once():
    line = ("optimized_metric=time/trian", "seed=range(0,99)", "hydra.sweeper.n_jobs=1")
    outcome = command("train", *SEARCH, *line)
    assert outcome.status == 1 and "Did you mean time/train?" in outcome.err
    assert len(summary()) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "word"),
    [
        ((), "optimized_metric is missing"),
        (("optimized_metric=heldout/jacobian",), "Did you mean heldout/jac?"),
        (("optimized_metric=lyapunow/mse",), "Did you mean lyapunov?"),
        (("optimized_metric=w1/pooled",), "Add rollouts to evaluation.diagnostics"),
        ((JAC, "method.etta=interval(1,2)"), "method.etta"),
        ((JAC, "hydra/sweeper=basic", "m=interval(1,2)"), "hydra/sweeper=optuna"),
        ((JAC, "hydra.sweeper.n_trails=2"), "hydra.sweeper.n_trails"),
    ],
)
def test_a_search_that_cannot_work_is_refused_and_leaves_nothing(more, word):
    command("train", *SEARCH, "seed=1,2", *more).is_refused(word)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_command_line_of_the_manuals_wandb_sweep(monkeypatch):
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    page = (ROOT / "docs/sweeps.md").read_text("utf-8")
    sweep = yaml.safe_load(re.search(r"```yaml\n(# sweep.yaml.*?)```", page, re.DOTALL)[1])
    trial = {
        key: {"value": x.get("min") or x["values"][0]} for key, x in sweep["parameters"].items()
    }
    words = create_sweep_command_args({"args": trial})["args_no_hyphens"]
    program, application, *fixed, last = sweep["command"]
    assert (program, last) == ("dynlearn", "${args_no_hyphens}")
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_RUN_ID", "trial1")
    command(application, *fixed, *words, *SCORED, "logger=wandb", "hydra.run.dir=run").succeeds()
    assert config("run")["method"]["eta"] == trial["method.eta"]["value"]
    assert sweep["metric"]["name"] in metrics("run")
    assert list(Path("run").rglob("run-trial1.wandb"))  # the agent's run, which its sweep reads
