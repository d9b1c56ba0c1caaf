"""What CSV, TensorBoard and MLflow really hold after a run, as their own readers give it."""

import csv
import os
import shutil
import socket
from pathlib import Path

import pytest
import yaml

import dynlearn
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.tree import updated
from tests.helpers import SMALL_EVALUATION, TINY, command, config, interrupt_at, record, train

pytestmark = pytest.mark.usefixtures("brief_pilot")
OFTEN = ("trainer.max_steps=6", "trainer.validate_every=2")
# Too short for a barely trained model to fail in, so that it has exponents.
BRIEF_ROLLOUTS = (*SMALL_EVALUATION, "evaluation.diagnostics=[rollouts]")
BRIEF_ROLLOUTS += (
    "evaluation.duration=0.2",
    "evaluation.transient=0",
    "evaluation.limits.min_spread=0",
)


@pytest.fixture(autouse=True)
def only_local(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")


@pytest.fixture
def mlflow_runs(monkeypatch):
    def read(store):
        from mlflow import MlflowClient

        monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
        client = MlflowClient(Path(store).resolve().as_uri())
        return client, client.search_runs([client.get_experiment_by_name("dynlearn").experiment_id])

    return read


def events(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(Path(folder, "tensorboard"))).Reload()


def rows(folder):
    (table,) = Path(folder).glob("csv/*/metrics.csv")
    with table.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        (["logger=[wandb,csv]"], ["wandb", "csv"]),
        (["logger=['csv','mlflow']", "logger.project=mine"], ["csv", "mlflow"]),
        (["logger=[csv]"], ["csv"]),
        (["logger=[]"], []),
        (["logger.name=csv"], ["csv"]),
        (["logger=[wandb,csv]", "logger.name=none"], []),
    ],
)
def test_one_logger_or_several_are_chosen(overrides, names):
    logger = validate(compose([*overrides, "logger.tags=[a,2]"])).logger
    assert (logger.names, logger.tags) == (names, ["a", "2"])


@pytest.mark.slow
def test_each_logger_gets_the_curves_the_settings_and_the_results(mlflow_runs):
    chosen = ("logger=[csv,tensorboard,mlflow]", "logger.tags=[first,'m=2']")
    folder = train(*OFTEN, *BRIEF_ROLLOUTS, *chosen)
    assert "MLFLOW_TRACKING_URI" not in os.environ and not Path("mlruns").exists()
    found, verdict = record(folder)["metrics"], record(folder)["verdict"]
    final = {"lambda1": found["lyapunov/learned"][0], "lyapunov/mse": found["lyapunov/mse"]}
    figures = {x.name for x in folder.glob("figures/*.png")}

    table = rows(folder)
    curve = {int(x["step"]): float(x["val/loss"]) for x in table if x["val/loss"]}
    assert list(curve) == [2, 4, 6] and table[-1]["step"] == "7"
    assert {key: float(table[-1][key]) for key in final} == final
    for name in ("csv/version_0", "tensorboard"):
        assert yaml.safe_load((folder / name / "hparams.yaml").read_text()) == config(folder)

    board = events(folder)
    assert {x.step: x.value for x in board.Scalars("val/loss")} == pytest.approx(curve)
    assert {key: board.Scalars(key)[0].value for key in final} == pytest.approx(final)
    assert {f"{Path(x).name}.png" for x in board.Tags()["images"]} == figures != set()
    assert b"method/name" in board.PluginTagToContent("hparams")["_hparams_/session_start_info"]

    client, (run,) = mlflow_runs(folder / "mlruns")
    assert (run.info.run_name, run.info.status) == ("lorenz63-mcjac-s32", "FINISHED")
    assert {
        x.step: x.value for x in client.get_metric_history(run.info.run_id, "val/loss")
    } == curve
    assert {key: run.data.metrics[key] for key in final} == final
    assert run.data.params["method.name"] == "mcjac" and run.data.tags["first"] == "first"
    assert run.data.tags["m_2"] == "m=2"
    assert run.data.tags["outcome"] == verdict["outcome"]
    assert {Path(x.path).name for x in client.list_artifacts(run.info.run_id, "figures")} == figures


def test_a_resumed_run_continues_each_log_even_in_a_moved_folder(mlflow_runs):
    chosen = ("logger=[csv,tensorboard,mlflow]", "trainer.checkpoint_seconds=0")
    with interrupt_at(3):
        assert command("train", *TINY, *OFTEN, *chosen, "hydra.run.dir=run").status == 130
    shutil.move("run", "moved")
    assert "has moved" in command("train", "resume=moved", "trainer.max_time=99").succeeds().err
    assert [int(x["step"]) for x in rows("moved") if x["val/loss"]] == [2, 4, 6]
    assert [x.step for x in events("moved").Scalars("val/loss")] == [2, 4, 6]
    client, (run,) = mlflow_runs("moved/mlruns")
    assert [x.step for x in client.get_metric_history(run.info.run_id, "val/loss")] == [2, 4, 6]
    assert not Path("run").exists()


@pytest.mark.slow
def test_steps_that_are_taken_again_are_not_logged_twice():
    with interrupt_at(5):
        command("train", *TINY, *OFTEN, "logger=[csv,tensorboard]", "hydra.run.dir=run")
    command("train", "resume=run").succeeds()  # from step 0
    assert [int(x["step"]) for x in rows("run") if x["val/loss"]] == [2, 4, 6]
    assert [x.step for x in events("run").Scalars("val/loss")] == [2, 4, 6]


@pytest.mark.slow
def test_a_sweeps_jobs_share_one_store(mlflow_runs):
    sweep = ("-m", "logger=[mlflow,csv]", "seed=1,2", "hydra.sweep.dir=study")
    assert "Runs: 2 finished." in command("train", *TINY, *sweep).succeeds().out
    runs = mlflow_runs("study/mlruns")[1]
    assert {(x.data.params["seed"], x.data.tags["group"]) for x in runs} == {
        ("1", "study"),
        ("2", "study"),
    }


@pytest.mark.slow
def test_fit_takes_a_list_and_a_store(mlflow_runs):
    keys = {"logger": ["mlflow", "csv"], "logger.tracking_uri": "store", "logger.run_name": "mine"}
    keys |= {"data.duration": 2, "evaluation": "none"}
    dynlearn.fit("lorenz63", steps=2, overrides=keys, folder="run", progress=False)
    assert [x.info.run_name for x in mlflow_runs("store")[1]] == ["mine"] and rows("run")


@pytest.mark.parametrize("name", ["tensorboard", "mlflow"])
def test_a_missing_package_is_named_before_any_work(name, monkeypatch):
    monkeypatch.setattr("dynlearn.training.loggers.find_spec", lambda name: None)
    outcome = command("train", *TINY, f"logger=[csv,{name}]", "hydra.run.dir=run")
    outcome.is_refused(f"logger={name}", f'pip install ".[{name}]"')
    assert not Path("run").exists()


def test_an_unknown_logger_in_a_list_is_refused():
    command("train", "logger=[csv,comet]").is_refused("comet", "tensorboard")


def test_a_server_that_does_not_answer_is_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"logger.tracking_uri=http://127.0.0.1:{closed.getsockname()[1]}"
        command("train", *TINY, "logger=mlflow", address, "hydra.run.dir=run").is_refused(address)
    assert not Path("run").exists()


def test_a_stored_address_is_never_used():
    folder = RunFolder(train("logger=mlflow"))
    folder.write_config(updated(folder.read_config(), {"logger.tracking_uri": "theirs"}))
    command("train", "resume=run").is_refused("logger.tracking_uri=theirs")
    small = ("evaluation.diagnostics=[heldout]", "evaluation.heldout=8", "hydra.run.dir=again")
    command("evaluate", "run=run", *small).succeeds()
    assert Path("again/mlruns").exists() and not Path("theirs").exists()
