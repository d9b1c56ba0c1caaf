import json
import socket
import struct
import subprocess
from pathlib import Path

import pytest
from wandb.proto.wandb_internal_pb2 import Record

from dynlearn.training.loggers import choose_mode
from tests.helpers import SMALL_EVALUATION, TINY, command, config, metrics, process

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


def test_a_sweep_is_one_group_of_separate_runs_and_resuming_keeps_the_id():
    command("train", "-m", *TINY, "logger=wandb", "seed=1,2", "hydra.sweep.dir=study").succeeds()
    folders = sorted(Path("study").glob("*seed*"))
    command("train", f"resume={folders[0]}").succeeds()
    first, resumed, second = (run for folder in folders for run in logged(folder, "run"))
    assert first.run_id == resumed.run_id == config(folders[0])["logger"]["id"] != second.run_id
    assert first.run_group == second.run_group == "study"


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
