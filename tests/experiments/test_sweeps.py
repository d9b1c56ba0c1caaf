import csv
from pathlib import Path

import pytest

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.experiments.sweep_jobs import folder_name
from tests.helpers import SMALL_EVALUATION, TINY, command, process, record, train, weights


def summary(folder="study"):
    with Path(folder, "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def sweep(*overrides):
    return command("train", "-m", *TINY, *overrides, "hydra.sweep.dir=study")


@pytest.mark.slow
def test_failing_jobs_do_not_stop_the_others_and_are_all_listed():
    outcome = sweep("m=0,1", "optimizer.lr=1e30,0.02")
    assert outcome.status == 1 and "3 of 4 jobs failed" in outcome.err
    listed = outcome.err.partition("jobs failed")[2]
    assert listed.count("m=0: ") == 2 and listed.count("non-finite") == 1
    assert sorted(row["status"] for row in summary()) == ["failed"] * 3 + ["finished"]
    (finished,) = (row["run"] for row in summary() if row["status"] == "finished")
    assert weights(Path("study", finished)) == weights(train())


@pytest.mark.slow
def test_a_refused_job_has_its_swept_value_in_the_summary():
    assert sweep("method.eta=inf,1,2").status == 1
    assert {row["method.eta"]: row["status"] for row in summary()} == {
        "inf": "failed",
        "1": "finished",
        "2": "finished",
    }


@pytest.mark.slow
def test_a_second_time_finished_jobs_are_skipped_and_interrupted_ones_resumed():
    sweep("seed=1,2").succeeds()
    done, cut = (Path("study", row["run"]) for row in summary())
    expected, written = weights(cut), (done / "metrics.json").stat().st_mtime_ns
    RunFolder(cut).write_record("interrupted")
    (cut / "model.safetensors").unlink()
    out = sweep("seed=1,2,3").succeeds().out
    assert [out.count(word) for word in ("already finished", "resuming", "starting")] == [1, 1, 1]
    assert weights(cut) == expected and (done / "metrics.json").stat().st_mtime_ns == written


@pytest.mark.slow
def test_hydras_change_of_directory_does_not_move_the_jobs():
    sweep("seed=1,2", "hydra.job.chdir=true").succeeds()
    assert [row["status"] for row in summary()] == ["finished"] * 2
    assert not Path("study/study").exists()


@pytest.mark.slow
def test_a_sweep_of_an_earlier_release_can_be_repeated():
    sweep("seed=1,2").succeeds()
    done, cut = (RunFolder(Path("study", row["run"])) for row in summary())
    expected = weights(cut.path)
    for folder in (done, cut):
        stored = folder.read_config()
        del stored["data"]["sampler"], stored["trainer"]["max_time"]
        folder.write_config(stored)
    cut.write_record("interrupted")
    cut.model.unlink()
    out = sweep("seed=1,2").succeeds().out
    assert "already finished" in out and "resuming" in out and weights(cut.path) == expected
    assert "data.sampler" not in summary()[0]  # the two runs agree in it


@pytest.mark.renders
@pytest.mark.slow
def test_the_forcing_study_trains_once_and_evaluates_at_each_forcing():
    small = ("system.K=6", "system.J=4", "method=jac", "system.F=10,14", *SMALL_EVALUATION)
    sweep("sweep=forcing", *small, "evaluation.diagnostics=[derivatives]").succeeds()
    trained, *evaluations = sorted(summary(), key=lambda row: (row["source"], row["system.F"]))
    assert [(row["train_F"], row["system.F"]) for row in evaluations] == [
        ("10", "10"),
        ("10", "14"),
    ]
    assert all(
        row["source"].endswith(trained["run"]) and float(row["hessian_error"])
        for row in evaluations
    )
    assert "Against the forcing" in Path("study/report.html").read_text()


@pytest.mark.slow
def test_evaluate_sweeps_too(lorenz96_run):
    arguments = (f"run={lorenz96_run}", "system.F=10,12", "evaluation.diagnostics=[heldout]")
    command("evaluate", "-m", *arguments, "hydra.sweep.dir=study").succeeds()
    assert len({row["heldout/jac"] for row in summary()}) == 2


@pytest.mark.parametrize(
    "launcher", ["joblib", pytest.param("submitit_local", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_launchers_give_the_same_weights(launcher):
    arguments = (*TINY, "m=0,1", f"hydra/launcher={launcher}", "hydra.sweep.dir=study")
    outcome = process("train", "-m", *arguments)
    assert outcome.status == 1 and "1 of 2 jobs failed" in outcome.err, outcome.err
    bad, good = (Path("study", row["run"]) for row in summary())
    assert record(bad)["status"] == "failed" and weights(good) == weights(train())


def test_folders_are_named_by_their_overrides_and_never_nest():
    assert folder_name(["seed=1", "method=jac"]) == "method=jac,seed=1"
    assert "/" not in folder_name(["system.path=../a/b.csv"])
    assert folder_name([f"a={'x' * 300}1"]) != folder_name([f"a={'x' * 300}2"])
