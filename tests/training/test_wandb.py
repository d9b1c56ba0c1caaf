import json
import shutil
import socket
import struct
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import wandb
from lightning.pytorch.utilities import rank_zero_only
from wandb.proto.wandb_internal_pb2 import Record

import dynlearn
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import LoggerSettings
from dynlearn.training.logged import OUTCOMES
from dynlearn.training.loggers import new_run_id, open_logger
from dynlearn.training.wandb_session import FINISH_SECONDS, choose_mode
from tests.helpers import (
    SMALL_EVALUATION,
    TINY,
    command,
    config,
    interrupt_at,
    metrics,
    process,
    record,
    train,
)

BLOCK, HEADER, WHOLE, LAST = 32768, 7, 1, 4


def read_records(path):
    """An offline run is a LevelDB log of protocol buffers."""
    data, at, pending = path.read_bytes(), HEADER, b""
    while at + HEADER <= len(data):
        if BLOCK - at % BLOCK < HEADER:
            at += BLOCK - at % BLOCK
            continue
        _, size, kind = struct.unpack_from("<IHB", data, at)
        pending, at = pending + data[at + HEADER : at + HEADER + size], at + HEADER + size
        if kind in (WHOLE, LAST):
            yield Record.FromString(pending)
            pending = b""


def logged(folder, kind):
    files = sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))
    return [getattr(x, kind) for file in files for x in read_records(file) if x.HasField(kind)]


def steps(folder):
    return [row.step.num for row in logged(folder, "history")]


def summary(folder):
    """What W&B shows as the summary: each key's last value."""
    rows = [x.item for x in logged(folder, "history")] + [
        x.update for x in logged(folder, "summary")
    ]
    items = [(x.key or x.nested_key[0], json.loads(x.value_json)) for row in rows for x in row]
    return {key: value for key, value in items if not key.startswith("_")}


@pytest.fixture(autouse=True)
def nobodys_account(monkeypatch, tmp_path):
    """No test here may find the real user's key, or reach W&B's own server."""
    for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("no_proxy", "*")
    yield
    wandb.teardown()


@pytest.fixture
def server(monkeypatch):
    """Stands for W&B's server, and refuses every request."""

    class Refuse(BaseHTTPRequestHandler):
        def do_POST(self):
            self.server.asked.append(self.path)
            self.send_error(401)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Refuse) as server:
        server.asked, server.host = [], f"127.0.0.1:{server.server_port}"
        monkeypatch.setenv("WANDB_BASE_URL", f"http://{server.host}")
        monkeypatch.delenv("WANDB_MODE")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_without_credentials_the_whole_run_is_logged_offline(monkeypatch, tmp_path):
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "none"))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    arguments = (
        *TINY,
        *SMALL_EVALUATION,
        "evaluation.diagnostics=[heldout]",
        "logger=wandb",
        "hydra.run.dir=run",
    )
    outcome = process("train", *arguments, stdin=subprocess.DEVNULL).succeeds()
    assert outcome.err.count("W&B is offline") == 1 and "wandb sync" in outcome.err
    (run,) = logged("run", "run")
    assert {x.key: json.loads(x.value_json) for x in run.config.update}["method"]["name"] == "mcjac"
    history = {
        x.key or x.nested_key[0]: x.value_json for row in logged("run", "history") for x in row.item
    }
    assert {"train/data", "train/mc", "validation/mcjac", "figures/losses"} <= set(history)
    assert json.loads(history["heldout/jac"]) == metrics("run")["heldout/jac"]
    (artifact,) = logged("run", "artifact")
    assert "model.safetensors" in {x.path for x in artifact.manifest.contents}
    assert [x.exit_code for x in logged("run", "exit")] == [0]


def test_a_run_has_a_short_name_tags_and_a_summary_to_sort_by(brief_pilot):
    brief = ("evaluation.duration=0.2", "evaluation.transient=0", "evaluation.limits.min_spread=0")
    monitor = "+callbacks.rate._target_=lightning.pytorch.callbacks.LearningRateMonitor"
    keys = ("evaluation.diagnostics=[rollouts]", "logger=wandb", "logger.tags=[a,b]", monitor)
    folder = train(*SMALL_EVALUATION, *brief, *keys, "+trainer.log_every_n_steps=1")
    (run,), shown, found = logged(folder, "run"), summary(folder), record(folder)
    assert (run.display_name, list(run.tags)) == ("lorenz63-mcjac-s32", ["a", "b"])
    assert shown["lambda1"] == found["metrics"]["lyapunov/learned"][0]
    assert shown["outcome"] == found["verdict"]["outcome"] == OUTCOMES[shown["outcome_score"]]
    assert len(shown) < 40 and not any(x.startswith(("epoch", "limits/")) for x in shown)
    (uploaded,) = folder.glob("wandb/offline-*/files/model/metrics.json")
    assert json.loads(uploaded.read_text()) == found
    # A callback's row and the module's share a step, and neither is dropped.
    last = {x.key or x.nested_key[0] for x in logged(folder, "history")[-2].item}
    assert (
        steps(folder) == [1, 2, 3, 4, 5]
        and {"lr-Soap", "train/lr", "train/grad_norm", "val/loss"} <= last
    )


def test_the_agent_of_a_wandb_sweep_chooses_the_id(monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "chosen")
    assert new_run_id() != "chosen"
    monkeypatch.setenv("WANDB_SWEEP_ID", "study")
    assert new_run_id() == "chosen"


@pytest.mark.slow
def test_a_sweep_is_one_group_of_separate_runs_and_resuming_keeps_the_id():
    sweep = ("-m", "logger=wandb", "seed=1", "m=1,2", "hydra.sweep.dir=study")
    command("train", *TINY, *sweep).succeeds()
    folders = sorted(Path("study").glob("*seed*"))
    command("train", f"resume={folders[0]}").succeeds()
    first, resumed, second = (run for folder in folders for run in logged(folder, "run"))
    assert first.run_id == resumed.run_id == config(folders[0])["logger"]["id"] != second.run_id
    (comparison,) = logged("study", "run")
    assert first.run_group == second.run_group == comparison.run_group == "study"
    assert [x.display_name for x in (first, second)] == [f"lorenz63-mcjac-s1-m={m}" for m in "12"]
    media = next(Path("study").glob("wandb/offline-*/files/media"))
    runs = json.loads(next(media.glob("table/runs*")).read_text())
    assert [row[runs["columns"].index("m")] for row in runs["data"]] == [1, 2]
    titles = Path("study/tables.md").read_text().count("\n#") + 1
    assert len(list(media.glob("table/tables/*"))) == titles


@pytest.mark.parametrize(("listening", "expected"), [(True, "online"), (False, "offline")])
def test_with_credentials_the_mode_follows_the_network(listening, expected, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.setenv("no_proxy", "*")
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        assert choose_mode(f"http://127.0.0.1:{server.getsockname()[1]}")[0] == expected


@pytest.mark.parametrize(("mode", "logs"), [("offline", 1), ("disabled", 0)])
def test_the_mode_in_wandbs_settings_file_is_obeyed(mode, logs, server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    Path("wandb").mkdir()
    Path("wandb/settings").write_text(f"[default]\nmode = {mode}\n")  # as `wandb MODE` writes it
    assert len(logged(train("logger=wandb"), "run")) == logs and not server.asked


@pytest.mark.parametrize("name", [".netrc", "_netrc"])
def test_a_key_is_found_wherever_wandb_finds_it(name, server):
    assert choose_mode(f"http://{server.host}") == ("offline", "no credentials")
    Path(name).write_text(f"machine {server.host} login user password {'0' * 40}\n")
    Path(name).chmod(0o644)
    assert choose_mode(f"http://{server.host}") == ("online", "")


def test_a_malformed_key_is_named_as_the_reason(server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "short")
    mode, reason = choose_mode(f"http://{server.host}")
    assert mode == "offline" and "WANDB_API_KEY" in reason


@pytest.mark.parametrize("callers_session", [False, True])
def test_a_run_that_the_server_refuses_is_logged_offline(callers_session, server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    Path("run").mkdir()
    if callers_session:
        wandb.setup()
    opened = open_logger(LoggerSettings(name="wandb", id="abc"), RunFolder("run"), {})
    with pytest.warns(dynlearn.Notice, match="did not accept"), opened as logger:
        logger.log_metrics({"loss": 1.0}, 7)
    assert server.asked and steps("run") == [7]
    assert [x.run_id for x in logged("run", "run")] == ["abc" + "-offline" * callers_session]


@pytest.mark.parametrize(("own", "seconds"), [(None, FINISH_SECONDS), ("7", 7)])
def test_the_last_uploads_have_a_time_limit(own, seconds, monkeypatch):
    if own:
        monkeypatch.setenv("WANDB_FINISH_TIMEOUT", own)
    Path("run").mkdir()
    with open_logger(LoggerSettings(name="wandb", id="abc"), RunFolder("run"), {}) as logger:
        assert logger.experiment.settings.finish_timeout == seconds > 0


def test_fit_leaves_the_callers_run_open(monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    Path("mine").mkdir()
    small = {"data.duration": 2, "evaluation": "none", "logger": "wandb"}
    with wandb.init(dir="mine", mode="offline") as mine:
        with pytest.warns(dynlearn.Notice, match="no credentials"):
            dynlearn.fit("lorenz63", steps=2, overrides=small, folder="run")
        assert wandb.run is mine and wandb.setup().settings.mode == "online"
        mine.log({"afterwards": 1})
    wandb.teardown()  # only then is the log sure to be on the disk
    assert len(logged("mine", "history")) == 1 and steps("run") == [1, 2, 3]


def test_a_resumed_log_goes_on_in_training_steps_and_its_folder_can_move():
    often = ("trainer.max_steps=8", "trainer.validate_every=2", "trainer.checkpoint_seconds=0")
    with interrupt_at(4):
        assert command("train", *TINY, *often, "logger=wandb", "hydra.run.dir=run").status == 130
    command("train", "resume=run").succeeds()
    shutil.move("run", "moved")
    assert steps("moved") == list(range(1, 10))
    saved = {x.path for entry in logged("moved", "files") for x in entry.files}
    (copy,) = Path("moved").glob("wandb/offline-*/files/model/model.safetensors")
    assert "model/model.safetensors" in saved
    assert copy.read_bytes() == Path("moved/model.safetensors").read_bytes()


def test_a_later_task_of_a_slurm_step_logs_too(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # what Lightning makes of it on import
    assert steps(train("logger=wandb")) == [1, 2, 3, 4, 5]
    (table,) = train("logger=csv", folder="other").glob("csv/*/metrics.csv")
    assert "train/total" in table.read_text() and rank_zero_only.rank == 1
